"""The values in a log's cells: numbers in any locale, missing values and mode names."""

import re
from collections.abc import Iterable
from functools import lru_cache

from ...gains_store.errors import InputError, shown, unknown
from ...gains_store.model import Model
from ...node.estimator.precision import HUGE
from .columns import folded, plain
from .text import readings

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


class Numbers:
    """Reads one column, which must keep to one decimal mark."""

    def __init__(self, name: str, mark: str | None) -> None:
        self._name, self._mark = readings(name)[0], mark

    def __call__(self, cell: str) -> float | None:
        try:
            value = float(cell) if self._mark == "." and "_" not in cell else None
        except ValueError:
            value = None
        if value is None and (digits := self.digits(cell)) is not None:
            value = float(digits)
        return value if value is not None and -HUGE <= value <= HUGE else None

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


class Modes:
    """Reads the mode of a row: from its cell, or else from which outputs it has."""

    def __init__(self, model: Model, has_column: bool) -> None:
        self._model, self._has_column = model, has_column
        self.named = lru_cache(1024)(self._named)
        self.implied = lru_cache(1024)(self._implied)

    def _named(self, cell: str) -> str | None:
        modes = self._model.modes
        texts = [plain(text) for text in readings(cell)]
        for digits in _readings(cell[:400]).values():
            if float(digits).is_integer():  # a spreadsheet or pandas writes mode 4 as 4.0
                texts.append(str(int(float(digits))))
                break
        for same in (plain, folded):
            for text in filter(None, texts):
                if len(hits := [mode for mode in modes if same(mode) == same(text)]) == 1:
                    return hits[0]
        if is_missing(cell):
            return None
        raise unknown("mode", texts[0], modes)

    def _implied(self, present: tuple[bool, ...]) -> str | None:
        """The one mode that measures these outputs and the fewest others, or None to hold."""
        fitting = self._model.modes_implied(present)
        if len(fitting) == 1:
            return fitting[0]
        if self._has_column or not any(present):
            return None
        fits = f"fit each of the modes {', '.join(fitting)}" if fitting else "fit no mode"
        raise InputError(
            f"the log has no mode column, and the outputs of this row {fits}; "
            "name the column with --column mode=NAME"
        )
