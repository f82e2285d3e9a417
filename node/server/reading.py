"""Reading a table or a model in a process of its own, for a node that is running.

Run as a module, this is that process. So the node imports no scipy, and shares its interpreter with
no parser. It writes a pickle of what it read, or of the reason why not.
"""

import pickle
import signal
import subprocess
import sys
from typing import NamedTuple

from ...gains_store.errors import InputError
from ...gains_store.model import Model
from ...gains_store.table import Table
from ...gains_store.table.file import checksum, load_table_or_model, packed

_READING_SECONDS = 120  # the largest table takes a few
MAX_RECORDED_BYTES = 2**23  # of a table in a recording: half of what the recorder may fall behind


class Source(NamedTuple):
    """A table or a model that has been read."""

    table: Table | Model
    checksum: str
    data: bytes | None  # for a recording, unless it is too large


def read_apart(path: str, dt: float | None) -> Source:
    """Raises InputError."""
    words = [sys.executable, "-P", "-m", __name__, path, *([] if dt is None else [repr(dt)])]
    try:
        child = subprocess.run(
            words,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=_READING_SECONDS,
            process_group=0,  # Ctrl-C is for the node
        )
    except subprocess.TimeoutExpired:
        raise InputError(f"cannot read {path} within {_READING_SECONDS} s") from None
    except OSError as error:
        raise InputError(f"cannot start a process to read {path}: {error.strerror}") from None
    if child.returncode:
        _, _, last_line = child.stderr.decode(errors="replace").strip().rpartition("\n")
        raise InputError(f"cannot read {path}: {last_line or 'the process that read it was ended'}")
    outcome = pickle.loads(child.stdout)
    if isinstance(outcome, InputError):
        raise outcome
    return Source._make(outcome)


def _main(path: str, dt: str | None = None) -> None:
    signal.signal(signal.SIGHUP, signal.SIG_IGN)  # which may be sent to all the node's processes
    outcome: object
    try:
        table = load_table_or_model(path, dt=None if dt is None else float(dt))
        data = packed(table)
        outcome = (table, checksum(table), data if len(data) <= MAX_RECORDED_BYTES else None)
    except InputError as error:
        outcome = error
    pickle.dump(outcome, sys.stdout.buffer)


if __name__ == "__main__":
    _main(*sys.argv[1:])
