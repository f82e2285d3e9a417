"""Finding the model's quantities among a log's columns."""

import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence

from ...gains_store.errors import InputError, shown, unknown
from ...gains_store.model import Model
from ..csv_output import FORMULA_SIGNS
from .text import readings

ROW_NUMBER = "#"  # as in --column k=#
_ALIASES = {
    "k": ("k", "step"),
    "t": ("t", "time", "timestamp", "stamp", "datetime", "gpst", "utc", "seconds", "date"),
}
_UNIT = re.compile(r"\s*(?:\(([^()]*)\)|\[([^][]*)\]|\s/\s*(\S+)|\sin\s(\S+))\s*$")
_UNIT_SUFFIX = re.compile(r"[ _/](m|s|sec|ms|us|µs|ns|rad|deg|mps|m/s)$", re.IGNORECASE)


def roles(model: Model) -> list[str]:
    """All that a log can hold. The model's own names come first, so that they win a tie."""
    truths = [f"true_{state}" for state in model.states]
    return [*model.outputs, *model.inputs, *truths, "mode", "k", "t"]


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


def spellings(model: Model, mapping: Mapping[str, str]) -> dict[str, tuple[str, ...]]:
    """For each role, the column names that stand for it, best first."""
    wanted = {role: _ALIASES.get(role, (role,)) for role in roles(model)}
    for role, name in mapping.items():
        if role not in wanted:
            raise unknown("name in --column", role, wanted)
        wanted[role] = (plain(name).lstrip("%#").strip() or name,)
    return wanted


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
                hits = [
                    i
                    for i, texts in enumerate(variants)
                    if taken.get(i, name) == name and any(matches(text, name) for text in texts)
                ]
                if len(hits) > 1:
                    raise InputError(
                        f"both {shown(variants[hits[0]][0])} and {shown(variants[hits[1]][0])} "
                        f"could be {role!r}; rename one, or choose with --column {role}=NAME"
                    )
                if hits:
                    found[role], taken[hits[0]] = hits[0], name
    return found


def check_columns(
    model: Model, mapping: Mapping[str, str], found: Mapping[str, int], listing: Sequence[str]
) -> None:
    """Refuse a log that lacks a needed column, listing those that it has."""
    measured = [name for i, name in enumerate(model.outputs) if model.measured[:, i].any()]
    has = ", ".join(shown(readings(name)[0]) for name in listing[:60] if name) or "none"
    has = f"The columns found are {has}{', ...' if len(listing) > 60 else ''}"
    for role, name in mapping.items():
        if role not in found and (role, name) != ("k", ROW_NUMBER):
            raise InputError(f"there is no column {name!r}, for --column {role}. {has}")
    for role in (*measured, *model.inputs):
        if role not in found:
            raise InputError(f"no column holds {role!r}; name it with --column {role}=NAME. {has}")
    if not ("k" in found or "t" in found or "k" in mapping):
        raise InputError(
            "no column holds the step k or the time t; name one with --column t=NAME, or count "
            f"the rows with --column 'k={ROW_NUMBER}'. {has}"
        )
