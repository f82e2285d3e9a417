"""Finding a text log's header and separator, whatever stands above them."""

import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from ....gains_store.errors import InputError
from ..names import folded, plain, position, readings, split_unit
from ..numerals import TRUTH_VALUES, is_missing, is_number
from ..roles import Wanted
from ..source import MAX_COLUMNS
from .splitting import BLANKS, COMMENT, split

MAX_PREAMBLE = 1000  # lines above the header
DATE = re.compile(r"\d+[-/.]\w+[-/.]\d+")
TIME_OF_DAY = re.compile(r"\d+:\d\d")

_SEPARATORS = ("\t", ";", ",", "|", BLANKS)  # Of two that do equally well, the first is taken.
_MAX_HEAD = MAX_PREAMBLE + 5  # lines, so that the latest header still has rows under it
_STRETCH_OF_DATA = 30  # After so many lines in a row that begin with a number, no header is sought.
_POINTS_FOR_FIT = 2  # Data that fits under a line counts as much as two of the model's names in it.

# Only so much is looked at, so that a huge line costs little.
_MAX_NAME_LENGTH = 300
_MAX_VALUE_LENGTH = 100
_MAX_CELLS_FOR_FIT = 50


class Header(NamedTuple):
    """How a text log begins."""

    lines: int  # above the first row
    separator: str
    names: list[str]  # all empty, if the log has no header


class _Score(NamedTuple):
    """How much a line looks like the header. Scores compare field by field."""

    points: int  # for the model's names in it, and for the fit
    fits: bool  # a row of data with about as many cells stands under it
    words: int  # its cells that are not values


_NO_SCORE = _Score(points=0, fits=False, words=0)


class _Candidate(NamedTuple):
    """One line, split by one separator."""

    header: Header
    score: _Score


def find_header(start: str, wanted: Wanted) -> Header:
    """Where the user gives columns by number, the log need not have a header."""
    head = _head(start)
    best = _best_candidate(head, wanted)
    positions = [position(names[0]) for names in wanted.values()]
    numbered = [column for column in positions if column is not None]
    headless = _first_row(head, max(numbered)) if numbered else None

    if headless is None:
        if best is None:
            raise InputError(
                f"none of the first {min(len(head), MAX_PREAMBLE):,} lines is a header; add a line "
                "that names the columns, or give their numbers, as in --column 't=#1'"
            )
        return best.header
    if best is None or not best.score.fits or best.header.lines > headless.lines:
        return headless
    # Words that name nothing, and do not stand one over each column, are a comment.
    names_a_role = best.score.points > _POINTS_FOR_FIT
    is_comment = COMMENT.match(head[best.header.lines - 1]) and not names_a_role
    if is_comment and len(best.header.names) != len(headless.names):
        return headless
    return best.header


def _head(start: str) -> list[str]:
    """The lines among which the header is sought: up to a good stretch of data."""
    head = []
    data_lines = 0
    for line in start.split("\n", _MAX_HEAD)[:_MAX_HEAD]:
        head.append(line)
        begins_with_number = re.match(r'[\s"]*[-+]?\d', line)
        data_lines = data_lines + 1 if begins_with_number else 0
        if data_lines >= _STRETCH_OF_DATA:
            break
    if not "".join(head).strip():
        raise InputError("the log is empty")
    return head


def _best_candidate(head: list[str], wanted: Wanted) -> _Candidate | None:
    """The first line that looks most like this model's header."""
    candidates = _candidates(head, wanted)
    best = max(candidates, key=lambda candidate: candidate.score, default=None)
    if best is None:
        return None
    # Mere words are a title, if the log has rows and they do not fit under them.
    if best.score.points == 0 and _first_row(head, column=0) is not None:
        return None
    return best


def _candidates(head: list[str], wanted: Wanted) -> Iterator[_Candidate]:
    roles = {folded(name): role for role, names in wanted.items() for name in names}
    data_lines = [index for index, line in enumerate(head) if _may_be_data(line)]
    for index, line in enumerate(head):
        row_below = next((head[later] for later in data_lines if later > index), "")
        for separator in _SEPARATORS:
            cells = _header_cells(line, separator)
            if cells is None:
                continue
            score = _score(cells, row_below, separator, roles)
            if score > _NO_SCORE:
                yield _Candidate(Header(index + 1, separator, cells), score)


def _may_be_data(line: str) -> bool:
    return re.search(r"\d", line) is not None and not COMMENT.match(line)


def _header_cells(line: str, separator: str) -> list[str] | None:
    """The names that a line would give, or None if it cannot have this separator."""
    if separator not in line and separator != ",":  # A log of one column counts as CSV.
        return None
    first_name_is_hash = separator != BLANKS and line.startswith(f"#{separator}")
    if not first_name_is_hash:
        line = re.sub(r"^ *([%#]+|//) *", "", line)  # A header may be written as a comment.
    cells = split(line, separator)
    if separator != BLANKS:
        return cells

    names: list[str] = []
    for cell in cells:
        if names and cell.startswith(("(", "[")):  # A unit belongs to the name before it.
            names[-1] += f" {cell}"
        else:
            names.append(cell)
    blanks_are_padding = any(name in _SEPARATORS for name in names)  # as in "t | z"
    return None if blanks_are_padding else names


def _score(cells: list[str], row_below: str, separator: str, roles: Mapping[str, str]) -> _Score:
    """`roles` has the role of each wanted name, folded."""
    words = [cell for cell in cells[:MAX_COLUMNS] if not _is_value(cell)]
    roles_named = {roles[name] for word in words for name in _spellings(word) if name in roles}
    is_mostly_words = 2 * len(words) > len(cells)
    if not (roles_named or is_mostly_words):
        return _NO_SCORE
    fits = _fits_under(len(cells), row_below, separator, names_a_role=bool(roles_named))
    points = len(roles_named)
    if fits:
        points += _POINTS_FOR_FIT
    return _Score(points, fits, len(words))


def _spellings(word: str) -> Iterator[str]:
    """Folded, in each code page, with and without its unit."""
    for reading in readings(word[:_MAX_NAME_LENGTH]):
        name = plain(reading)
        yield folded(name)
        yield folded(split_unit(name).name)


def _fits_under(width: int, row: str, separator: str, names_a_role: bool) -> bool:
    """Whether the row has values, and about as many cells as a header of this width."""
    cells = split(row, separator) if row else []
    # Rows may leave out last columns of comments. A header that names a role gets more leeway.
    if separator == BLANKS or len(cells) < 2:
        fewest = width
    elif names_a_role:
        fewest = width - 3
    else:
        fewest = width - 1
    most = width + 1  # One name may cover two cells, such as a date and a time.
    return fewest <= len(cells) <= most and any(map(_is_value, cells[:_MAX_CELLS_FOR_FIT]))


def _first_row(head: list[str], column: int) -> Header | None:
    """For a log without a header: the first line that is mostly numbers, and has this column."""
    for index, line in enumerate(head):
        if COMMENT.match(line):
            continue
        for separator in _SEPARATORS:
            if _is_row(line, separator):
                width = max(len(split(later, separator)) for later in head[index:])
                return Header(index, separator, [""] * width) if width > column else None
    return None


def _is_row(line: str, separator: str) -> bool:
    cells = split(line, separator)
    if len(cells) <= 1 and separator != BLANKS:
        return False
    values = [cell for cell in cells[:MAX_COLUMNS] if cell.strip() and _is_value(cell)]
    return 2 * len(values) > len(cells)


def _is_value(cell: str) -> bool:
    cell = cell.strip()[:_MAX_VALUE_LENGTH]
    if is_number(cell) or is_missing(cell) or cell.lower() in TRUTH_VALUES:
        return True
    return bool(DATE.match(cell) or TIME_OF_DAY.match(cell))
