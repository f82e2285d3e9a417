"""The values in a log's cells: numbers in any locale, missing values and mode names."""

import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow.compute as pc
from numpy.typing import NDArray

from ...gains_store.errors import InputError, shown, unknown
from ...gains_store.model import Model
from ...gains_store.riccati import Floats, Indices
from ...node.estimator.precision import HUGE
from .. import arrow
from ..arrow import Texts
from .names import folded, plain, readings
from .source import Column, RowError

_MISSING = re.compile(
    r"|[-\u2013\u2014?.]+|n\.?/?a\.?|<na>|nat|null|none|nil|missing|\\n|\[\]"
    r"|#(n/a( n/a)?|na|nv|num!|value!|div/0!)|[-+]?(nan(\(\w*\))?|inf(inity)?|1[.,]#\w+)",
    re.IGNORECASE,
)
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", re.IGNORECASE)
# Typographic minus signs and spaces, and the full-width forms of East Asian keyboards.
_PLAIN = str.maketrans("\u2212\u2013\u00a0\u2009\u202f\u2019", "--   '")
_PLAIN |= {code: code - 0xFEE0 for code in range(0xFF0B, 0xFF1A)}
_SPACED = re.compile(r"(?<=\d)[ '](?=\d{3}(?!\d))")
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{other}\d{{3}})+(\{mark}\d*)?")
    for mark, other in (".,", ",.")
}


def is_missing(cell: str) -> bool:
    return _MISSING.fullmatch(cell.strip()) is not None


def _readings(cell: str) -> dict[str, str]:
    """The number that a cell is, in Python's spelling, under each decimal mark that fits it."""
    text = readings(cell)[0].translate(_PLAIN).strip().lstrip("'")
    text = re.sub(r"(?<=[\d.])[dD](?=[-+]?\d)", "e", _SPACED.sub("", text))  # Fortran's 1.0D+00
    found = {}
    for mark, other in (".,", ",."):
        digits = text.replace(other, "") if _GROUPED[mark].fullmatch(text) else text
        if other not in digits and _NUMBER.fullmatch(digits := digits.replace(mark, ".")):
            found[mark] = digits
    return found


def is_number(cell: str) -> bool:
    return len(cell) < 400 and bool(_readings(cell))


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The mark that the first telling cell shows. 0,5 tells; 1,234 does not."""
    for cell in cells:
        if len(cell) < 400 and len(found := _readings(cell)) == 1:
            return next(iter(found))
    return None


def each_distinct(column: Texts, read: Callable[[str], Any], dtype: Any) -> NDArray[Any]:
    """Read each text once."""
    cells, which = arrow.distinct(column)
    values = np.empty(len(cells), dtype)
    for i, cell in enumerate(cells):
        try:
            values[i] = read(cell)
        except InputError as error:
            raise RowError(str(error), int((which == i).argmax())) from None
    return values[which]


class Numbers:
    """Reads one column, which must keep to one decimal mark."""

    def __init__(self, name: str, mark: str | None, usual: str | None) -> None:
        """`mark` is the user's, and `usual` the file's, for a column that does not show its own."""
        self._name, self._mark, self._usual, self._begun = readings(name)[0], mark, usual, False

    def floats(self, column: Column) -> Floats:
        """With NaN for what is missing, or absurdly large."""
        if not isinstance(column, np.ndarray):
            values = self._parsed(pc.ascii_trim_whitespace(column))
        elif column.dtype.kind in "mM":
            raise RowError(f"the column {self._name!r} holds times, not numbers")
        else:
            values = column.astype(np.float64)
        return np.where(np.abs(values) <= HUGE, values, np.nan)

    def whole(self, column: Column) -> tuple[NDArray[np.int64], NDArray[np.bool_]] | None:
        """The values and which are given, if all are written as whole numbers. No digit is lost."""
        if isinstance(column, np.ndarray):
            exact = column.dtype.kind == "i" or (column.dtype.kind == "u" and column.max() < 2**63)
            return (column.astype(np.int64), np.ones(len(column), np.bool_)) if exact else None
        column = pc.ascii_trim_whitespace(column)
        values, given = np.zeros(len(column), np.int64), arrow.lengths(column) > 0
        if arrow.matching(column.slice(0, 50), r"^-?\d*$").all():
            with suppress(ValueError):
                values[given] = arrow.to_numpy(arrow.only(column, given), np.int64)
                return values, given
        return None

    def _parsed(self, column: Texts) -> Floats:
        """Arrow reads the plain cells, and Python the rest."""
        if not self._begun:
            sample = arrow.listed(column.slice(0, 2000))
            shown_here = (
                None if self._mark else decimal_mark(c for c in sample if not c.isdecimal())
            )
            self._mark, self._begun = self._mark or shown_here or self._usual, True
        values, rest = np.full(len(column), np.nan), arrow.lengths(column) > 0
        if self._mark == ".":
            with suppress(ValueError):
                values[rest] = arrow.to_numpy(arrow.only(column, rest), np.float64)
                return values
        fraction = f"([{self._mark}]\\d+)?" if self._mark else ""
        simple = arrow.matching(column, rf"^-?\d+{fraction}([eE][-+]?\d{{1,3}})?$")
        digits = pc.replace_substring(arrow.only(column, simple), ",", ".")
        values[simple], rest = arrow.to_numpy(digits, np.float64), rest & ~simple
        try:
            values[rest] = each_distinct(arrow.only(column, rest), self._float, np.float64)
        except RowError as error:
            raise RowError(str(error), int(np.flatnonzero(rest)[error.row])) from None
        return values

    def _float(self, cell: str) -> float:
        return float(self.digits(cell) or "nan")

    def digits(self, cell: str) -> str | None:
        """The cell in Python's spelling, with every digit kept, or None if it is missing."""
        if cell.isdecimal():
            return cell
        if not cell or is_missing(cell):
            return None
        if self._mark == "." and _NUMBER.fullmatch(cell[:400]) and len(cell) < 400:
            return cell
        found = _readings(cell) if len(cell) < 400 else {}
        where = f"{shown(cell)} in column {self._name!r}"
        if not found:
            raise InputError(f"{where} is not a number")
        if self._mark is None and len(set(found.values())) > 1 and "," in cell:
            raise InputError(
                f"{where} may have a decimal comma or a thousands separator; say which with "
                "--decimal , or --decimal ."
            )
        if self._mark is None and (len(found) == 1 or "." in cell):
            self._mark = next(iter(found))
        if (self._mark or ".") not in found:
            raise InputError(f"{where} does not use the log's decimal mark, {self._mark!r}")
        return found[self._mark or "."]


def as_texts(column: Column) -> Texts:
    if not isinstance(column, np.ndarray):
        return column
    values, which = np.unique(column, return_inverse=True)
    return arrow.texts(list(map(str, values.tolist()))).take(arrow.from_numpy(which))


def equals(column: Column, wanted: object) -> NDArray[np.bool_]:
    """As text, or as numbers. ROS 1 may write a frame with a leading slash."""
    text = plain(str(wanted)).lstrip("/")
    numbers = {Decimal(digits) for digits in _readings(text[:400]).values()}

    def same(cell: str) -> bool:
        if any(plain(reading).lstrip("/") == text for reading in readings(cell)):
            return True
        return bool(numbers and numbers & set(map(Decimal, _readings(cell[:400]).values())))

    return each_distinct(as_texts(column), same, np.bool_)


def modes(model: Model, column: Column) -> Indices:
    """With -1 for a cell that is empty."""

    def index(cell: str) -> int:
        texts = [plain(text) for text in readings(cell)]
        for digits in _readings(cell[:400]).values():
            if float(digits).is_integer():  # a spreadsheet or pandas writes mode 4 as 4.0
                texts.append(str(int(float(digits))))
                break
        for same in (plain, folded):
            for text in filter(None, texts):
                if len(hits := [mode for mode in model.modes if same(mode) == same(text)]) == 1:
                    return model.mode_index(hits[0])
        if is_missing(cell):
            return -1
        error = unknown("mode", texts[0], model.modes)
        raise InputError(f"{error} (--column mode=- ignores the column)")

    return each_distinct(as_texts(column), index, np.int32)
