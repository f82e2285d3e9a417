"""Splitting the lines of a text log into rows of cells."""

import csv
import re
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ....gains_store.errors import InputError, size_text
from ....gains_store.riccati import Bools
from ... import arrow
from ...arrow import Texts
from ...blocks import Whole

MAX_LINE = 2**20  # characters
BLANKS = " "  # As a separator, it stands for any run of white space.
COMMENT = re.compile(r"\s*(%|//|#(?!N/A|NV|NUM!|VALUE!|DIV/0!))")  # but not a spreadsheet's error

_WORD = re.compile(r'"([^"]*)"|(\S+)')
_EMPTY = r"^[-=+|:\s]*$|^[\s,;|\"]*$"  # or a line drawn under a header


class TextRows(NamedTuple):
    """A block of rows, which may differ in their number of cells."""

    places: Whole  # the line on which each begins
    cells: Texts  # of all the rows, one after the other
    starts: Whole  # where each row begins among the cells
    widths: Whole

    def column(self, index: int) -> Texts:
        """With an empty cell for each row that is too short."""
        has_cell = self.widths > index
        if has_cell.all():
            return self.cells.take(arrow.from_numpy(self.starts + index))
        with_empty_cell = pa.concat_arrays([self.cells, arrow.texts([""])])
        chosen = np.where(has_cell, self.starts + index, len(self.cells))
        return with_empty_cell.take(arrow.from_numpy(chosen))

    def row(self, index: int) -> list[str]:
        return arrow.listed(self.cells.slice(int(self.starts[index]), int(self.widths[index])))

    def without_first_row(self) -> "TextRows":
        return TextRows(self.places[1:], self.cells, self.starts[1:], self.widths[1:])


def split(line: str, separator: str) -> list[str]:
    """The cells of a single line."""
    if separator == BLANKS:
        return [quoted or word for quoted, word in _WORD.findall(line)]
    if '"' not in line:
        return line.split(separator)
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return []


def long_line_error(number: int) -> InputError:
    return InputError(f"line {number} is longer than the limit of {size_text(MAX_LINE)}")


def split_chunks(
    chunks: Iterable[str], lines_before: int, separator: str, header: str | None
) -> Iterator[TextRows]:
    """The rows with something in them, less comments and repeats of the header's line."""
    for chunk in filter(None, chunks):
        lines = pc.split_pattern(arrow.texts([chunk.removesuffix("\n")]), "\n").values
        places = np.arange(lines_before + 1, lines_before + 1 + len(lines))
        lines_before += len(lines)
        too_long = arrow.lengths(lines) > MAX_LINE
        if too_long.any():
            raise long_line_error(places[too_long][0])

        is_data = _is_data(lines, header)
        data_lines = arrow.only(lines, is_data)
        if '"' not in chunk:
            rows = _split_unquoted(data_lines, places[is_data], separator)
        elif _is_simply_quoted(data_lines, separator):
            unquoted = pc.replace_substring(data_lines, '"', "")
            rows = _split_unquoted(unquoted, places[is_data], separator)
        else:
            rows = _split_quoted(arrow.listed(lines), places, is_data, separator)
        if len(rows.places):
            yield rows


def _is_data(lines: Texts, header: str | None) -> Bools:
    """Most lines begin with a digit, and need no second look unless the header does so too."""
    if header is not None and header[:1].isdigit():
        doubtful = np.ones(len(lines), np.bool_)
    else:
        doubtful = ~arrow.begin_with_digit(lines)
    trimmed = pc.ascii_trim_whitespace(arrow.only(lines, doubtful))
    dropped = arrow.matching(trimmed, _EMPTY) | _is_comment(trimmed)
    if header is not None:
        dropped |= arrow.to_numpy(pc.equal(trimmed, arrow.text(header)), bool)
    is_data = ~doubtful
    is_data[doubtful] = ~dropped
    return is_data


def _is_comment(lines: Texts) -> Bools:
    """Arrow's patterns cannot look ahead, so Python checks the few lines that may be comments."""
    has_sign = arrow.matching(lines, "^(%|//|#)")
    signed_lines = arrow.listed(arrow.only(lines, has_sign))
    is_comment = np.zeros(len(lines), np.bool_)
    is_comment[has_sign] = [COMMENT.match(line) is not None for line in signed_lines]
    return is_comment


def _is_simply_quoted(lines: Texts, separator: str) -> bool:
    """Whether the quotes can just be dropped."""
    if separator == BLANKS:
        return False
    content = f'[^"{separator}]*'
    cell = f'( *"{content}"|{content})'
    return bool(arrow.matching(lines, f"^{cell}([{separator}]{cell})*$").all())


def _split_unquoted(lines: Texts, places: Whole, separator: str) -> TextRows:
    if separator == BLANKS:
        rows = pc.ascii_split_whitespace(pc.ascii_trim_whitespace(lines))
    else:
        rows = pc.split_pattern(lines, separator)
    bounds = arrow.to_numpy(rows.offsets, np.int64)
    return TextRows(places, rows.values, starts=bounds[:-1], widths=np.diff(bounds))


def _split_quoted(lines: list[str], places: Whole, is_data: Bools, separator: str) -> TextRows:
    """A line at a time, since a quoted cell may go on over the next."""
    rows = []
    row_places = []
    remaining = zip(places.tolist(), is_data.tolist(), lines, strict=True)
    for place, begins_row, line in remaining:
        if not begins_row:
            continue
        if '"' not in line or separator == BLANKS:
            cells = split(line, separator)
        else:
            # The lines that this row takes up are gone from the outer loop too.
            later_lines = (f"{later}\n" for _, _, later in remaining)
            cells = _read_row(chain([f"{line}\n"], later_lines), separator)
            if not cells:
                raise InputError(f"line {place} opens a quote that is never closed")
        rows.append(cells)
        row_places.append(place)
    widths = np.array(list(map(len, rows)), np.int64)
    all_cells = arrow.texts(list(chain.from_iterable(rows)))
    return TextRows(np.array(row_places), all_cells, starts=widths.cumsum() - widths, widths=widths)


def _read_row(lines: Iterator[str], separator: str) -> list[str]:
    """The first row of these lines, or no cells if a quote in it is never closed."""
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    try:
        cells = next(reader)
    except csv.Error:
        return []
    if reader.line_num > 1:
        # A whole row ends outside its cells, so they hold one line end less than it has lines.
        line_ends_in_cells = sum(cell.count("\n") for cell in cells)
        if line_ends_in_cells >= reader.line_num:
            return []
    return cells
