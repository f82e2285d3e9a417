"""MCAP files and ROS bags as rows, in which each field of each topic is a column."""

import json
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import fields, is_dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import msgpack
import numpy as np

from ...gains_store.errors import InputError, extra
from .columns import match_columns
from .delimited import MAX_COLUMNS, Row
from .events import Notes
from .mcap_file import messages

LOG_TIME = "log_time"
_LOOKS = 50  # messages of each topic that are searched for fields
_MAX_ITEMS = 1000  # a longer array is an image or a scan, not a set of columns


class Packet(NamedTuple):
    topic: str
    time: int  # nanoseconds
    decode: Callable[[], Any]  # raises InputError for an encoding that cannot be read


Packets = Callable[[], Iterator[Packet]]


class Bag:
    """`names` are "topic/field/subfield", and the last is the time of logging."""

    def __init__(self, packets: Packets) -> None:
        self._packets = packets
        self._unreadable: dict[str, str] = {}
        columns: dict[tuple[str, str], None] = {}
        looks: Counter[str] = Counter()
        for topic, _, decode in packets():
            looks[topic] += 1
            if looks[topic] <= _LOOKS and topic not in self._unreadable:
                try:
                    columns |= dict.fromkeys((topic, path) for path in _flatten(_decoded(decode)))
                except InputError as error:
                    self._unreadable[topic] = str(error)
            if len(columns) > MAX_COLUMNS:
                raise InputError(f"the log has more fields than the limit of {MAX_COLUMNS:,}")
        self._columns = list(columns)
        self.names = [topic + path for topic, path in columns] + [LOG_TIME]

    @property
    def problems(self) -> str:
        """Why some topics have no columns, as sentences to follow another."""
        reasons = list(self._unreadable.items())[:5]
        return "".join(f". Topic {topic!r} cannot be read: {reason}" for topic, reason in reasons)

    def match(self, wanted: Mapping[str, Sequence[str]], mapped: Sequence[str]) -> dict[str, int]:
        """A field named k or t is the clock only if one topic holds all that is needed."""
        clocks = {role: wanted[role][:1] for role in ("k", "t") if role not in mapped}
        others = {role: names for role, names in wanted.items() if role not in clocks}
        found = match_columns(others, self.names, fields=True)
        topics = {self._columns[i][0] for i in found.values() if i < len(self._columns)}
        for role in clocks if len(topics) == 1 and "t" in clocks else ():
            if (column := (min(topics), f"/{role}")) in self._columns:
                found[role] = self._columns.index(column)
        return {"t": len(self._columns), **found}

    def rows(self, found: Mapping[str, int]) -> Iterator[Row]:
        """A row for each message of a topic that is used. Only the used columns are kept."""
        used: dict[str, list[tuple[int, str]]] = {}
        for slot, i in enumerate(found.values()):
            if i < len(self._columns):
                used.setdefault(self._columns[i][0], []).append((slot, self._columns[i][1]))
        for number, (topic, time, decode) in enumerate(self._packets(), 1):
            if topic in used:
                try:
                    values = _flatten(_decoded(decode))
                except InputError as error:
                    raise InputError(f"message {number}, on {topic!r}: {error}") from None
                cells = [str(time) if i == len(self._columns) else "" for i in found.values()]
                for slot, path in used[topic]:
                    cells[slot] = "" if values.get(path) is None else str(values[path])
                yield number, cells


def _decoded(decode: Callable[[], Any]) -> Any:
    try:
        return decode()
    except InputError:
        raise
    except Exception as error:  # each decoder has its own kinds
        raise InputError(f"it does not decode ({error or type(error).__name__})") from None


def _flatten(value: Any, path: str = "", depth: int = 0) -> dict[str, Any]:
    if is_dataclass(value):
        value = {f.name: getattr(value, f.name) for f in fields(value) if f.name != "__msgtype__"}
    if isinstance(value, list | np.ndarray):
        items = value[: _MAX_ITEMS + 1]
        items = items.tolist() if isinstance(items, np.ndarray) else items
        value = dict(enumerate(items)) if len(items) <= _MAX_ITEMS else {}
    if not isinstance(value, dict):
        return {path: value}
    flat = {}
    if all(isinstance(value.get(key), int) for key in ("sec", "nanosec")):
        flat[path] = f"{value['sec']}.{value['nanosec']:09d}"  # a ROS stamp as a whole
    for key, item in value.items() if depth < 20 else ():
        flat |= _flatten(item, f"{path}/{key}", depth + 1)
    return flat


def mcap_packets(file: BinaryIO, notes: Notes) -> Iterator[Packet]:
    for schema, channel, message in messages(file, notes):
        definition = (schema.encoding, schema.name, schema.data) if schema else ("", "", b"")
        decode = partial(_decode, channel.message_encoding, definition, message.data)
        yield Packet(channel.topic, message.log_time, decode)


def _decode(encoding: str, definition: tuple[str, str, bytes], data: bytes) -> Any:
    if encoding == "json":
        return json.loads(data)
    if encoding == "msgpack":
        return msgpack.unpackb(data, strict_map_key=False)
    if encoding == "cdr" and definition[0] == "ros2msg":
        return _ros_types(*definition[1:]).deserialize_cdr(data, definition[1])
    described = (
        f"{encoding!r} with {definition[0]!r} schemas" if encoding == "cdr" else repr(encoding)
    )
    raise InputError(f"its encoding is {described}, not JSON, msgpack or ROS 2's CDR")


@cache
def _ros_types(name: str, text: bytes) -> Any:
    with extra("ros", "ROS 2's CDR encoding"):
        from rosbags.typesys import Stores, get_types_from_msg, get_typestore
    store = get_typestore(Stores.EMPTY)
    store.register(get_types_from_msg(text.decode(), name))
    return store


def ros_packets(path: Path) -> Iterator[Packet]:
    """From a bag's folder, or from a .db3 or .bag file."""
    with extra("ros", "a ROS bag"):
        from rosbags.highlevel import AnyReader
        from rosbags.typesys import Stores, get_typestore
    try:
        with AnyReader([path], default_typestore=get_typestore(Stores.LATEST)) as reader:
            for connection, time, data in reader.messages():
                decode = partial(reader.deserialize, data, connection.msgtype)
                yield Packet(connection.topic, time, decode)
    except Exception as error:  # the library and its storage back ends raise many kinds
        raise InputError(f"cannot read it as a ROS bag: {error}") from None
