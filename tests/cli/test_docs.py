"""The documentation's commands and programs, run as they are written."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from jumpfilter.cli.main import COMMANDS
from jumpfilter.gains_store import load_model
from support import EXAMPLES, ROOT

pytestmark = pytest.mark.once

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def follow(rig, page):
    """Run a page's sh and python blocks in order, and return what each command printed."""
    (rig.folder / "examples").symlink_to(EXAMPLES)
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = os.environ | {"PATH": path, "CHECKOUT": str(ROOT)}
    # Fixed ports could belong to something else on this machine.
    text = re.sub(r"tcp://127\.0\.0\.1:(\d+)", r"ipc://\1", (ROOT / page).read_text())
    printed = []

    def run(*command):
        options = {"cwd": rig.folder, "env": environment, "text": True, "timeout": 500}
        printed.append(subprocess.check_output(command, **options))

    for language, block in re.findall(r"^```(\w+)\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
        if language == "toml":
            named = re.match(r'name = "(\w+)"', block)
            (rig.folder / f"{named[1] if named else 'rough'}.toml").write_text(block)
        elif language == "python":
            run(sys.executable, "-c", block)
        for line in block.splitlines() if language == "sh" else ():
            if line.startswith("jumpfilter node"):
                assert "ready" in rig.start(*line.split()[1:]).stderr.readline()
            elif line != ". .venv/bin/activate":
                run("sh", "-c", line)
    return printed


def test_the_readme(rig):
    *_, replay, library, client = follow(rig, "README.md")
    assert "The model fits this log." in replay
    assert library.startswith("[0.336")
    assert [line.split()[0] for line in client.splitlines()] == ["0", "1", "2"]


def test_the_tutorial(rig):
    _, before, _, _, after, _, program = follow(rig, "docs/tutorial.md")
    assert program.split()[:2] == ["False", "True"]
    assert "The model does not fit this log" in before
    assert "The model fits this log" in after
    assert load_model(rig.folder / "tuned.toml").R[0].item() == pytest.approx(0.25, rel=0.15)
    assert (rig.folder / "out.png").stat().st_size
    status = rig.start("monitor", "ipc://estimates", "--count", 1).communicate()[0]
    assert re.search(r"step +1,99\d", status)


def test_the_sensors_page(rig):
    compiled, program = follow(rig, "docs/sensors.md")
    assert "wheel + gps" in compiled
    assert float(program) == pytest.approx(2 * 4.95, abs=0.05)


def test_the_inference_page(rig):
    *_, program = follow(rig, "docs/inference.md")
    assert program.split()[0] == "single"


def test_the_model_and_estimator_pages(rig):
    follow(rig, "docs/model.md")
    assert load_model(rig.folder / "rough.toml").modes == ("received", "lost")
    assert load_model(rig.folder / "cart.toml").modes == ("fix", "float")
    (rig.folder / "examples").unlink()
    assert follow(rig, "docs/estimator.md")[0].startswith("[1.0909")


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
