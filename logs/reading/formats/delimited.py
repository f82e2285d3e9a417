"""From the lines of a text log to columns of cells."""

import csv
import re
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ....gains_store.errors import InputError, size_text
from ....gains_store.riccati import Bools
from ... import arrow
from ...arrow import Texts
from ...blocks import Whole
from ..cells import decimal_mark
from ..names import readings
from ..source import MAX_COLUMNS, Cells, Column, Source
from .header import BLANKS, CLOCK, COMMENT, DATE, find_header, split

MAX_LINE = 2**20  # characters

_EMPTY = r"^[-=+|:\s]*$|^[\s,;|\"]*$"  # or a line drawn under a header
_HINTS = {
    ",": "numbers with decimal commas need quotes or another separator",
    BLANKS: "with blanks as the separator, no cell may be empty or hold a blank",
}


class _Rows(NamedTuple):
    places: Whole
    cells: Texts  # of all the rows, one after the other
    starts: Whole
    widths: Whole

    def column(self, i: int) -> Texts:
        if (self.widths > i).all():
            return self.cells.take(arrow.from_numpy(self.starts + i))
        at = np.where(self.widths > i, self.starts + i, len(self.cells))
        return pa.concat_arrays([self.cells, arrow.texts([""])]).take(arrow.from_numpy(at))

    def row(self, at: int) -> list[str]:
        return arrow.listed(self.cells.slice(int(self.starts[at]), int(self.widths[at])))

    def after(self, rows: int) -> "_Rows":
        return _Rows(self.places[rows:], self.cells, self.starts[rows:], self.widths[rows:])


def delimited(first: str, rest: Iterator[str], wanted: Mapping[str, Sequence[str]]) -> Source:
    """`first` and the `rest` are chunks of whole lines."""
    skipped, separator, names = find_header(first, wanted)
    if len(names) > MAX_COLUMNS:
        raise InputError(f"line {skipped} has more columns than the limit of {MAX_COLUMNS:,}")
    *above, body = first.split("\n", skipped) + [""] * (first.count("\n") < skipped)
    header = above[-1].strip() if any(names) else "\n"
    blocks = _blocks(chain([body], rest), skipped, separator, header)
    top, units = next(blocks, None), {}
    if top is None:
        raise InputError("the log has a header, but no rows")
    if len(top.places) > 1 and not any(re.search(r"^\W*\d(?!/)", cell) for cell in top.row(0)):
        units = {i: readings(cell)[0].strip(" []()") for i, cell in enumerate(top.row(0))}
        top = top.after(1)
    width = len(names)
    pair = _split_stamp(top.row(0)) if any(names) and top.widths[0] == width + 1 else None

    def misfit(cells: int) -> str | None:
        if not any(names) or cells == width or (cells < width and separator != BLANKS):
            return None
        hint = _HINTS.get(separator, "is a separator inside a cell?")
        return f"has {cells} cells, but the header has {width}; {hint}"

    def column(rows: _Rows, i: int) -> Column:
        if pair is None or i != pair:
            return rows.column(i + (pair is not None and i > pair))
        both = (pc.ascii_trim_whitespace(rows.column(at)) for at in (i, i + 1))
        return pc.binary_join_element_wise(*both, arrow.text(" "))

    def cells(used: list[int], _: list[int]) -> Iterator[Cells]:
        rows: _Rows | None = top
        while rows is not None:
            following, extra = next(blocks, None), pair is not None
            widths = _used_widths(rows, width + extra) - extra
            yield Cells(rows.places, [column(rows, i) for i in used], widths, following is None)
            rows = following

    sample = arrow.listed(top.cells.slice(int(top.starts[0]), 1000))
    return Source(names, cells, "line", units=units, decimal=decimal_mark(sample), misfit=misfit)


def _used_widths(rows: _Rows, width: int) -> Whole:
    """Empty cells past the header's last do not count."""
    if not (rows.widths > width).any():
        return rows.widths
    filled = np.append(0, np.cumsum(arrow.lengths(pc.ascii_trim_whitespace(rows.cells)) > 0))
    kept = np.minimum(rows.widths, width)
    return np.where(
        filled[rows.starts + rows.widths] > filled[rows.starts + kept], rows.widths, kept
    )


def _split_stamp(cells: list[str]) -> int | None:
    """The column whose one name covers two cells: date and time, or GPS week and second."""
    for i, (first, second) in enumerate(pairwise(cells)):
        if DATE.fullmatch(first.strip()) and CLOCK.match(second.strip()):
            return i
    week, second = (cell.strip() for cell in cells[:2])
    return 0 if re.fullmatch(r"[1-3]\d{3} \d{1,6}(\.\d*)?", f"{week} {second}") else None


def _blocks(chunks: Iterator[str], number: int, separator: str, header: str) -> Iterator[_Rows]:
    """The rows with something in them, less comments and repeats of the header."""
    for chunk in filter(None, chunks):
        lines = pc.split_pattern(arrow.texts([chunk.removesuffix("\n")]), "\n").values
        places, number = np.arange(number + 1, number + 1 + len(lines)), number + len(lines)
        if (long := arrow.lengths(lines) > MAX_LINE).any():
            limit = size_text(MAX_LINE)
            raise InputError(f"line {places[long][0]} is longer than the limit of {limit}")
        kept = _data_lines(lines, header)
        if '"' in chunk and not _simply_quoted(arrow.only(lines, kept), separator):
            rows = _quoted(arrow.listed(lines), places, kept, separator)
        else:
            lines = arrow.only(lines, kept)
            lines = pc.replace_substring(lines, '"', "") if '"' in chunk else lines
            if separator == BLANKS:
                lists = pc.ascii_split_whitespace(pc.ascii_trim_whitespace(lines))
            else:
                lists = pc.split_pattern(lines, separator)
            ends = arrow.to_numpy(lists.offsets, np.int64)
            rows = _Rows(places[kept], lists.values, ends[:-1], np.diff(ends))
        if len(rows.places):
            yield rows


def _data_lines(lines: Texts, header: str) -> Bools:
    """Most begin with a digit, and need no second look."""
    kept = arrow.matching(lines, r"^\d") & (not header[:1].isdigit())
    others = pc.ascii_trim_whitespace(arrow.only(lines, ~kept))
    repeats = arrow.to_numpy(pc.equal(others, arrow.text(header)), bool)
    dropped, marked = repeats | arrow.matching(others, _EMPTY), arrow.matching(others, "^(%|//|#)")
    dropped[marked] = [bool(COMMENT.match(c)) for c in arrow.listed(arrow.only(others, marked))]
    dropped |= repeats
    kept[~kept] = ~dropped
    return kept


def _simply_quoted(lines: Texts, separator: str) -> bool:
    """Whether the quotes can just be dropped."""
    cell = f'( *"[^"{separator}]*"|[^"{separator}]*)'
    return (
        separator != BLANKS
        and arrow.matching(lines, f"^{cell}([{separator}]{cell})*$").all().item()
    )


def _quoted(lines: list[str], places: Whole, kept: Bools, separator: str) -> _Rows:
    """A line at a time, since a quoted cell may go on over the next."""
    numbered, rows, starts = iter(zip(places.tolist(), kept.tolist(), lines, strict=True)), [], []
    for place, is_row, line in numbered:
        if not is_row:
            continue
        if '"' not in line or separator == BLANKS:
            cells = split(line, separator)
        else:
            more = (f"{later}\n" for _, _, later in numbered)
            reader = csv.reader(
                chain([f"{line}\n"], more), delimiter=separator, skipinitialspace=True
            )
            try:
                cells = next(reader)
            except csv.Error:
                cells = []
            if not cells or sum(cell.count("\n") for cell in cells) >= reader.line_num > 1:
                raise InputError(f"line {place} opens a quote that is never closed")
        rows.append(cells)
        starts.append(place)
    widths = np.array(list(map(len, rows)), np.int64)
    return _Rows(np.array(starts), arrow.texts([*chain(*rows)]), widths.cumsum() - widths, widths)
