"""Telling whether a column's name is the wanted one, however a file has spelt it."""

import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress

from ...gains_store.errors import InputError, shown
from ..csv_output import FORMULA_SIGNS

_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257"),
    *("cp932", "gbk", "cp949", "cp950", "cp850", "cp866", "mac_roman"),
)
_UNIT = re.compile(r"\s*(?:\(([^()]*)\)|\[([^][]*)\]|\s/\s*(\S+)|\sin\s(\S+))\s*$")
_UNIT_SUFFIX = re.compile(
    r"[ _/](m|s|secs?|seconds|ms|msec|millis|us|µs|usec|micros|ns|nsec|nanos|min|h|hours|rad|deg"
    r"|mps|m/s)$|(?-i:(?<=[a-z])(US|MS|Ms|Us|Ns|Millis|Micros|Nanos))$",
    re.IGNORECASE,
)


def readings(text: str) -> list[str]:
    """What a name may say. No byte tells which code page it is in, so the model's names decide."""
    raw = text.encode("utf-8", "surrogateescape")
    with suppress(UnicodeDecodeError):
        return [raw.decode()]
    return [raw.decode(page, "replace") for page in _CODE_PAGES]


def position(name: str) -> int | None:
    """The index of the column that "#2" stands for."""
    return int(name[1:]) - 1 if re.fullmatch(r"#[1-9]\d{0,5}", name) else None


def plain(name: str) -> str:
    """A name without the padding and the guard against formulas that a file adds."""
    name = unicodedata.normalize("NFC", name).strip()
    return name[1:] if name.startswith("'") and name[1:].startswith(FORMULA_SIGNS) else name


def folded(name: str) -> str:
    """A name without its case, spaces and quotes, and with one sign for each step of a path."""
    name = re.sub(r"[\s_'\"\u200b]|(?<=\w)-(?=\w)", "", unicodedata.normalize("NFKC", name))
    return re.sub(r"[][./:]+", "/", name.casefold()).strip("/")


def split_unit(name: str) -> tuple[str, str]:
    """ "time (ms)" gives "time" and "ms"."""
    found = _UNIT.search(name[-200:]) or _UNIT_SUFFIX.search(name[-200:])
    if found is None or found[found.lastindex or 0].isdecimal():  # y[0] is an index
        return name, ""
    return name[: -len(found[0])], found[found.lastindex or 0].strip()


# From strict to loose: whether a column's name is the wanted one.
_MATCHES: tuple[Callable[[str, str], bool], ...] = (
    lambda name, wanted: name == wanted,
    lambda name, wanted: split_unit(name)[0] == wanted,
    lambda name, wanted: folded(name) == folded(wanted),
    lambda name, wanted: folded(split_unit(name)[0]) == folded(wanted),
)


def _is_field(name: str, wanted: str) -> bool:
    return folded(name).endswith("/" + folded(wanted))


def match_columns(
    wanted: Mapping[str, Sequence[str]], names: Sequence[str], fields: bool = False
) -> dict[str, int]:
    """The column of each role that has one. With `fields`, the end of a path is enough."""
    found: dict[str, int] = {}
    taken: dict[int, str] = {}
    variants = [[plain(reading) for reading in readings(name)] for name in names]
    for rank in range(max(map(len, wanted.values()), default=0)):
        for matches in (*_MATCHES, _is_field) if fields else _MATCHES:
            for role, options in wanted.items():
                if role in found or rank >= len(options):
                    continue
                name = plain(options[rank])
                if (place := position(name)) is not None:
                    found |= {role: place} if place < len(names) else {}
                    continue
                hits = [
                    i
                    for i, texts in enumerate(variants)
                    if taken.get(i, name) == name and any(matches(text, name) for text in texts)
                ]
                if len(hits) > 1:
                    raise InputError(
                        f"both {shown(variants[hits[0]][0])} and {shown(variants[hits[1]][0])} "
                        f"could be {role!r}; rename one, or choose with {option(role)}=NAME"
                    )
                if hits:
                    found[role], taken[hits[0]] = hits[0], name
    return found


def first_match(wanted: Sequence[str], names: Sequence[str]) -> int | None:
    """Where the first of several will do."""
    for name in wanted:
        if (place := position(name)) is not None and place < len(names):
            return place
        for matches in (*_MATCHES, _is_field):
            for i, own in enumerate(names):
                if any(matches(plain(text), plain(name)) for text in readings(own)):
                    return i
    return None


def option(role: str) -> str:
    """The one that names the column for a role."""
    return role if role.startswith("--") else f"--column {role}"
