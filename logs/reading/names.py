"""Telling whether a column's name is the wanted one, however a file has spelt it."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from contextlib import suppress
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


def _ends_path(name: str, wanted: str) -> bool:
    return folded(name).endswith("/" + folded(wanted))


# Tests of whether a column's name is the wanted one, from strict to loose.
_Test = Callable[[str, str], bool]
_WHOLE_NAME_TESTS: tuple[_Test, ...] = (
    lambda name, wanted: name == wanted,
    lambda name, wanted: split_unit(name).name == wanted,
    lambda name, wanted: folded(name) == folded(wanted),
    lambda name, wanted: folded(split_unit(name).name) == folded(wanted),
)
_FIELD_TESTS = (*_WHOLE_NAME_TESTS, _ends_path)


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
        self._readings = [[plain(reading) for reading in readings(name)] for name in names]
        self._claimed_as: dict[int, str] = {}

    def claim(self, role: str, name: str, test: _Test) -> int | None:
        numbered = position(name)
        if numbered is not None:
            return numbered if numbered < len(self._readings) else None
        hits = []
        for column, texts in enumerate(self._readings):
            is_free = self._claimed_as.get(column, name) == name
            if is_free and any(test(text, name) for text in texts):
                hits.append(column)
        if not hits:
            return None
        if len(hits) > 1:
            first, second = (shown(self._readings[column][0]) for column in hits[:2])
            raise InputError(
                f"both {first} and {second} "
                f"could be {role!r}; rename one, or choose with {option_for(role)}=NAME"
            )
        self._claimed_as[hits[0]] = name
        return hits[0]


def first_match(wanted: Sequence[str], names: Sequence[str]) -> int | None:
    """The column of the best wanted name. If several columns fit it, the first will do."""
    for choice in wanted:
        numbered = position(choice)
        if numbered is not None and numbered < len(names):
            return numbered
        for test in _FIELD_TESTS:
            for column, name in enumerate(names):
                if any(test(plain(text), plain(choice)) for text in readings(name)):
                    return column
    return None
