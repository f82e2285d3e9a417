"""Telling whether a column's name is the wanted one, however a file has spelt it."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache, lru_cache, partial
from typing import NamedTuple

from ...gains_store.errors import InputError, shown
from ..csv_output import FORMULA_SIGNS
from .roles import Wanted, option_for

_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257"),
    *("cp932", "gbk", "cp949", "cp950", "cp850", "cp866", "mac_roman"),
)
# Any unit, as in "time (ms)", "time [ms]", "time / ms" and "time in ms".
_UNIT = re.compile(r"\s*(?:\(([^()]*)\)|\[([^][]*)\]|\s/\s*(\S+)|\sin\s(\S+))\s*$")
# A well-known unit, as in "time_ms" and "timeMs".
_UNIT_SUFFIX = re.compile(
    r"[ _/](m|s|secs?|seconds|ms|msec|millis|us|µs|usec|micros|ns|nsec|nanos|min|h|hours|rad|deg"
    r"|mps|m/s)$|(?-i:(?<=[a-z])(US|MS|Ms|Us|Ns|Millis|Micros|Nanos))$",
    re.IGNORECASE,
)
_DEEPEST = 40  # parts of a path, by which its end can be named
_UNIT_REACH = 200  # characters at a name's end, so that a huge name cannot stall the search


class NameAndUnit(NamedTuple):
    """A column's name in two parts. The unit is empty if the name states none."""

    name: str
    unit: str


def readings(text: str) -> list[str]:
    """What a name may say. No byte tells which code page it is in, so the model's names decide."""
    raw = text.encode("utf-8", "surrogateescape")
    with suppress(UnicodeDecodeError):
        return [raw.decode()]
    return [raw.decode(page, "replace") for page in _CODE_PAGES]


def readable(text: str) -> str:
    """The likeliest of its readings."""
    return readings(text)[0]


def position(name: str) -> int | None:
    """The index of the column that "#2" stands for."""
    return int(name[1:]) - 1 if re.fullmatch(r"#[1-9]\d{0,5}", name) else None


def plain(name: str) -> str:
    """A name without the padding and the guard against formulas that a file adds."""
    name = unicodedata.normalize("NFC", name).strip()
    is_guarded = name.startswith("'") and name[1:].startswith(FORMULA_SIGNS)
    return name[1:] if is_guarded else name


@lru_cache(1024)  # The same wanted names are sought in every source.
def folded(name: str) -> str:
    """A name without its case, spaces and quotes, and with one sign for each step of a path."""
    name = unicodedata.normalize("NFKC", name)
    name = re.sub(r"[\s_'\"\u200b]|(?<=\w)-(?=\w)", "", name)
    return re.sub(r"[][./:]+", "/", name.casefold()).strip("/")


def split_unit(name: str) -> NameAndUnit:
    """For example, "time (ms)" gives "time" and "ms"."""
    end = name[-_UNIT_REACH:]
    match = _UNIT.search(end) or _UNIT_SUFFIX.search(end)
    if match is None:
        return NameAndUnit(name, "")
    unit = match[match.lastindex or 0]  # Each way to write a unit has its own group.
    if unit.isdecimal():  # The 0 in y[0] is an index.
        return NameAndUnit(name, "")
    return NameAndUnit(name.removesuffix(match[0]), unit.strip())


def _endings(name: str) -> list[str]:
    """Those of a path, less the whole of it."""
    parts = folded(name).split("/")
    return ["/".join(parts[first:]) for first in range(max(len(parts) - _DEEPEST, 1), len(parts))]


class _Test(NamedTuple):
    """A column passes if one of its keys is the wanted name's key."""

    column_keys: Callable[[str], list[str]]
    wanted_key: Callable[[str], str]


# From strict to loose.
_WHOLE_NAME_TESTS: tuple[_Test, ...] = (
    _Test(lambda name: [name], str),
    _Test(lambda name: [split_unit(name).name], str),
    _Test(lambda name: [folded(name)], folded),
    _Test(lambda name: [folded(split_unit(name).name)], folded),
)
_FIELD_TESTS = (*_WHOLE_NAME_TESTS, _Test(_endings, folded))


@lru_cache(2 * len(_FIELD_TESTS))  # The files of a log often have one header.
def _index(names: tuple[str, ...], test: _Test) -> dict[str, list[int]]:
    """The columns by their keys, so that a search costs the same among any number of them."""
    index: dict[str, list[int]] = {}
    for column, name in enumerate(names):
        keys = {key for reading in readings(name) for key in test.column_keys(plain(reading))}
        for key in keys:
            index.setdefault(key, []).append(column)
    return index


def match_columns(wanted: Wanted, names: Sequence[str], fields: bool = False) -> dict[str, int]:
    """The column of each role that has one. With `fields`, the end of a path is enough.

    All roles try their best name before any tries its next, and a strict test before a loose one.
    So a loose match never takes a column from a role that names it exactly.
    """
    tests = _FIELD_TESTS if fields else _WHOLE_NAME_TESTS
    columns = _Columns(names)
    matched: dict[str, int] = {}
    most_names = max(map(len, wanted.values()), default=0)
    for rank in range(most_names):
        for test in tests:
            for role, choices in wanted.items():
                if role in matched or rank >= len(choices):
                    continue
                column = columns.claim(role, plain(choices[rank]), test)
                if column is not None:
                    matched[role] = column
    return matched


class _Columns:
    """Columns that roles claim by name. Two roles share one only by asking for the same name."""

    def __init__(self, names: Sequence[str]) -> None:
        self._names = tuple(names)
        self._claimed_as: dict[int, str] = {}
        self._index = cache(partial(_index, self._names))

    def passing(self, name: str, test: _Test) -> list[int]:
        numbered = position(name)
        if numbered is not None:
            return [numbered] if numbered < len(self._names) else []
        return self._index(test).get(test.wanted_key(name), [])

    def claim(self, role: str, name: str, test: _Test) -> int | None:
        hits = self.passing(name, test)
        if position(name) is not None:
            return hits[0] if hits else None
        hits = [column for column in hits if self._claimed_as.get(column, name) == name]
        if not hits:
            return None
        if len(hits) > 1:
            first, second = (shown(plain(readable(self._names[column]))) for column in hits[:2])
            raise InputError(
                f"both {first} and {second} "
                f"could be {role!r}; rename one, or choose with {option_for(role)}=NAME"
            )
        self._claimed_as[hits[0]] = name
        return hits[0]


def first_match(wanted: Sequence[str], names: Sequence[str]) -> int | None:
    """The column of the best wanted name. If several columns fit it, the first will do."""
    columns = _Columns(names)
    for choice in wanted:
        for test in _FIELD_TESTS:
            for column in columns.passing(plain(choice), test):
                return column
    return None
