"""Stamps that are numbers, with every digit that matters kept."""

from decimal import Decimal
from fractions import Fraction
from math import floor
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc

from ...gains_store.riccati import Floats
from .. import arrow
from ..arrow import Texts
from .moments import WEEK_AND_SECOND
from .numerals import NumberReader, WholeNumbers
from .source import Column, RowError
from .spacing import typical_step
from .units import WEEK

_ABSURD = 1e25  # Even in nanoseconds, this is over 300 million years.
_EXACT_IN_DOUBLE = 2**53  # Larger whole numbers lose digits.
# Stamps are read digit by digit where a double would blur them by more than this share of a step.
_MAX_BLUR = 1e-3
_BLUR_SAMPLE = 100  # stamps, from which that step is taken


class Times(NamedTuple):
    """A block's stamps in two forms, with NaN where one is missing."""

    stamped: Floats  # as they stand
    elapsed: Floats  # since the source's first, which keeps more digits


class CountReader:
    """Reads a column of numbers, of spans of time, or of GPS weeks and seconds."""

    def __init__(self, numbers: NumberReader) -> None:
        self._numbers = numbers
        self.first: Fraction | None = None  # in the column's own unit
        # What the latest block has shown.
        self.own_unit: str | None = None  # where the form of the cells leaves no doubt
        self.has_weeks = False
        self.is_written_whole = False

    def read(self, column: Column) -> Times:
        """In the column's own unit."""
        if not isinstance(column, np.ndarray):
            column = pc.ascii_trim_whitespace(column)
            if arrow.matching(column.slice(0, 1), f"^{WEEK_AND_SECOND}$").all():
                return self._read_gps_weeks(column)
        elif column.dtype.kind == "m":
            self.own_unit = "ns"
            values = column.astype("timedelta64[ns]").view(np.int64)
            return self._read_whole(WholeNumbers(values, given=~np.isnat(column)))
        whole = self._numbers.whole(column)
        self.is_written_whole = whole is not None
        return self._read_floats(column) if whole is None else self._read_whole(whole)

    def in_seconds(self, raw: Times, column: Column, tick: Fraction) -> Times:
        """`raw` is what `read` gave for the column, and `tick` the seconds in its unit."""
        if tick == 1:
            return raw
        stamped = raw.stamped * tick.numerator / tick.denominator
        elapsed = raw.elapsed * tick.numerator / tick.denominator
        if tick < 1 and abs(float(self.first or 0)) > _EXACT_IN_DOUBLE:
            # Such stamps were rounded once already. Dividing the integers avoids a second time.
            whole = self._numbers.whole(column)
            if whole is not None:
                seconds, ticks = np.divmod(whole.values, tick.denominator)
                stamped = np.where(whole.given, seconds + ticks / tick.denominator, np.nan)
        return Times(stamped, elapsed)

    def _read_gps_weeks(self, column: Texts) -> Times:
        """A GPS week, a blank, and the second of that week."""
        numbers = NumberReader("GPS week and second", ".")
        weeks = numbers.floats(pc.replace_substring_regex(column, " .*", ""))
        seconds = numbers.floats(pc.replace_substring_regex(column, ".* ", ""))
        stamps = WEEK * weeks + seconds
        self.own_unit = "s"
        self.has_weeks = True
        if self.first is None:
            self.first = Fraction(stamps[0])
        return Times(stamps, stamps - float(self.first))

    def _read_whole(self, whole: WholeNumbers) -> Times:
        """The first stamp is subtracted among integers, where no digit is lost."""
        values, given = whole
        if self.first is None and given.any():
            self.first = Fraction(int(values[given][0]))
        first = self.first or 0
        elapsed = (values - floor(first)) - float(first - floor(first))
        return Times(np.where(given, values, np.nan), np.where(given, elapsed, np.nan))

    def _read_floats(self, column: Column) -> Times:
        stamps = self._numbers.floats(column)
        absurd = np.abs(stamps) >= _ABSURD
        if absurd.any():
            row = int(absurd.argmax())
            raise RowError(f"the time {stamps[row]:g} is absurdly large", row)
        given = np.isfinite(stamps)
        if self.first is None and given.any():
            self.first = Fraction(stamps[given][0])
        first = self.first or 0
        elapsed = stamps - float(first)

        step = typical_step(elapsed[given][:_BLUR_SAMPLE]) or np.inf
        is_blurred = np.spacing(float(first)) > _MAX_BLUR * step
        if is_blurred and not isinstance(column, np.ndarray):  # Text still has all the digits.
            digits = map(self._numbers.digits, arrow.listed(arrow.only(column, given)))
            elapsed[given] = [float(Fraction(Decimal(cell or 0)) - first) for cell in digits]
        return Times(stamps, elapsed)
