"""From the lines of a text log to its header and rows, whatever the separator and the preamble."""

import csv
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain, islice

from ...gains_store.errors import InputError
from .cells import is_missing, is_number
from .columns import folded, plain, split_unit
from .text import readings

MAX_PREAMBLE = 1000  # lines above the header
MAX_COLUMNS = 10_000
BLANKS = " "

Row = tuple[int, list[str]]  # the line's number and its cells

_SEPARATORS = ("\t", ";", ",", "|", BLANKS)
_COMMENT = re.compile(r"\s*(%|//|#(?!N/A|NV|NUM!|VALUE!|DIV/0!))")
_RULE = re.compile(r"[-=+|:\s]*$")  # a line drawn under a header
_WORD = re.compile(r'"([^"]*)"|(\S+)')
_DATE = re.compile(r"\d+[-/.]\w+[-/.]\d+")
_CLOCK = re.compile(r"\d+:\d\d")
_SECONDS_IN_WEEK = 604_800


class Delimited:
    """`names` is the header, and `rows` the rest. A row may have fewer cells than the header."""

    def __init__(self, lines: Iterator[str], wanted: Mapping[str, Sequence[str]]) -> None:
        head = _head(lines)
        at, self._separator = _find_header(head, wanted)
        self.names = _header_cells(head[at], self._separator)
        if len(self.names) > MAX_COLUMNS:
            raise InputError(f"line {at + 1} has more columns than the limit of {MAX_COLUMNS:,}")
        self._header = (head[at].strip(), _split(head[at], self._separator))
        rows = self._split_rows(chain(head[at + 1 :], lines), at + 1)
        first = list(islice(rows, 2))
        self.units = [split_unit(plain(readings(name)[0]))[1] for name in self.names]
        if len(first) == 2 and not any(re.search(r"^\W*\d(?!/)", cell) for cell in first[0][1]):
            for i, cell in enumerate(first.pop(0)[1][: len(self.units)]):
                self.units[i] = readings(cell)[0].strip(" []()")
        self.rows = self._fitted(chain(first, rows), first[0][1] if first else [])

    def _split_rows(self, lines: Iterator[str], skipped: int) -> Iterator[Row]:
        """The rows with something in them, less comments and repeats of the header."""
        separator, (header_line, header_cells) = self._separator, self._header
        number = skipped
        for line in lines:
            number += 1
            if not line[:1].isdigit() and (_COMMENT.match(line) or _RULE.match(line)):
                continue
            if '"' in line and separator != BLANKS:
                # A quoted cell may go on over the next lines.
                reader = csv.reader(
                    chain([line], lines), delimiter=separator, skipinitialspace=True
                )
                try:
                    cells = next(reader)
                except csv.Error:
                    cells = []
                if not cells or (
                    reader.line_num > 1 and sum(c.count("\n") for c in cells) >= reader.line_num
                ):
                    raise InputError(f"line {number} opens a quote that is never closed")
                start, number = number, number + reader.line_num - 1
            else:
                start, cells = number, _split(line, separator)
            if cells != header_cells and line.strip() != header_line and "".join(cells).strip():
                yield start, cells

    def _fitted(self, rows: Iterable[Row], first: list[str]) -> Iterator[Row]:
        """Rows whose cells stand under the right names."""
        width = len(self.names)
        pair = _split_stamp(self.names, first) if len(first) == width + 1 else None
        for number, cells in rows:
            if pair is not None and len(cells) > pair + 1:
                cells[pair : pair + 2] = [_joined_stamp(*cells[pair : pair + 2])]
            if len(cells) != width and (
                "".join(cells[width:]).strip() or (self._separator == BLANKS and len(cells) < width)
            ):
                hint = {
                    ",": "numbers with decimal commas need quotes or another separator",
                    BLANKS: "with blanks as the separator, no cell may be empty or hold a blank",
                }.get(self._separator, "is a separator inside a cell?")
                raise InputError(
                    f"line {number} has {len(cells)} cells, but the header has {width}; {hint}"
                )
            yield number, cells


def _head(lines: Iterator[str]) -> list[str]:
    """The lines among which the header is sought: up to a good stretch of data."""
    head: list[str] = []
    data = size = 0
    for line in lines:
        head.append(line)
        data, size = data + 1 if re.match(r'[\s"]*[-+]?\d', line) else 0, size + len(line)
        if data >= 30 or len(head) > MAX_PREAMBLE + 5 or size > 2**21:
            break
    if not "".join(head).strip():
        raise InputError("the log is empty")
    return head


def _split(line: str, separator: str) -> list[str]:
    if separator == BLANKS:
        return [quoted or word for quoted, word in _WORD.findall(line)]
    if '"' not in line:
        return line.rstrip("\n").split(separator)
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
    cells = _split(line, separator)
    if separator != BLANKS:
        return cells
    names: list[str] = []
    for cell in cells:
        if names and cell.startswith(("(", "[")):  # a unit belongs to the name before it
            names[-1] += f" {cell}"
        else:
            names.append(cell)
    return names


def _find_header(head: list[str], wanted: Mapping[str, Sequence[str]]) -> tuple[int, str]:
    """The first line, and its separator, that looks most like the header of this model's log."""
    roles = {folded(name): role for role, names in wanted.items() for name in names}
    data = [i for i, line in enumerate(head) if re.search(r"\d", line) and not _COMMENT.match(line)]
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
            values = _split(below, separator)
            heads_data = 0 <= len(values) - len(cells) <= 1 and any(map(_is_value, values[:50]))
            score = (len(named) + 2 * heads_data, heads_data, len(words))
            if score > best_score and (named or 2 * len(words) > len(cells)):
                best, best_score = (at, separator), score
    if best is None:
        raise InputError(
            f"none of the first {min(len(head), MAX_PREAMBLE):,} lines is a header; add a line "
            "that names the columns"
        )
    return best


def _is_value(cell: str) -> bool:
    cell = cell.strip()[:100]
    return is_missing(cell) or is_number(cell) or bool(_DATE.match(cell) or _CLOCK.match(cell))


def _split_stamp(names: list[str], cells: list[str]) -> int | None:
    """The column whose one name covers two cells: date and time, or GPS week and second."""
    for i, name in enumerate(names):
        if _DATE.fullmatch(cells[i].strip()) and _CLOCK.match(cells[i + 1].strip()):
            return i
        if name.strip() == "GPST" and cells[i].strip().isdecimal():
            return i
    return None


def _joined_stamp(first: str, second: str) -> str:
    whole, mark, fraction = second.strip().partition(".")
    if first.strip().isdecimal() and whole.isdecimal() and len(first + whole) < 20:
        return f"{int(first) * _SECONDS_IN_WEEK + int(whole)}{mark}{fraction}"
    return f"{first.strip()} {second.strip()}"
