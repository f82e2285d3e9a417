"""The package as a user gets it: from a wheel, from a git URL, and without a C compiler."""

import json
import os
import shutil
import subprocess
import sys
import sysconfig
import tomllib
from pathlib import Path

import pytest
from support import ROOT

pytestmark = pytest.mark.once

ALONE = ("-q", "--no-deps", "--no-build-isolation", "--no-index")


def call(*words, **options):
    return subprocess.run(
        list(map(str, words)), check=True, stdout=subprocess.PIPE, text=True, **options
    ).stdout


@pytest.fixture
def source(tmp_path):
    """A copy of the checkout with nothing built in it."""
    built = shutil.ignore_patterns(".*", "*.so", "*.egg-info", "build", "dist", "__pycache__")
    return shutil.copytree(ROOT, tmp_path / "source", ignore=built)


def demo_installed_from(tmp_path, target, **environment):
    """Installs in a new environment that borrows our dependencies, and runs in an empty folder."""
    venv, elsewhere = tmp_path / "venv", tmp_path / "elsewhere"
    call(sys.executable, "-m", "venv", "--without-pip", venv)
    packages = Path(sysconfig.get_path("purelib", vars={"base": venv}))
    pip = (sys.executable, "-m", "pip", "--python", venv / "bin" / "python")
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    call(*pip, "install", *ALONE, "--ignore-installed", target, env=os.environ | environment)
    elsewhere.mkdir()
    command = venv / "bin" / "jumpfilter"
    report = json.loads(
        call(command, "demo", "--steps", 3000, "--rate", 4000, "--json", cwd=elsewhere)
    )
    assert (report["steps"], report["lost"]) == (3000, 0)
    assert abs(report["measured_mse"] - report["predicted_mse"]) < 4 * report["measured_error"]
    assert abs(report["measured_mse"] - report["path_mse"]) < 4 * report["path_error"]
    assert report["measured_mse"] == pytest.approx(report["kalman_mse"], rel=0.05)
    assert (packages / "jumpfilter/node/estimator/export/templates/filter.c.in").exists()
    return call(command, "--version")


def test_a_wheel_lists_every_folder_of_modules():
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]
    packages = set()
    for top in settings["package-dir"].values():
        for module in (ROOT / top).rglob("*.py"):
            folder = module.parent.relative_to(ROOT)
            packages.add(".".join(["jumpfilter", *folder.parts]))
    assert packages == set(settings["packages"])


@pytest.mark.long
@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
def test_the_demo_runs_from_a_wheel(tmp_path, source):
    (tmp_path / "cc").write_text('exec cc "$@" -O0')  # which builds in a fifth of the time
    quick = os.environ | {"CC": f"sh {tmp_path}/cc"}
    call(sys.executable, "-m", "pip", "wheel", *ALONE, "-w", tmp_path, source, env=quick)
    assert "C kernel" in demo_installed_from(tmp_path, *tmp_path.glob("*.whl"))


@pytest.mark.long
@pytest.mark.skipif(not shutil.which("git"), reason="needs git")
def test_the_demo_runs_from_a_git_url_even_without_a_compiler(tmp_path, source):
    git = ("git", "-C", source, "-c", "user.name=test", "-c", "user.email=test@example.invalid")
    for words in (("init", "-q"), ("add", "."), ("commit", "-qm", "A copy", "--no-gpg-sign")):
        call(*git, *words)
    assert "numpy path" in demo_installed_from(tmp_path, f"git+{source.as_uri()}", CC="false")
