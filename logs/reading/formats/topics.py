"""Topics of messages as sources, in which each field is a column such as /gps/pose/xyz/1."""

import json
from collections.abc import Callable, Iterable, Iterator
from dataclasses import is_dataclass
from itertools import islice
from typing import Any, NamedTuple

import msgpack
import numpy as np

from ....gains_store.errors import InputError, extra
from ..source import MAX_COLUMNS, Cells, Source
from . import Opened
from .arrays import column_of

LOG_TIME = "log_time"
_LOOKS = 50  # messages of each topic that are searched for fields
_MAX_ITEMS = 1000  # a longer array is an image or a scan, not a set of columns
_BLOCK = 1024
_STAMPS = (("sec", "nanosec"), ("sec", "nsec"), ("secs", "nsecs"), ("seconds", "nanos"))

Decoder = Callable[[bytes], Any]
Packet = tuple[int, bytes, Decoder]  # with the time of logging, in nanoseconds


class Topic(NamedTuple):
    name: str
    packets: Callable[[], Iterator[Packet]]
    listed: int | None = None  # messages, as the bag states it


class _Field(NamedTuple):
    keys: tuple[Any, ...]  # names, and places in lists
    stamp: tuple[str, str] | None = None  # the keys of its seconds and nanoseconds

    def of(self, value: Any) -> Any:
        try:
            for key in self.keys:
                value = (
                    value[key] if type(key) is int or type(value) is dict else getattr(value, key)
                )
            if self.stamp is None:
                return value.item() if isinstance(value, np.generic) else value
            seconds, nanoseconds = (_Field((key,)).of(value) for key in self.stamp)
            return seconds * 10**9 + nanoseconds
        except (LookupError, AttributeError, TypeError):
            return None


def of_topics(topics: Iterable[Topic], opened: Opened) -> list[Source]:
    """A topic that cannot be decoded matters only if a column is then missing."""
    found: list[Source] = []
    for topic in topics:
        try:
            found.append(_source(topic, opened))
        except _Undecodable as error:
            opened.problems.append(f"Topic {topic.name!r} cannot be read: {error}")
        if sum(len(source.names) for source in found) > MAX_COLUMNS:
            raise InputError(f"the log has more fields than the limit of {MAX_COLUMNS:,}")
    return found


class _Undecodable(InputError):
    pass


def _decoded(packet: Packet) -> Any:
    try:
        return packet[2](packet[1])
    except InputError as error:
        raise _Undecodable(str(error)) from None
    except Exception as error:  # each decoder has its own kinds
        raise _Undecodable(f"it does not decode ({str(error) or type(error).__name__})") from None


def _source(topic: Topic, opened: Opened) -> Source:
    looks = [(packet[0], _decoded(packet)) for packet in islice(topic.packets(), _LOOKS)]
    if topic.listed and not looks:
        raise _Undecodable(f"the bag lists {topic.listed:,} messages of it, but holds none")
    fields = list(dict.fromkeys(field for _, value in looks for field in _fields(value, ())))
    names = ["/".join([topic.name, *map(str, field.keys)]) for field in fields]

    def blocks(used: list[int], by: list[int]) -> Iterator[Cells]:
        chosen, number = [fields[i] if i < len(fields) else None for i in used], 0
        spread = _Spread(chosen, fields[by[0]]) if by and by[0] < len(fields) else None
        packets = topic.packets()
        while some := list(islice(packets, _BLOCK)):
            rows, places = list[list[Any]](), list[int]()
            for packet in some:
                number += 1
                try:
                    value = _decoded(packet)
                except InputError as error:
                    raise InputError(f"message {number}: {error}") from None
                for each in spread.of(value) if spread else (chosen,):
                    rows.append([field.of(value) if field else packet[0] for field in each])
                    places.append(number)
            if rows:
                yield Cells(np.array(places), [*map(column_of, zip(*rows, strict=True))])
        if topic.listed is not None and number != topic.listed:
            counts = f"{topic.listed:,} messages of {topic.name!r}, but {number:,} were found"
            opened.notes.add(f"the bag lists {counts}")

    units = {i: "ns" for i, field in enumerate([*fields, None]) if field is None or field.stamp}
    source = Source([*names, LOG_TIME], blocks, "message", topic.name, units, len(names), ".")
    for name, field in zip(names, fields, strict=True):
        if field.stamp and not source.hint and _bunched(looks, field):
            source.hint = (
                f"the times at which {topic.name!r} was logged are bunched, unlike its own stamps; "
                f"use those, with --column t={name.removeprefix(topic.name + '/')}"
            )
    return source


class _Spread:
    """A list of records, such as the transforms of /tf, gives a row for each record."""

    def __init__(self, chosen: list[_Field | None], by: _Field) -> None:
        self._chosen = chosen
        self._depth = next((i for i, key in enumerate(by.keys[:-1]) if type(key) is int), None)
        self._list = _Field(by.keys[: self._depth])

    def of(self, value: Any) -> Iterator[list[_Field | None]]:
        if (at := self._depth) is None:
            yield self._chosen
            return
        for i in range(len(self._list.of(value) or ())):
            yield [
                f._replace(keys=(*f.keys[:at], i, *f.keys[at + 1 :]))
                if f and f.keys[:at] == self._list.keys
                else f
                for f in self._chosen
            ]


def _bunched(looks: list[tuple[int, Any]], field: _Field) -> bool:
    logged = np.diff([time for time, _ in looks])
    stamped = np.diff([field.of(value) or 0 for _, value in looks])
    return len(looks) > 4 and np.mean(logged < 0.4 * stamped).item() > 0.15


def _fields(value: Any, keys: tuple[str | int, ...]) -> Iterator[_Field]:
    if is_dataclass(value):
        value = {name: item for name, item in vars(value).items() if name != "__msgtype__"}
    if isinstance(value, list | np.ndarray):
        value = dict(enumerate(value)) if len(value) <= _MAX_ITEMS else {}
    if not isinstance(value, dict):
        yield _Field(keys)
        return
    for pair in _STAMPS:
        if all(isinstance(value.get(key), int) for key in pair):
            yield _Field(keys, pair)
    for key, item in value.items() if len(keys) < 20 else ():
        yield from _fields(item, (*keys, key))


def decoder(
    encoding: str, kind: str, language: str, definition: str, distro: str | None
) -> Decoder:
    """Nothing is done until the first message, so that unused topics cost and risk nothing."""
    if encoding == "json":
        return json.loads
    if encoding == "msgpack":
        return lambda data: msgpack.unpackb(data, strict_map_key=False)
    made: list[Decoder] = []

    def decode(data: bytes) -> Any:
        if not made:
            if encoding not in ("cdr", "ros1"):
                raise InputError(f"its encoding is {encoding!r}, not JSON, msgpack or one of ROS's")
            with extra("ros", "a message of ROS"):
                from .ros_types import ros_decoder
            made.append(ros_decoder(encoding, kind, language, definition, distro))
        return made[0](data)

    return decode
