"""Each kind of file as sources. A format is a module with `sources`, and a line in `_MODULES`."""

import io
import struct
from collections.abc import Mapping
from contextlib import ExitStack
from importlib import import_module
from pathlib import Path
from typing import NamedTuple

from ....gains_store.errors import InputError
from ..options import Options
from ..roles import Wanted
from ..source import Notes, Source

MCAP_MAGIC = b"\x89MCAP"
# By a file's first bytes. Anything else is text.
_MODULES = {
    MCAP_MAGIC: "mcap_file",
    b"SQLite format 3\0": "ros",
    b"#ROSBAG": "ros",
    b"PAR1": "parquet",
    b"PK\x03\x04": "zipped",
    b"MATLAB ": "arrays",
    b"ULog\x01": "ulog",
}
_START_BYTES = 128
_MAT_4_TYPES = 53  # Its digits are a precision up to 5, and a kind of matrix up to 2.


class Opened(NamedTuple):
    """What a format's `sources` function is given."""

    path: Path
    file: io.BufferedReader | None  # None for a folder
    wanted: Wanted  # the names that the model's quantities may have
    options: Options
    notes: Notes
    problems: list[str]  # why parts of the file give no columns
    partition: Mapping[str, str]  # the columns that its folders name, if it is part of a data set
    closing: ExitStack  # for whatever must stay open while the log is read


def read_sources(opened: Opened) -> list[Source]:
    """A format's module is imported only for a file of its kind, since some are slow to load."""
    module = import_module(f".{_module_for(opened.file)}", __name__)
    sources: list[Source] = module.sources(opened)
    return sources


def _module_for(file: io.BufferedReader | None) -> str:
    if file is None:
        return "ros"
    start = file.peek(_START_BYTES)[:_START_BYTES]
    # A text log may happen to begin as a format does, with a column PAR1 or a title "MATLAB run".
    has_control_bytes = b"\0" in start or b"\x01" in start
    if not (has_control_bytes or start.startswith((b"#ROSBAG", b"MATLAB 5"))):
        return "text"
    modules = (module for magic, module in _MODULES.items() if start.startswith(magic))
    module = "arrays" if _is_mat_4(start) else next(modules, "text")
    if module != "text" and not file.seekable():
        raise InputError("only a text log can be read from a pipe")
    return module


def _is_mat_4(start: bytes) -> bool:
    """Such a file has no mark. It begins with a variable's type, shape and name."""
    for order, machine in (("<", 0), (">", 1000)):
        kind, _, _, is_complex, name_bytes = struct.unpack_from(f"{order}5I", start.ljust(20))
        name = start[20 : 20 + name_bytes]
        is_name = name.endswith(b"\0") and name[:1].isalpha()
        if 0 <= kind - machine < _MAT_4_TYPES and is_complex <= 1 and is_name:
            return True
    return False
