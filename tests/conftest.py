import gc
import json
import signal
import tempfile
from dataclasses import dataclass
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings
from jumpfilter.cli.main import main
from jumpfilter.gains_store import compile_table, save_table
from jumpfilter.node.estimator.backend import KERNEL
from rig import Rig
from support import example

# Nothing may fail for being slow. The numpy path is, so it gets fewer of the same examples.
settings.register_profile(
    "full",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
    max_examples=60 if KERNEL == "c" else 8,
)
# For `make test`. The long tests then run these properties again, in full.
settings.register_profile(
    "brief", settings.get_profile("full"), max_examples=12 if KERNEL == "c" else 3
)
settings.load_profile("full")


def pytest_collection_finish():
    """What is imported by now stays to the end, so the garbage collector need not search it."""
    gc.freeze()


@dataclass
class Outcome:
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out)

    def refused(self, *words):
        """Exit 2, with one line that holds each of the words."""
        assert self.status == 2
        assert self.err.count("\n") == 1
        for word in words:
            assert word in self.err


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs the command in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(signal, "signal", lambda *_: None)

    def run(*words):
        capsys.readouterr()
        status = main([str(word) for word in words])
        return Outcome(status, *capsys.readouterr())

    return run


@pytest.fixture
def rig():
    # An ipc path has at most 107 bytes, which pytest's own folders can exceed.
    with tempfile.TemporaryDirectory(prefix="jf") as folder, Rig(Path(folder)) as rig:
        yield rig


@pytest.fixture(scope="session")
def table_file(tmp_path_factory):
    """The path of a small table for an example."""
    folder = tmp_path_factory.mktemp("tables")

    def path(name):
        if not (folder / name).exists():
            save_table(compile_table(example(name), memory=3), folder / name)
        return folder / name

    return path
