"""One source's time stamps as seconds. What is odd about its clock is mended or named."""

from decimal import Decimal
from fractions import Fraction
from math import floor

import numpy as np
import pyarrow.compute as pc

from ...gains_store.errors import InputError
from ...gains_store.riccati import Bools, Floats
from .. import arrow
from .cells import Numbers, is_missing
from .names import plain, readings
from .source import Column, Notes, Options, RowError, Source
from .stamps import DATED, Dates
from .units import PACKED, SECONDS, implied_unit, stated_unit, typical_step

_WEEK, _DAY, _HOUR = 604_800, 86_400, 3600
_WRAPS = {_DAY: "at midnight", _WEEK: "at the end of the GPS week"}


class Clock:
    """Gives each stamp as it stands, and as the time since the first, which keeps more digits."""

    def __init__(
        self, source: Source, column: int, options: Options, dt: float | None, notes: Notes
    ) -> None:
        self._name = plain(readings(source.names[column])[0])
        self._beside = source.units.get(column)
        self._numbers = Numbers(self._name, options.decimal, source.decimal)
        self._unit, self._dt, self._notes = options.time_unit, dt, notes
        self._stated = True
        self._dates: Dates | None = None
        self._first: Fraction | None = None  # in the column's own unit
        self._packing = 0  # of hhmmss: 1000 if its last three digits are milliseconds
        self._could_be_packed = {1, 100, 1000}
        self._last, self._shift, self._step = 0.0, 0.0, np.inf
        self.dated = False
        self.lenient = False  # the stamps order nothing, and are only passed on

    @property
    def origin(self) -> Fraction:
        """The first stamp, in seconds."""
        return (self._first or Fraction(0)) * SECONDS.get(self._unit or "s", 1)

    def __call__(self, column: Column, measured: Bools) -> tuple[Floats, Floats]:
        """`measured` marks the rows whose spacing tells the unit."""
        begun = self._first is not None
        stamps, elapsed = self._read(column)
        if self._first is None:
            return stamps, elapsed
        if not begun:
            self._choose_unit(stamps, elapsed, measured & np.isfinite(elapsed))
        if self._unit == PACKED:
            stamps = self._unpacked(stamps)
            self._first = self._first if begun else Fraction(stamps[np.isfinite(stamps)][0])
            elapsed = stamps - float(self._first)
        else:
            self._refuse_packed(stamps)
            unit = SECONDS[self._unit or "s"]
            stamps, elapsed = (X * unit.numerator / unit.denominator for X in (stamps, elapsed))
            if unit < 1 and abs(self._first) > 2**53 and (whole := self._numbers.whole(column)):
                seconds, rest = np.divmod(whole[0], unit.denominator)
                stamps = np.where(whole[1], seconds + rest / unit.denominator, np.nan)
        shifts = 0.0 if self.lenient else self._mend(elapsed, begun)
        return stamps + shifts, elapsed + shifts

    def _read(self, column: Column) -> tuple[Floats, Floats]:
        """In the column's own unit."""
        if isinstance(column, np.ndarray) and column.dtype.kind in "mM":
            self._unit, self.dated, given = "ns", column.dtype.kind == "M", ~np.isnat(column)
            return self._exact(column.astype(f"{column.dtype.kind}8[ns]").view(np.int64), given)
        if not isinstance(column, np.ndarray):
            column = pc.ascii_trim_whitespace(column)
            sample = [cell for cell in arrow.listed(column.slice(0, 50)) if not is_missing(cell)]
            if self._first is None and any(map(DATED.match, sample)):
                self._dates, self._unit, self.dated = _dates(sample[0]), "s", True
                self._first = self._dates.origin
            if self._dates is not None:
                return (elapsed := self._dates(column)), elapsed
            if sample and arrow.matching(column.slice(0, 1), r"^[1-3]\d{3} \d{1,6}(\.\d*)?$").all():
                return self._weeks(column)
        if whole := self._numbers.whole(column):
            return self._exact(*whole)
        stamps = self._numbers.floats(column)
        if (absurd := np.abs(stamps) >= 1e25).any():
            raise RowError(
                f"the time {stamps[absurd][0]:g} is absurdly large", int(absurd.argmax())
            )
        given = np.isfinite(stamps)
        if self._first is None and given.any():
            self._first = Fraction(stamps[given][0])
        elapsed = stamps - float(first := self._first or 0)
        blurred = np.spacing(float(first)) > 1e-3 * (typical_step(elapsed[given][:100]) or np.inf)
        if blurred and not isinstance(column, np.ndarray):
            digits = map(self._numbers.digits, arrow.listed(arrow.only(column, given)))
            elapsed[given] = [float(Fraction(Decimal(cell or 0)) - first) for cell in digits]
        return stamps, elapsed

    def _exact(self, values: np.ndarray, given: Bools) -> tuple[Floats, Floats]:
        if self._first is None and given.any():
            self._first = Fraction(int(values[given][0]))
        whole = floor(self._first or 0)
        elapsed = (values - whole) - float((self._first or 0) - whole)
        return np.where(given, values, np.nan), np.where(given, elapsed, np.nan)

    def _weeks(self, column: Column) -> tuple[Floats, Floats]:
        """A GPS week, a blank, and the second of that week."""
        weeks, seconds = (
            self._numbers.floats(pc.replace_substring_regex(column, rest, ""))
            for rest in (" .*", ".* ")
        )
        self._unit, stamps = "s", _WEEK * weeks + seconds
        self._first = self._first or Fraction(stamps[0])
        return stamps, stamps - float(self._first)

    def _choose_unit(self, stamps: Floats, elapsed: Floats, measured: Bools) -> None:
        try:
            self._unit = self._unit or stated_unit(self._name, self._beside)
        except InputError:
            if not self.lenient:
                raise
        if self._unit is None:
            given = np.isfinite(stamps)
            whole = bool((stamps[given] == np.rint(stamps[given])).all())
            times = elapsed[measured if measured.sum() > 1 else given][:2000]
            self._unit, sure = implied_unit(float(self._first or 0), times, whole, self._dt)
            self._stated = False
            if self._unit != "s" or not (sure or self.lenient):
                size = f"{float(SECONDS[self._unit]):g} s"
                self._notes.add(
                    f"the time stamps were read in units of {size}; --time-unit says otherwise"
                )

    def _unpacked(self, stamps: Floats) -> Floats:
        if not self._packing:
            fits = [size for size in (1, 1000, 100, 10) if _is_clock(stamps / size).all()]
            self._packing = fits[0] if fits else 1
        stamps = stamps / self._packing
        if not (fit := _is_clock(stamps)).all():
            row = int(fit.argmin())
            raise RowError(f"{stamps[row] * self._packing:.15g} is no time of the form hhmmss", row)
        seconds: Floats = stamps - 40 * (stamps // 100) - 2400 * (stamps // 10_000)
        return np.round(seconds, 6)

    def _refuse_packed(self, stamps: Floats) -> None:
        """Read as a number, hhmmss leaps by 40 at the end of each minute."""
        for size in () if self._stated or self.lenient else sorted(self._could_be_packed):
            clock = stamps[np.isfinite(stamps)] / size
            if not _is_clock(clock).all():
                self._could_be_packed.remove(size)
                continue
            steps, turns = np.diff(clock), np.diff(clock // 100) > 0
            usual = typical_step(clock) or np.inf
            leaps = turns & (np.abs(steps % 4000 - 40 - usual) < usual)
            if usual < 20 and leaps.sum() >= 1 + (clock[0] < 10_000):
                raise RowError(
                    "the time has a gap of 40 s at the end of each minute, so its clock seems to "
                    "be packed as hhmmss; say so with --time-unit hhmmss, or give its real unit",
                    int(leaps.argmax()) + 1,
                )

    def _mend(self, elapsed: Floats, begun: bool) -> Floats:
        """What to add to each stamp, for a clock that wraps or is put forward or back."""
        rows, shifts = np.flatnonzero(np.isfinite(elapsed)), np.full(len(elapsed), self._shift)
        self._step = self._step if begun else typical_step(elapsed[rows][:2000]) or np.inf
        steps = np.diff(elapsed[rows], prepend=self._last)
        for at in np.flatnonzero(np.abs(steps) > 1000).tolist() if self._step < 600 else ():
            shift = self._shift_for(steps[at], float(self.origin) + elapsed[rows[at]])
            shifts[rows[at] :] += shift
            self._shift += shift
        self._last = elapsed[rows[-1]] if len(rows) else self._last
        return shifts

    def _shift_for(self, step: float, stamp: float) -> float:
        slack = 1.5 * self._step
        counter = {float(2**32 * SECONDS.get(self._unit or "s", 1)): "as a 32-bit counter does"}
        for length, when in () if self.dated else (_WRAPS | counter).items():
            if 0 <= stamp < stamp - step <= length and step < -0.99 * length:
                self._notes.add(f"the clock starts again {when}, and was read as going on")
                return length
        if abs(abs(step - self._step) - _HOUR) > slack:
            return 0
        if self._dates and self._dates.is_local and stamp % _HOUR < slack:
            self._notes.add(
                "the clock changes by exactly an hour, as local time does for summer time "
                "(daylight saving), and was read as going on; stamps with a zone leave no doubt"
            )
            return -_HOUR if step > 0 else _HOUR
        self._notes.add(
            "the time jumps by exactly an hour, which is more likely a clock change, such as "
            "summer time, than a gap; it was read as it stands"
        )
        return 0


def _dates(first: str) -> Dates:
    try:
        return Dates(first)
    except InputError as error:
        raise RowError(str(error)) from None


def _is_clock(stamps: Floats) -> Bools:
    return ~((stamps < 0) | (stamps >= 240_000) | (stamps % 100 >= 61) | (stamps % 10_000 >= 6000))
