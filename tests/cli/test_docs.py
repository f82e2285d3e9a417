"""The documentation's commands and programs, run as they are written."""

import re
import shlex
import subprocess
import sys

import pytest
from jumpfilter.cli.main import COMMANDS
from jumpfilter.gains_store import load_model
from support import EXAMPLES, ROOT

pytestmark = pytest.mark.once

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.fixture
def follow(rig, cli, capsys, monkeypatch):
    """Runs a page's sh and python blocks in order, and returns what each of them printed.

    A node is a process of its own, and so is a program that talks to one.
    """
    monkeypatch.chdir(rig.folder)
    (rig.folder / "examples").symlink_to(EXAMPLES)

    def run_command(line):
        program, *words = shlex.split(line)
        assert program == "jumpfilter"
        outcome = cli(*(word.replace("$CHECKOUT", str(ROOT)) for word in words))
        assert outcome.status == 0, outcome.err
        return outcome.out

    def run_program(source):
        if "ipc://" in source:
            return subprocess.check_output([sys.executable, "-c", source], text=True, timeout=500)
        capsys.readouterr()
        exec(source, {"__name__": "__main__"})
        return capsys.readouterr().out

    def run_page(page):
        # Fixed ports could belong to something else on this machine.
        text = re.sub(r"tcp://127\.0\.0\.1:(\d+)", r"ipc://\1", (ROOT / page).read_text())
        printed = []
        for language, block in re.findall(r"^```(\w+)\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
            if language == "toml":
                named = re.match(r'name = "(\w+)"', block)
                (rig.folder / f"{named[1] if named else 'rough'}.toml").write_text(block)
            elif language == "python":
                printed.append(run_program(block))
            elif language == "sh":
                for line in block.splitlines():
                    if line.startswith("jumpfilter node"):
                        assert "ready" in rig.start(*line.split()[1:]).stderr.readline()
                    elif line != ". .venv/bin/activate":
                        printed.append(run_command(line))
        return printed

    return run_page


def test_the_readme(follow):
    *_, replay, library, client = follow("README.md")
    assert "The model fits this log." in replay
    assert library.startswith("[0.336")
    assert [line.split()[0] for line in client.splitlines()] == ["0", "1", "2"]


@pytest.mark.long
def test_the_tutorial(rig, follow):
    _, before, _, _, after, _, program = follow("docs/tutorial.md")
    assert program.split()[:2] == ["False", "True"]
    assert "The model does not fit this log" in before
    assert "The model fits this log" in after
    assert load_model(rig.folder / "tuned.toml").R[0].item() == pytest.approx(0.25, rel=0.15)
    assert (rig.folder / "out.png").stat().st_size
    status = rig.start("monitor", "ipc://estimates", "--count", 1).communicate()[0]
    assert re.search(r"step +1,99\d", status)


@pytest.mark.long
def test_the_sensors_page(follow):
    compiled, program = follow("docs/sensors.md")
    assert "wheel + gps" in compiled
    assert float(program) == pytest.approx(2 * 4.95, abs=0.05)


@pytest.mark.long
def test_the_loop_page(follow):
    _, best, plain = follow("docs/loop.md")
    assert best.strip() in (ROOT / "docs" / "loop.md").read_text()
    assert plain == "stable, with an RMS angle of 0.0224\n"


def test_the_inference_page(follow):
    *_, program = follow("docs/inference.md")
    assert program.split()[0] == "single"


def test_the_equations_page(follow):
    assert follow("docs/equations.md")[0] == "[ 0. -1.  0.] [4.]\n"


@pytest.mark.long
def test_the_logs_page(rig, follow):
    assert "rejected" in follow("docs/logs.md")[1]
    assert (rig.folder / "path.png").stat().st_size


def test_the_model_and_estimator_pages(rig, follow):
    follow("docs/model.md")
    assert load_model(rig.folder / "rough.toml").modes == ("received", "lost")
    assert load_model(rig.folder / "cart.toml").modes == ("fix", "float")
    assert follow("docs/estimator.md")[0].startswith("[1.0909")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        file = page.parent / target if target else page
        assert file.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", file.read_text(), re.MULTILINE)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


def test_every_documented_option_exists(cli, capsys):
    known = {"--version"}
    for command in COMMANDS:
        assert f"`{command} " in (ROOT / "docs" / "commands.md").read_text()
        with pytest.raises(SystemExit):
            cli(command, "--help")
        known.update(re.findall(r"--[\w-]+", capsys.readouterr().out))
    for page in PAGES:
        assert set(re.findall(r"(?<![\w-])--[a-z][\w-]*", page.read_text())) <= known
