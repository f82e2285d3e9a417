"""The one place where a log is opened, whatever its format."""

import io
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

from ...gains_store.errors import InputError, located, size_text
from ...gains_store.files import FilePath
from ...gains_store.model import Model
from .bags import LOG_TIME, Bag, Packets, mcap_packets, ros_packets
from .columns import ROW_NUMBER, check_columns, match_columns, spellings, split_unit
from .delimited import Delimited
from .events import Event, Log, Notes
from .recorded import open_recording
from .rows import RowReader
from .text import lines

MAX_LOG_BYTES = 16 * 2**30
_MCAP = b"\x89MCAP"
_ROS_BAGS = (b"SQLite format 3", b"#ROSBAG")


@contextmanager
def open_log(
    model: Model,
    path: FilePath,
    columns: Mapping[str, str] | None = None,
    decimal: str | None = None,
    progress: Callable[[str, float | None], None] | None = None,
) -> Iterator[Log]:
    """Open a log for one pass. `columns` maps the model's names to the log's."""
    with ExitStack() as closing:
        with located(path):
            file = None if os.path.isdir(path) else closing.enter_context(_open(path))
            log = _read(model, Path(path), file, columns or {}, decimal)
        log.events = _watched(log.events, path, file, progress)
        yield log


def _open(path: FilePath) -> io.BufferedReader:
    try:
        if os.stat(path).st_size > MAX_LOG_BYTES:
            raise InputError(f"the file is larger than the limit of {size_text(MAX_LOG_BYTES)}")
        return open(path, "rb")
    except OSError as error:
        raise InputError(f"cannot read the file: {error.strerror}") from None


def _read(
    model: Model,
    path: Path,
    file: io.BufferedReader | None,
    columns: Mapping[str, str],
    decimal: str | None,
) -> Log:
    start, notes = file.peek(16) if file else b"", Notes()
    if file is None and not (path / "metadata.yaml").exists():
        raise InputError("this is a folder, and not that of a ROS 2 bag")
    if file is not None and not start.startswith((_MCAP, *_ROS_BAGS)):
        return Log(_text_events(model, file, columns, decimal, notes), notes)
    if file is None or not start.startswith(_MCAP):
        return Log(_bag_events(model, partial(ros_packets, path), columns, notes), notes)
    if not file.seekable():
        raise InputError("an MCAP log must be a file, not a pipe")
    if not columns and (recording := open_recording(model, file)):
        return recording
    return Log(_bag_events(model, partial(mcap_packets, file, notes), columns, notes), notes)


def _text_events(
    model: Model,
    file: io.BufferedReader,
    columns: Mapping[str, str],
    decimal: str | None,
    notes: Notes,
) -> Iterator[Event]:
    wanted = spellings(model, columns)
    # A clock that the user names is the only one.
    if columns.get("k") == ROW_NUMBER:
        del wanted["k"], wanted["t"]
    elif "t" in columns and "k" not in columns:
        del wanted["k"]
    table = Delimited(lines(file), wanted)
    found = match_columns(wanted, table.names)
    check_columns(
        model,
        {role: columns[role] for role in columns if role in wanted or role == "k"},
        found,
        table.names,
    )
    unit = table.units[found["t"]] if "t" in found else ""
    return RowReader(model, table.names, found, unit, decimal, "line", notes).events(table.rows)


def _bag_events(
    model: Model, packets: Packets, columns: Mapping[str, str], notes: Notes
) -> Iterator[Event]:
    bag = Bag(packets)
    found = bag.match(spellings(model, columns), list(columns))
    try:
        check_columns(model, columns, found, bag.names)
    except InputError as error:
        raise InputError(f"{error}{bag.problems}") from None
    names = [bag.names[i] for i in found.values()]
    clock = bag.names[found["t"]]
    unit = "ns" if clock == LOG_TIME else split_unit(clock)[1]
    slots = {role: slot for slot, role in enumerate(found)}
    return RowReader(model, names, slots, unit, ".", "message", notes).events(bag.rows(found))


def _watched(
    events: Iterator[Event],
    path: FilePath,
    file: io.BufferedReader | None,
    progress: Callable[[str, float | None], None] | None,
) -> Iterator[Event]:
    """Name the file in errors, and report how far the reading has come."""
    size = os.fstat(file.fileno()).st_size if file and file.seekable() else 0
    with located(path):
        for count, event in enumerate(events):
            if progress is not None and count % 1024 == 0:
                progress("Reading the log", file.tell() / size if file and size else None)
            yield event
