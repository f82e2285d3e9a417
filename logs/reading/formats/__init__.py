"""Each kind of file as sources. A format is one small module, and one line in `read_sources`."""

import io
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from importlib import import_module
from pathlib import Path
from typing import NamedTuple

from ....gains_store.errors import InputError
from ..source import Notes, Options, Source

# By a file's first bytes. Anything else is text.
_MODULES = {
    b"\x89MCAP": "mcap_file",
    b"SQLite format 3\0": "ros",
    b"#ROSBAG": "ros",
    b"PAR1": "parquet",
    b"PK\x03\x04": "zipped",
    b"MATLAB ": "arrays",
    b"ULog\x01": "ulog",
}


class Opened(NamedTuple):
    """What a format's `sources` function is given."""

    path: Path
    file: io.BufferedReader | None  # None for a folder
    wanted: Mapping[str, Sequence[str]]  # the names that the model's quantities may have
    options: Options
    notes: Notes
    problems: list[str]  # why parts of the file give no columns
    closing: ExitStack


def read_sources(opened: Opened) -> list[Source]:
    if opened.file is None:
        name = "ros"
    else:
        start = opened.file.peek(128)[:128]
        binary = b"\0" in start or b"\x01" in start or start.startswith((b"#ROSBAG", b"MATLAB 5"))
        name = next((m for magic, m in _MODULES.items() if binary and start.startswith(magic)), "")
        if name and not opened.file.seekable():
            raise InputError("only a text log can be read from a pipe")
    found: list[Source] = import_module(f".{name or 'text'}", __name__).sources(opened)
    return found
