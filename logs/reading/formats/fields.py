"""The fields of a decoded message: finding them all, and reading one."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import is_dataclass
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from ..names import position
from ..source import MAX_COLUMNS
from . import Opened

_LISTED_ITEMS = 9  # of a list, which are columns without being asked for; so many has a covariance
_MAX_ITEMS = 1000  # A longer array is an image or a scan, not a set of columns.
_MAX_DEPTH = 20  # of nesting, which a file could otherwise drive past Python's recursion limit


class StampKeys(NamedTuple):
    """The names of the two parts of a time stamp."""

    seconds: str
    nanoseconds: str


_STAMPS = (
    StampKeys("sec", "nanosec"),
    StampKeys("sec", "nsec"),
    StampKeys("secs", "nsecs"),
    StampKeys("seconds", "nanos"),
)


class Field(NamedTuple):
    """The path to one value in a message. The two parts of a stamp also count as one value."""

    keys: tuple[Any, ...]  # names, and places in lists
    stamp: StampKeys | None = None

    def of(self, message: Any) -> Any:
        """Its value, or None if this message lacks it. A stamp is given in nanoseconds."""
        value = message
        try:
            for key in self.keys:
                if type(key) is int or type(value) is dict:
                    value = value[key]
                else:
                    value = getattr(value, key)
            if self.stamp is None:
                return value.item() if isinstance(value, np.generic) else value
            seconds = Field((self.stamp.seconds,)).of(value)
            nanoseconds = Field((self.stamp.nanoseconds,)).of(value)
            return seconds * 10**9 + nanoseconds
        except (LookupError, AttributeError, TypeError):
            return None


def named_places(opened: Opened) -> set[int] | None:
    """The places in lists that the wanted names may mean. None if they count the columns."""
    names = [*(name for each in opened.wanted.values() for name in each), *opened.options.where]
    if opened.options.by:
        names.append(opened.options.by)
    if any(position(name) is not None for name in names):
        return None
    return {int(digits) for name in names for digits in re.findall(r"\d{1,9}", name)}


def fields_in(messages: Iterable[Any], places: set[int] | None) -> list[Field]:
    """Those that any of the messages has, until there are more than a log may have.

    Of a list, that is its first items and those at the named `places`.
    """
    fields: dict[Field, None] = {}
    flat_shapes = set()
    for message in messages:
        if type(message) is dict and not set(map(type, message.values())) & {dict, list}:
            if (shape := tuple(message)) in flat_shapes:
                continue
            flat_shapes.add(shape)
        fields.update(dict.fromkeys(islice(_fields_of(message, (), places), MAX_COLUMNS + 1)))
        if len(fields) > MAX_COLUMNS:
            break
    return list(fields)


def _fields_of(value: Any, keys: tuple[str | int, ...], places: set[int] | None) -> Iterator[Field]:
    """Those of the part of a message to which `keys` lead."""
    members = _members(value, places)
    if members is None:
        yield Field(keys)
        return
    for stamp in _STAMPS:
        if all(isinstance(members.get(key), int) for key in stamp):
            yield Field(keys, stamp)
    if len(keys) < _MAX_DEPTH:
        for key, member in members.items():
            yield from _fields_of(member, (*keys, key), places)


def _members(value: Any, places: set[int] | None) -> dict[Any, Any] | None:
    """What a record or a list holds, by key. A plain value gives None."""
    if type(value) in (float, int, str):
        return None
    if is_dataclass(value):
        return {name: member for name, member in vars(value).items() if name != "__msgtype__"}
    if isinstance(value, list | np.ndarray):
        listed = _MAX_ITEMS if places is None else _LISTED_ITEMS
        first = range(listed if len(value) <= _MAX_ITEMS else 0)
        return {i: value[i] for i in sorted({*first, *(places or ())}) if i < len(value)}
    return value if isinstance(value, dict) else None


class RecordList:
    """A list of records, such as the transforms of /tf, which gives a row for each record."""

    def __init__(self, keys: tuple[Any, ...]) -> None:
        self._list = Field(keys)

    def rows(self, message: Any, fields: list[Field | None]) -> Iterator[list[Field | None]]:
        """For each record in this message, the fields with their paths led through that record."""
        records = self._list.of(message) or ()
        for index in range(len(records)):
            yield [self._in_record(field, index) for field in fields]

    def _in_record(self, field: Field | None, index: int) -> Field | None:
        list_keys = self._list.keys
        depth = len(list_keys)
        if field is None or field.keys[:depth] != list_keys:
            return field
        keys_in_record = field.keys[depth + 1 :]
        return Field((*list_keys, index, *keys_in_record), field.stamp)


def list_around(field: Field) -> RecordList | None:
    """The outermost list of records that the field lies in, if any."""
    for depth, key in enumerate(field.keys[:-1]):
        if type(key) is int:
            return RecordList(field.keys[:depth])
    return None
