"""Numbers as text in any locale, and the ways to write that one is missing."""

import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pyarrow.compute as pc
from numpy.typing import NDArray

from ...gains_store.errors import InputError, shown
from ...gains_store.riccati import Bools, Floats
from ...node.estimator.precision import HUGE
from .. import arrow
from ..arrow import Texts
from ..blocks import Whole
from .names import readable
from .source import Column, RowError

MAX_NUMBER_LENGTH = 400  # characters; the largest double has 309 digits
_WHOLE_SAMPLE = 50  # A block's first cells show whether to try it as whole numbers.

UNSTORED_FORMULA = "=?"  # stands for a spreadsheet's formula that has no value
TRUTH_VALUES = {"true": "1", "false": "0"}

_MISSING = re.compile(
    r"|[-\u2013\u2014?.]+|n\.?/?a\.?|<na>|nat|null|none|nil|missing|\\n|\[\]"
    r"|#(n/a( n/a)?|na|nv|num!|value!|div/0!)|[-+]?(nan(\(\w*\))?|inf(inity)?|1[.,]#\w+)",
    re.IGNORECASE,
)
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", re.IGNORECASE)
# Typographic minus signs, spaces and apostrophes, and the full-width forms of East Asian keyboards.
_FULL_WIDTH_OFFSET = 0xFEE0
_TO_ASCII = str.maketrans("\u2212\u2013\u00a0\u2009\u202f\u2019", "--   '")
_TO_ASCII |= {ord(sign) + _FULL_WIDTH_OFFSET: ord(sign) for sign in "+,-./0123456789"}
_THOUSANDS_GAP = re.compile(r"(?<=\d)[ '](?=\d{3}(?!\d))")  # as in 1 000 and 1'000
_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])[dD](?=[-+]?\d)")  # as in 1.0D+00
_THOUSANDS_SEPARATORS = {".": ",", ",": "."}  # by the decimal mark
_IN_THOUSANDS = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{separator}\d{{3}})+(\{mark}\d*)?")
    for mark, separator in _THOUSANDS_SEPARATORS.items()
}


class WholeNumbers(NamedTuple):
    """A column of integers, which have no NaN to stand for an empty cell."""

    values: Whole
    given: Bools


def is_missing(cell: str) -> bool:
    return _MISSING.fullmatch(cell.strip()) is not None


def is_number(cell: str) -> bool:
    return len(cell) < MAX_NUMBER_LENGTH and bool(_NUMBER.fullmatch(cell) or digits_by_mark(cell))


def digits_by_mark(cell: str) -> dict[str, str]:
    """The number that a cell is, in Python's spelling, under each decimal mark that fits it."""
    text = readable(cell).translate(_TO_ASCII).strip().lstrip("'")
    text = _THOUSANDS_GAP.sub("", text)
    text = _FORTRAN_EXPONENT.sub("e", text)
    by_mark = {}
    for mark, separator in _THOUSANDS_SEPARATORS.items():
        if separator in text and not _IN_THOUSANDS[mark].fullmatch(text):
            continue
        digits = text.replace(separator, "").replace(mark, ".")
        if _NUMBER.fullmatch(digits):
            by_mark[mark] = digits
    return by_mark


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The mark that the first telling cell shows. 0,5 tells; 1,234 does not."""
    for cell in cells:
        if len(cell) < MAX_NUMBER_LENGTH:
            marks = list(digits_by_mark(cell))
            if len(marks) == 1:
                return marks[0]
    return None


def each_distinct(column: Texts, read: Callable[[str], Any], dtype: Any) -> NDArray[Any]:
    """The value of each cell, with `read` called only once for each different text."""
    distinct = arrow.distinct(column)
    values = np.empty(len(distinct.texts), dtype)
    for code, cell in enumerate(distinct.texts):
        try:
            values[code] = read(cell)
        except InputError as error:
            first_row = int((distinct.codes == code).argmax())
            raise RowError(str(error), first_row) from None
    return values[distinct.codes]


class NumberReader:
    """Reads one column, which must keep to one decimal mark.

    That is the user's, or else the one that `marks` settles, or else that of the first later cell
    to show one.
    """

    def __init__(self, name: str, user_mark: str | None) -> None:
        self._name = readable(name)
        self._mark = user_mark
        self._hint: str | None = None

    def settle(self, mark: str | None, hint: str | None) -> None:
        """`hint` is the mark for a cell such as 1,234, if that comes before any that tells."""
        self._mark = mark
        self._hint = hint

    def floats(self, column: Column) -> Floats:
        """With NaN for what is missing, or absurdly large."""
        if not isinstance(column, np.ndarray):
            values = self._parsed(pc.ascii_trim_whitespace(column))
        elif column.dtype.kind in "mM":
            raise RowError(f"the column {self._name!r} holds times, not numbers")
        else:
            values = column.astype(np.float64)
        return np.where(np.abs(values) <= HUGE, values, np.nan)

    def whole(self, column: Column) -> WholeNumbers | None:
        """The column with no digit lost, if all of it is written as whole numbers."""
        if isinstance(column, np.ndarray):
            kind = column.dtype.kind
            fits_int64 = kind == "i" or (kind == "u" and column.max() < 2**63)
            if not fits_int64:
                return None
            return WholeNumbers(column.astype(np.int64), np.ones(len(column), np.bool_))
        column = pc.ascii_trim_whitespace(column)
        if arrow.matching(column.slice(0, _WHOLE_SAMPLE), r"^-?\d*$").all():
            values = np.zeros(len(column), np.int64)
            given = arrow.lengths(column) > 0
            with suppress(ValueError):
                values[given] = arrow.to_numpy(arrow.only(column, given), np.int64)
                return WholeNumbers(values, given)
        return None

    def digits(self, cell: str) -> str | None:
        """The cell in Python's spelling, with every digit kept, or None if it is missing."""
        if cell.isdecimal():
            return cell
        if not cell or is_missing(cell):
            return None
        if len(cell) >= MAX_NUMBER_LENGTH:
            raise self._error(cell, "is not a number")
        if self._mark == "." and _NUMBER.fullmatch(cell):
            return cell

        by_mark = digits_by_mark(cell)
        if not by_mark:
            return self._truth_value(cell)
        if self._mark is None:
            self._mark = self._mark_shown_by(cell, by_mark)
        mark = self._mark or "."
        if mark not in by_mark:
            raise self._error(cell, f"does not use the log's decimal mark, {self._mark!r}")
        return by_mark[mark]

    def _truth_value(self, cell: str) -> str:
        if cell == UNSTORED_FORMULA:
            raise InputError(
                f"column {self._name!r} has a formula with no stored value; open the workbook in "
                "a spreadsheet program and save it, so that its formulas are worked out"
            )
        if cell.lower() not in TRUTH_VALUES:
            raise self._error(cell, "is not a number")
        return TRUTH_VALUES[cell.lower()]

    def _mark_shown_by(self, cell: str, by_mark: dict[str, str]) -> str | None:
        """Where nothing else tells, 1.234 has a decimal point, and 1,234 is refused."""
        is_ambiguous = len(set(by_mark.values())) > 1
        if is_ambiguous and "," in cell:
            if self._hint:
                return self._hint
            raise self._error(
                cell,
                "may have a decimal comma or a thousands separator; say which with "
                "--decimal , or --decimal .",
            )
        if len(by_mark) == 1 or "." in cell:
            return next(iter(by_mark))
        return None

    def _error(self, cell: str, fault: str) -> InputError:
        return InputError(f"{shown(cell)} in column {self._name!r} {fault}")

    def _parsed(self, column: Texts) -> Floats:
        """Arrow reads the plain cells, and Python, which is much slower, the rest."""
        values = np.full(len(column), np.nan)
        filled = arrow.lengths(column) > 0
        if self._mark == "." or (self._mark is None and not arrow.matching(column, "[.,]").any()):
            with suppress(ValueError):
                values[filled] = arrow.to_numpy(arrow.only(column, filled), np.float64)
                return values

        fraction = f"([{self._mark}]\\d+)?" if self._mark else ""
        simple = arrow.matching(column, rf"^-?\d+{fraction}([eE][-+]?\d{{1,3}})?$")
        with_points = pc.replace_substring(arrow.only(column, simple), ",", ".")
        values[simple] = arrow.to_numpy(with_points, np.float64)

        others = filled & ~simple
        try:
            values[others] = each_distinct(arrow.only(column, others), self._float, np.float64)
        except RowError as error:
            row_in_block = int(np.flatnonzero(others)[error.row])
            raise RowError(str(error), row_in_block) from None
        return values

    def _float(self, cell: str) -> float:
        digits = self.digits(cell)
        return np.nan if digits is None else float(digits)
