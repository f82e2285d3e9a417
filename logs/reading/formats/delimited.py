"""From the lines of a text log to columns of cells."""

import re
from collections.abc import Iterator
from itertools import chain, pairwise

import pyarrow.compute as pc

from ....gains_store.errors import InputError
from ... import arrow
from ..moments import WEEK_AND_SECOND
from ..names import readable
from ..numerals import decimal_mark
from ..roles import Wanted
from ..source import MAX_COLUMNS, Cells, Column, Source
from .header import DATE, TIME_OF_DAY, Header, find_header
from .splitting import BLANKS, TextRows, split_chunks
from .surplus import unnamed_columns, widths_without_remarks

_MARK_SAMPLE = 1000  # The file's first cells are searched for its decimal mark.
_BEGINS_WITH_NUMBER = re.compile(r"\W*\d(?!/)")  # The unit 1/s does not.
_HINTS = {
    ",": "numbers with decimal commas need quotes or another separator",
    BLANKS: "with blanks as the separator, no cell may be empty or hold a blank",
}


def delimited(first: str, rest: Iterator[str], wanted: Wanted) -> Source:
    """`first` and the `rest` are chunks of whole lines."""
    header = find_header(first, wanted)
    if len(header.names) > MAX_COLUMNS:
        raise InputError(f"line {header.lines} has more columns than the limit of {MAX_COLUMNS:,}")
    blocks = _blocks_under(header, first, rest)
    first_block = next(blocks, None)
    if first_block is None:
        raise InputError("the log has a header, but no rows")

    units = {}
    if _begins_with_units(first_block):
        units = {i: readable(cell).strip(" []()") for i, cell in enumerate(first_block.row(0))}
        first_block = first_block.without_first_row()
    sample = first_block.cells.slice(int(first_block.starts[0]), _MARK_SAMPLE)
    body = _Body(header, first_block, blocks)
    return Source(
        header.names,
        body.blocks,
        word="line",
        units=units,
        separator=header.separator,
        unused_mark=lambda: decimal_mark(arrow.listed(sample)),
        misfit=body.misfit,
    )


def _blocks_under(header: Header, first: str, rest: Iterator[str]) -> Iterator[TextRows]:
    pieces = first.split("\n", header.lines)
    header_line = pieces[header.lines - 1].strip() if any(header.names) else None
    under_header = pieces[header.lines :]  # Nothing is, if the header's line has no end.
    return split_chunks(chain(under_header, rest), header.lines, header.separator, header_line)


def _begins_with_units(rows: TextRows) -> bool:
    return len(rows.places) > 1 and not any(map(_BEGINS_WITH_NUMBER.match, rows.row(0)))


class _Body:
    """The rows under a header, as the columns that it names. They can be read once."""

    def __init__(self, header: Header, first_block: TextRows, rest: Iterator[TextRows]) -> None:
        self._header = header
        self._width = len(header.names)
        self._first_block = first_block
        self._rest = rest
        self._double_column: int | None = None  # whose one name covers two cells
        if any(header.names) and first_block.widths[0] == self._width + 1:
            self._double_column = _two_cell_stamp(first_block.row(0))
        self._unnamed = 0  # columns past the header's last
        if any(header.names) and self._double_column is None:
            self._unnamed = unnamed_columns(first_block, self._width, header.separator)

    def blocks(self, used: list[int], _: list[int]) -> Iterator[Cells]:
        extra_cells = 0 if self._double_column is None else 1
        last_is_used = self._width - 1 in used
        rows: TextRows | None = self._first_block
        while rows is not None:
            following = next(self._rest, None)
            widths = rows.widths
            if not self._unnamed:
                widths = widths_without_remarks(rows, self._width + extra_cells, last_is_used)
            columns = [self._column(rows, index) for index in used]
            yield Cells(rows.places, columns, widths - extra_cells, last=following is None)
            rows = following

    def misfit(self, cells: int) -> str | None:
        if not any(self._header.names) or cells in (self._width, self._width + self._unnamed):
            return None
        separator = self._header.separator
        # A row may leave out its last cells. Between blanks, nothing shows which it has left out.
        if cells < self._width + self._unnamed and separator != BLANKS:
            return None
        hint = _HINTS.get(separator, "is a separator inside a cell?")
        return f"has {cells} cells, but the header has {self._width}; {hint}"

    def _column(self, rows: TextRows, index: int) -> Column:
        if self._double_column is None or index < self._double_column:
            return rows.column(index)
        if index > self._double_column:
            return rows.column(index + 1)
        first = pc.ascii_trim_whitespace(rows.column(index))
        second = pc.ascii_trim_whitespace(rows.column(index + 1))
        return pc.binary_join_element_wise(first, second, arrow.text(" "))


def _two_cell_stamp(row: list[str]) -> int | None:
    """Where a row has a date and a time, or begins with a GPS week and second."""
    cells = [cell.strip() for cell in row]
    for index, (first, second) in enumerate(pairwise(cells)):
        if DATE.fullmatch(first) and TIME_OF_DAY.match(second):
            return index
    return 0 if re.fullmatch(WEEK_AND_SECOND, " ".join(cells[:2])) else None
