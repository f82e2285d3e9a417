"""Finding a text log's header and separator, whatever stands above them."""

import csv
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from ....gains_store.errors import InputError
from ..cells import is_missing, is_number
from ..names import folded, plain, position, readings, split_unit
from ..source import MAX_COLUMNS

MAX_PREAMBLE = 1000  # lines above the header
BLANKS = " "
COMMENT = re.compile(r"\s*(%|//|#(?!N/A|NV|NUM!|VALUE!|DIV/0!))")
DATE, CLOCK = re.compile(r"\d+[-/.]\w+[-/.]\d+"), re.compile(r"\d+:\d\d")

_SEPARATORS = ("\t", ";", ",", "|", BLANKS)
_WORD = re.compile(r'"([^"]*)"|(\S+)')


class Header(NamedTuple):
    lines: int  # above the first row
    separator: str
    names: list[str]  # all empty, if the log has no header


def find_header(start: str, wanted: Mapping[str, Sequence[str]]) -> Header:
    head = _head(start)
    named, fits = _best_header(head, wanted)
    numbers = [place for names in wanted.values() if (place := position(names[0])) is not None]
    bare = _first_row(head, max(numbers)) if numbers else None
    if named is not None and (fits or bare is None) and not (bare and bare.lines < named.lines):
        return named
    if bare is None:
        raise InputError(
            f"none of the first {min(len(head), MAX_PREAMBLE):,} lines is a header; add a line "
            "that names the columns, or give their numbers, as in --column 't=#1'"
        )
    return bare


def _head(start: str) -> list[str]:
    """The lines among which the header is sought: up to a good stretch of data."""
    head, data = list[str](), 0
    for line in start.split("\n", MAX_PREAMBLE + 5)[: MAX_PREAMBLE + 5]:
        head.append(line)
        if (data := data + 1 if re.match(r'[\s"]*[-+]?\d', line) else 0) >= 30:
            break
    if not "".join(head).strip():
        raise InputError("the log is empty")
    return head


def split(line: str, separator: str) -> list[str]:
    if separator == BLANKS:
        return [quoted or word for quoted, word in _WORD.findall(line)]
    if '"' not in line:
        return line.split(separator)
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return []


def _header_cells(line: str, separator: str) -> list[str]:
    line = (
        re.sub(r"^ *([%#]+|//) *", "", line)
        if not line.startswith(f"#{separator}") or separator == BLANKS
        else line
    )
    cells = split(line, separator)
    if separator != BLANKS:
        return cells
    names: list[str] = []
    for cell in cells:
        if names and cell.startswith(("(", "[")):  # a unit belongs to the name before it
            names[-1] += f" {cell}"
        else:
            names.append(cell)
    return names


def _best_header(
    head: list[str], wanted: Mapping[str, Sequence[str]]
) -> tuple[Header | None, bool]:
    """The first line that looks most like this model's header, and if data stands under it."""
    roles = {folded(name): role for role, names in wanted.items() for name in names}
    data = [i for i, line in enumerate(head) if re.search(r"\d", line) and not COMMENT.match(line)]
    best, best_score = None, (0, False, 0)
    for at, line in enumerate(head):
        below = next((head[i] for i in data if i > at), "")
        for separator in _SEPARATORS:
            if separator not in line and separator != ",":
                continue
            cells = _header_cells(line, separator)
            if separator == BLANKS and not set(cells).isdisjoint(_SEPARATORS):
                continue
            words = [cell for cell in cells[:MAX_COLUMNS] if not _is_value(cell)]
            named = {
                roles.get(folded(name))
                for word in words
                for text in readings(word[:300])
                for name in (plain(text), split_unit(plain(text))[0])
            } - {None}
            values = split(below, separator) if below else []
            # Rows may leave out a last column of comments, and one name may cover two cells.
            lacking = 0 if separator == BLANKS or len(values) < 2 else 1 + 2 * bool(named)
            fits = -lacking <= len(values) - len(cells) <= 1 and any(map(_is_value, values[:50]))
            score = (len(named) + 2 * fits, fits, len(words))
            if score > best_score and (named or 2 * len(words) > len(cells)):
                best, best_score = Header(at + 1, separator, cells), score
    return (best if best_score[0] or not _has_rows(head) else None), best_score[1]


def _has_rows(head: list[str]) -> bool:
    return _first_row(head, 0) is not None


def _first_row(head: list[str], column: int) -> Header | None:
    """For a log without a header: the first line that is mostly numbers, and has this column."""
    for at, line in enumerate(head):
        for separator in () if COMMENT.match(line) else _SEPARATORS:
            cells = split(line, separator)
            values = sum(bool(cell.strip()) and _is_value(cell) for cell in cells[:MAX_COLUMNS])
            if (len(cells) > 1 or separator == BLANKS) and 2 * values > len(cells):
                width = max(len(split(later, separator)) for later in head[at:])
                return Header(at, separator, [""] * width) if width > column else None
    return None


def _is_value(cell: str) -> bool:
    cell = cell.strip()[:100]
    return is_missing(cell) or is_number(cell) or bool(DATE.match(cell) or CLOCK.match(cell))
