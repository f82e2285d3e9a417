"""Rows with more cells than the header has names.

The surplus is left out where it must be at the row's end. It is an error where a separator inside
a cell, or a name that the header lacks at its start, may have moved the columns.
"""

import re
from itertools import pairwise

import numpy as np
import pyarrow.compute as pc

from ... import arrow
from ...blocks import Whole
from ..numerals import is_missing, is_number
from .splitting import BLANKS, TextRows

_SAMPLE_ROWS = 50
_SPLIT_THOUSANDS = re.compile(r"-?[1-9]\d{0,2}\n\d{3}(\.\d*)?")  # two cells, joined by a line end


def unnamed_columns(rows: TextRows, named: int, separator: str) -> int:
    """How many columns past the header's last every row has. The last row may be cut short."""
    widths = rows.widths[: max(len(rows.widths) - 1, 1)]
    if widths[0] <= named or (widths != widths[0]).any():
        return 0
    sample = [[cell.strip() for cell in rows.row(i)] for i in range(min(len(widths), _SAMPLE_ROWS))]
    columns = list(zip(*sample, strict=True))
    if _may_be_split_numbers(columns, separator) or _may_have_row_numbers(columns):
        return 0
    has_words = any(map(_is_word, sample[0][: named - 1]))
    return 0 if separator == BLANKS and has_words else int(widths[0]) - named


def widths_without_remarks(rows: TextRows, named: int, last_is_used: bool) -> Whole:
    """Past the header's last name, empty cells do not count, and nor does a remark."""
    if not (rows.widths > named).any():
        return rows.widths
    is_filled = arrow.lengths(pc.ascii_trim_whitespace(rows.cells)) > 0
    filled_before = np.append(0, np.cumsum(is_filled))
    widths = np.minimum(rows.widths, named)
    overflows = filled_before[rows.starts + rows.widths] > filled_before[rows.starts + widths]
    for row in np.flatnonzero(overflows).tolist():
        last, following, *_ = rows.row(row)[named - 1 :]
        # If the columns have moved, a number stands under the name of the remarks.
        is_remark = _is_word(following) and (last_is_used or _is_word(last))
        if not is_remark:
            widths[row] = rows.widths[row]
    return widths


def _is_word(cell: str) -> bool:
    return not (is_missing(cell) or is_number(cell))


def _may_be_split_numbers(columns: list[tuple[str, ...]], separator: str) -> bool:
    """As 1,5 and 1,234.5 are by commas, and 1 234 by blanks."""
    if separator not in (",", BLANKS):
        return False
    numbers = [cell for column in columns for cell in column if is_number(cell)]
    may_have_decimal_commas = separator == "," and not any("." in cell for cell in numbers)
    for left, right in pairwise(columns):
        pairs = [f"{one}\n{other}" for one, other in zip(left, right, strict=True)]
        if all(map(_SPLIT_THOUSANDS.fullmatch, pairs)):
            return True
        if may_have_decimal_commas and all(cell.isdecimal() for cell in right):
            return True
    return False


def _may_have_row_numbers(columns: list[tuple[str, ...]]) -> bool:
    """R writes them under no name. They could be the time, unless the next column could be too."""
    first, second, *_ = columns
    if list(first) != [str(number) for number in range(1, len(first) + 1)]:
        return False
    try:
        return bool((np.diff([float(cell.replace(",", ".")) for cell in second]) > 0).all())
    except ValueError:
        return True
