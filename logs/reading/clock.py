"""One source's time stamps as seconds. What is odd about its clock is mended or named.

A clock shows what its first block holds, and is then told how to read it: `timebase` decides that
for all the clocks of a log together.
"""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterable
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from ...gains_store.errors import InputError
from ...gains_store.riccati import Bools, Floats
from .. import arrow
from .cells import as_texts
from .counts import CountReader, Times
from .date_order import Calendar
from .jumps import ClockKind, JumpMender
from .moments import DATED, NANO, Moments, Style, moments_of, style_of, times_of_day
from .names import plain, readable
from .numerals import NumberReader, is_missing
from .packed import PackingDetector, Unpacker
from .source import Column, Notes, RowError
from .spacing import SPACING_SAMPLE, Span
from .stamps import DateColumn, DateReader, in_hours
from .units import (
    DAY,
    GPS_EPOCH,
    PACKED,
    SECONDS,
    SPREADSHEET_EPOCH,
    WEEK,
    Counts,
    is_serial_day,
    stated_unit,
    words_of,
)

UTC = "UTC"
GPS = "GPS time"
_SCALES = {"utc": UTC, "gmt": UTC, "gpst": GPS, "tow": GPS}  # by the words of a column's name
_FORM_SAMPLE = 50  # A block's first cells show whether it holds dates.
_STOPWATCH = re.compile(r"elapsed|since|duration|test|run", re.IGNORECASE)  # in a column's name


class Stamps(NamedTuple):
    """A block's cells that tell the time."""

    times: Column
    dates: Column | None  # of a column beside them


class Heading(NamedTuple):
    """What stands above a column of stamps."""

    title: str  # of its source
    name: str
    beside: str | None  # a unit that is not part of the name

    @property
    def words(self) -> list[str]:
        return words_of(f"{self.name} {self.beside or ''}".lower())


class Clock(ABC):
    """Reads one column of stamps, block by block.

    `lenient` says that the stamps order nothing. They are then only passed on, and not mended.
    """

    dated = False  # Its stamps are dates or times of day.
    is_local = False  # They have no zone, so they may follow summer time.
    period: int | None = None  # the seconds after which they begin again, as times of day do

    def __init__(self, heading: Heading, first_rows: int, notes: Notes, lenient: bool) -> None:
        self.heading = heading
        self.first_rows = first_rows  # in its first block
        self.scale = next((_SCALES[word] for word in heading.words if word in _SCALES), None)
        self.offset = Fraction(0)  # from its own stamps to the log's time scale
        self.since = Fraction(0)  # from its first stamp to that of the run for which it stands
        self._notes = notes
        self._lenient = lenient
        self._jumps = JumpMender(notes)
        self.summer_changes = self._jumps.summer_changes

    @property
    @abstractmethod
    def origin(self) -> Fraction:
        """The first stamp, in seconds."""

    @property
    @abstractmethod
    def span(self) -> Span:
        """The seconds that the first block covers."""

    @property
    def start(self) -> Fraction:
        """The first stamp, on the log's time scale."""
        return self.origin + self.offset + self.since

    def summer_shift(self, others: Iterable["Clock"]) -> int:
        """For the changes of summer time that they have met before this clock's first stamp."""
        if not self.is_local or self.period is not None:
            return 0
        changes = {hour: shift for other in others for hour, shift in other.summer_changes.items()}
        return sum(shift for hour, shift in changes.items() if hour <= self.origin)

    @abstractmethod
    def _read(self, stamps: Stamps) -> Times: ...

    @abstractmethod
    def _kind(self) -> ClockKind: ...

    def seconds(self, stamps: Stamps) -> Times:
        """The next block's times."""
        times = self._read(stamps)
        if self._lenient:
            return times
        shifts = self._jumps.shifts(times.elapsed, self._kind())
        return Times(times.stamped + shifts, times.elapsed + shifts)


class CountingClock(Clock):
    """Stamps that are numbers. Their `unit` is None until it is stated or decided."""

    def __init__(
        self, heading: Heading, first: Column, numbers: NumberReader, notes: Notes, lenient: bool
    ) -> None:
        super().__init__(heading, len(first), notes, lenient)
        self._counts = CountReader(numbers)
        self._sample = self._counts.read(first)
        self._unpacker = Unpacker()
        self._packing_detector: PackingDetector | None = None
        self.unit = self._counts.own_unit
        if self._counts.has_weeks:
            self.offset = Fraction(GPS_EPOCH)
            self.scale = self.scale or GPS

    def take_stated_unit(self, by_user: str | None) -> None:
        try:
            self.unit = self.unit or by_user or stated_unit(self.heading.name, self.heading.beside)
        except InputError:
            if not self._lenient:
                raise
        self._place_serial_days()
        if self.unit == PACKED:
            self.period = DAY
            self._sample = self._unpacked(self._sample)
        elif "tow" in self.heading.words and not self._counts.has_weeks:
            self.period = WEEK

    def take_guessed_unit(self, unit: str) -> None:
        self.unit = unit
        if not self._lenient:
            self._packing_detector = PackingDetector()
        self._place_serial_days()

    def _place_serial_days(self) -> None:
        if self.unit == "d" and is_serial_day(float(self._counts.first or 0)):
            self.offset = Fraction(SPREADSHEET_EPOCH)

    def counts(self, measured: Bools) -> Counts:
        """The evidence for its unit. `measured` marks the rows whose spacing tells it."""
        stamped, elapsed = self._sample
        given = np.isfinite(stamped)
        telling = measured & given
        if telling.sum() <= 1:
            telling = given
        return Counts(
            first=float(self._counts.first or 0),
            elapsed=elapsed[telling][:SPACING_SAMPLE],
            are_whole=bool((stamped[given] == np.rint(stamped[given])).all()),
            are_written_whole=self._counts.is_written_whole,
        )

    @property
    def origin(self) -> Fraction:
        if self.unit == PACKED:
            return Fraction(_first_finite(self._sample.stamped))
        return (self._counts.first or 0) * self._tick

    @property
    def span(self) -> Span:
        return self.span_in(self._tick)

    def span_in(self, tick: Fraction) -> Span:
        first = _first_finite(self._sample.stamped) * float(tick)
        return Span(first, first + _length(self._sample.elapsed) * float(tick))

    @property
    def _tick(self) -> Fraction:
        return SECONDS.get(self.unit or "s", Fraction(1))

    def _read(self, stamps: Stamps) -> Times:
        raw = self._counts.read(stamps.times)
        if self.unit == PACKED:
            stamped = self._unpacker.seconds(raw.stamped)
            return Times(stamped, stamped - float(self.origin))
        if self._packing_detector is not None:
            self._packing_detector.check(raw.stamped)
        return self._counts.in_seconds(raw, stamps.times, self._tick)

    def _unpacked(self, raw: Times) -> Times:
        stamped = self._unpacker.seconds(raw.stamped)
        return Times(stamped, stamped - _first_finite(stamped))

    def _kind(self) -> ClockKind:
        return ClockKind(self.origin, self._tick, dated=False, local=False)


class DatedClock(Clock):
    """Dates and times of day. `packed` reads the times where they are numbers, as 123005."""

    dated = True

    def __init__(
        self,
        heading: Heading,
        first: Stamps,
        packed: NumberReader | None,
        notes: Notes,
        lenient: bool,
    ) -> None:
        super().__init__(heading, len(first.times), notes, lenient)
        self._packed = packed
        self._unpacker = Unpacker()
        self._short_is_in_hours = False
        self._date_column = DateColumn()
        self._sample = self._times(first.times)

        is_text = not isinstance(first.times, np.ndarray)
        style = _style(first.times)
        self._shape = style.shape
        self.is_local = is_text and not style.zoned
        if style.zoned:
            self.scale = UTC

        self._has_date_column = False
        if first.dates is not None and not self._sample.has_date.any():
            self._join_dates(first.dates)
        if not self._sample.has_date.any():
            self.period = DAY

    def _join_dates(self, column: Column) -> None:
        if _STOPWATCH.search(self.heading.name):
            return
        try:
            dates = _dates(column)
        except RowError:
            dates = None
        if dates is None or not dates.has_date[0]:
            self._notes.add(f"the dates of {self.heading.title} cannot be read, and were left out")
            return
        self._has_date_column = True
        self._shape = _style(column).shape
        self._sample = DateColumn().joined(self._sample, dates)

    @property
    def short_stamps(self) -> Floats:
        """Those of the first block such as 08:30, as seconds. Empty if it has longer ones too."""
        sample = self._sample
        seconds: Floats = sample.nanoseconds[sample.given] / NANO
        return seconds if sample.short[sample.given].all() else seconds[:0]

    def read_short_in_hours(self) -> None:
        self._short_is_in_hours = True
        self._sample = in_hours(self._sample)

    def begin(self, calendar: Calendar) -> None:
        self._dates = DateReader(self._sample, self._shape, calendar, self._has_date_column)

    @property
    def origin(self) -> Fraction:
        return self._dates.origin

    @property
    def span(self) -> Span:
        sample = self._sample
        seconds = sample.nanoseconds[sample.given] / NANO
        if self.period is None:
            seconds += DAY * sample.days[sample.given].max(axis=1)
        return Span(0, _length(seconds, self.period)).moved(float(self.origin))

    def _times(self, column: Column) -> Moments:
        if self._packed is not None:
            return times_of_day(self._unpacker.seconds(self._packed.floats(column)))
        moments = moments_of(column)
        return in_hours(moments) if self._short_is_in_hours else moments

    def _read(self, stamps: Stamps) -> Times:
        moments = self._times(stamps.times)
        if self._has_date_column:
            moments = self._date_column.joined(moments, _dates(stamps.dates))
        elapsed = self._dates.elapsed(moments)
        return Times(elapsed, elapsed)

    def _kind(self) -> ClockKind:
        return ClockKind(self.origin, Fraction(1), dated=True, local=self.is_local)


def clock_for(
    heading: Heading,
    first: Stamps,
    numbers: NumberReader,
    unit: str | None,
    notes: Notes,
    lenient: bool,
) -> Clock:
    """The kind that the first block shows. `unit` is the user's."""
    heading = heading._replace(name=plain(readable(heading.name)))
    if _holds_dates(first.times):
        return DatedClock(heading, first, None, notes, lenient)
    clock = CountingClock(heading, first.times, numbers, notes, lenient)
    clock.take_stated_unit(unit)
    if clock.unit == PACKED and first.dates is not None:
        return DatedClock(heading, first, numbers, notes, lenient)
    return clock


def has_stamp(column: Column) -> bool:
    if isinstance(column, np.ndarray):
        return not np.isnan(column).all()
    return bool(_first_cell(column))


def _holds_dates(column: Column) -> bool:
    if isinstance(column, np.ndarray):
        return bool(column.dtype.kind == "M")
    cells = [*arrow.listed(column.slice(0, _FORM_SAMPLE)), _first_cell(column)]
    return any(DATED.match(cell.strip()) for cell in cells)


def _first_cell(column: Column) -> str:
    """The first that is not missing, or nothing."""
    if isinstance(column, np.ndarray):
        return ""
    (first,) = arrow.listed(column.slice(0, 1))
    cells = arrow.distinct(column).texts if is_missing(first) else [first]
    return next((cell for cell in cells if not is_missing(cell)), "")


def _style(column: Column) -> Style:
    return style_of(_first_cell(column))


def _dates(column: Column) -> Moments:
    """Whole numbers such as 20240131 are dates too."""
    is_numeric = isinstance(column, np.ndarray) and column.dtype.kind != "M"
    return moments_of(as_texts(column) if is_numeric else column)


def _first_finite(values: Floats) -> float:
    return float(values[np.isfinite(values).argmax()])


def _length(seconds: Floats, period: int | None = None) -> float:
    """From the first stamp to the last."""
    seconds = seconds[np.isfinite(seconds)]
    length = float(seconds[-1] - seconds[0])
    return max(length, 0) if period is None else length % period
