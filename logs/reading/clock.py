"""One source's time stamps as seconds. What is odd about its clock is mended or named."""

from decimal import Decimal
from fractions import Fraction
from math import floor
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc

from ...gains_store.errors import InputError
from ...gains_store.riccati import Bools, Floats
from .. import arrow
from ..arrow import Texts
from .jumps import ClockKind, JumpMender
from .names import plain, readable
from .numerals import NumberReader, WholeNumbers, is_missing
from .options import Options
from .packed import PackingDetector, Unpacker
from .source import Column, Notes, RowError, Source
from .spacing import SPACING_SAMPLE, typical_step
from .stamps import DATED, WEEK_AND_SECOND, DateReader
from .units import PACKED, SECONDS, WEEK, implied_unit, stated_unit

_FORM_SAMPLE = 50  # A block's first cells show whether it holds dates.
_ABSURD = 1e25  # Even in nanoseconds, this is over 300 million years.
_EXACT_IN_DOUBLE = 2**53  # Larger whole numbers lose digits.
# Stamps are read digit by digit where a double would blur them by more than this share of a step.
_MAX_BLUR = 1e-3
_BLUR_SAMPLE = 100  # stamps, from which that step is taken


class Times(NamedTuple):
    """A block's stamps in two forms, with NaN where one is missing."""

    stamped: Floats  # as they stand
    elapsed: Floats  # since the source's first, which keeps more digits


class Clock:
    """Reads one column of stamps, block by block. The first stamps settle its origin and unit.

    `lenient` says that the stamps order nothing. They are then only passed on, and not mended.
    """

    def __init__(
        self,
        source: Source,
        column: int,
        options: Options,
        dt: float | None,
        notes: Notes,
        lenient: bool,
    ) -> None:
        self._name = plain(readable(source.names[column]))
        self._unit_beside_name = source.units.get(column)
        self._dt = dt
        self._notes = notes
        self._lenient = lenient

        self._unit = options.time_unit
        self._unit_is_guessed = False
        self._first: Fraction | None = None  # in the column's own unit, or in seconds if packed
        self.dated = False

        self._numbers = NumberReader(self._name, options.decimal, source.decimal)
        self._dates: DateReader | None = None
        self._unpacker = Unpacker()
        self._packing_detector = PackingDetector()
        self._jumps = JumpMender(notes)

    @property
    def origin(self) -> Fraction:
        """The first stamp, in seconds."""
        return Fraction(0) if self._first is None else self._first * self._tick

    @property
    def _tick(self) -> Fraction:
        """The seconds in the unit of `_first`."""
        if self._unit is None or self._unit == PACKED:
            return Fraction(1)
        return SECONDS[self._unit]

    def seconds(self, column: Column, measured: Bools) -> Times:
        """The next block's times. `measured` marks the rows whose spacing tells the unit."""
        is_first_block = self._first is None
        raw = self._read(column)
        if self._first is None:  # No row has had a stamp yet.
            return raw
        if is_first_block and self._unit is None:
            self._unit = self._stated_unit() or self._guessed_unit(raw, measured)

        if self._unit == PACKED:
            stamped = self._unpacker.seconds(raw.stamped)
            if is_first_block:
                self._first = Fraction(stamped[np.isfinite(stamped)][0])
            times = Times(stamped, stamped - float(self._first))
        else:
            if self._unit_is_guessed and not self._lenient:
                self._packing_detector.check(raw.stamped)
            times = self._scaled(raw, column, self._first)

        shifts = 0.0 if self._lenient else self._shifts(times.elapsed, is_first_block)
        return Times(times.stamped + shifts, times.elapsed + shifts)

    def _read(self, column: Column) -> Times:
        """In the column's own unit."""
        if isinstance(column, np.ndarray):
            if column.dtype.kind in "mM":
                return self._read_numpy_times(column)
            return self._read_numbers(column)

        column = pc.ascii_trim_whitespace(column)
        first_cells = arrow.listed(column.slice(0, _FORM_SAMPLE))
        sample = [cell for cell in first_cells if not is_missing(cell)]
        if self._first is None and any(map(DATED.match, sample)):
            self._begin_dates(sample[0])
        if self._dates is not None:
            elapsed = self._dates.elapsed(column)
            return Times(elapsed, elapsed)
        if sample and arrow.matching(column.slice(0, 1), f"^{WEEK_AND_SECOND}$").all():
            return self._read_gps_weeks(column)
        return self._read_numbers(column)

    def _begin_dates(self, first_cell: str) -> None:
        try:
            self._dates = DateReader(first_cell)
        except InputError as error:
            raise RowError(str(error)) from None
        self._unit = "s"
        self._first = self._dates.origin
        self.dated = True

    def _read_numpy_times(self, column: np.ndarray) -> Times:
        self._unit = "ns"
        self.dated = column.dtype.kind == "M"
        in_nanoseconds = "datetime64[ns]" if self.dated else "timedelta64[ns]"
        values = column.astype(in_nanoseconds).view(np.int64)
        return self._read_whole(WholeNumbers(values, given=~np.isnat(column)))

    def _read_gps_weeks(self, column: Texts) -> Times:
        """A GPS week, a blank, and the second of that week."""
        weeks = self._numbers.floats(pc.replace_substring_regex(column, " .*", ""))
        seconds = self._numbers.floats(pc.replace_substring_regex(column, ".* ", ""))
        stamps = WEEK * weeks + seconds
        self._unit = "s"
        if not self._first:
            self._first = Fraction(stamps[0])
        return Times(stamps, stamps - float(self._first))

    def _read_numbers(self, column: Column) -> Times:
        whole = self._numbers.whole(column)
        return self._read_floats(column) if whole is None else self._read_whole(whole)

    def _read_whole(self, whole: WholeNumbers) -> Times:
        """The first stamp is subtracted among integers, where no digit is lost."""
        values, given = whole
        if self._first is None and given.any():
            self._first = Fraction(int(values[given][0]))
        first = self._first or 0
        elapsed = (values - floor(first)) - float(first - floor(first))
        return Times(np.where(given, values, np.nan), np.where(given, elapsed, np.nan))

    def _read_floats(self, column: Column) -> Times:
        stamps = self._numbers.floats(column)
        absurd = np.abs(stamps) >= _ABSURD
        if absurd.any():
            row = int(absurd.argmax())
            raise RowError(f"the time {stamps[row]:g} is absurdly large", row)
        given = np.isfinite(stamps)
        if self._first is None and given.any():
            self._first = Fraction(stamps[given][0])
        first = self._first or 0
        elapsed = stamps - float(first)

        step = typical_step(elapsed[given][:_BLUR_SAMPLE]) or np.inf
        is_blurred = np.spacing(float(first)) > _MAX_BLUR * step
        if is_blurred and not isinstance(column, np.ndarray):  # Text still has all the digits.
            digits = map(self._numbers.digits, arrow.listed(arrow.only(column, given)))
            elapsed[given] = [float(Fraction(Decimal(cell or 0)) - first) for cell in digits]
        return Times(stamps, elapsed)

    def _stated_unit(self) -> str | None:
        try:
            return stated_unit(self._name, self._unit_beside_name)
        except InputError:
            if self._lenient:
                return None
            raise

    def _guessed_unit(self, raw: Times, measured: Bools) -> str:
        given = np.isfinite(raw.stamped)
        whole = bool((raw.stamped[given] == np.rint(raw.stamped[given])).all())
        telling = measured & np.isfinite(raw.elapsed)
        if telling.sum() <= 1:
            telling = given
        sample = raw.elapsed[telling][:SPACING_SAMPLE]
        guess = implied_unit(float(self._first or 0), sample, whole, self._dt)
        self._unit_is_guessed = True

        goes_without_saying = guess.unit == "s" and (guess.sure or self._lenient)
        if not goes_without_saying:
            self._notes.add(
                f"the time stamps were read in units of {float(SECONDS[guess.unit]):g} s; "
                "--time-unit says otherwise"
            )
        return guess.unit

    def _scaled(self, raw: Times, column: Column, first: Fraction) -> Times:
        """From the column's own unit to seconds."""
        tick = self._tick
        stamped = raw.stamped * tick.numerator / tick.denominator
        elapsed = raw.elapsed * tick.numerator / tick.denominator
        if tick < 1 and abs(first) > _EXACT_IN_DOUBLE:
            # Such stamps were rounded once already. Dividing the integers avoids a second time.
            whole = self._numbers.whole(column)
            if whole is not None:
                seconds, ticks = np.divmod(whole.values, tick.denominator)
                stamped = np.where(whole.given, seconds + ticks / tick.denominator, np.nan)
        return Times(stamped, elapsed)

    def _shifts(self, elapsed: Floats, is_first_block: bool) -> Floats:
        if is_first_block:
            self._jumps.learn_step(elapsed)
        local = self._dates is not None and self._dates.is_local
        return self._jumps.shifts(elapsed, ClockKind(self.origin, self._tick, self.dated, local))
