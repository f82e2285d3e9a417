"""Putting all the clocks of a log on one time scale, before any rows are merged.

From the first block of each, this decides the units, then the order of day and month, then what
each clock counts from, and last the leap seconds between GPS time and UTC.
"""

from calendar import timegm
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from fractions import Fraction
from typing import Protocol

from ...gains_store.errors import InputError, located
from ...gains_store.riccati import Bools
from .clock import GPS, UTC, Clock, CountingClock, DatedClock
from .date_order import Calendar
from .options import Options
from .source import Notes
from .spacing import CLEARLY_SHORTER, gaps_between
from .unit_choice import choose_short_form, choose_units, sure_dates
from .units import DAY, EARLIEST_DATE, GPS_EPOCH, implied_unit

# The months since then that began after a leap second, from the IERS's leap-seconds.list.
_LEAP_MONTHS = (
    *((1981, 7), (1982, 7), (1983, 7), (1985, 7), (1988, 1), (1990, 1), (1991, 1), (1992, 7)),
    *((1993, 7), (1994, 7), (1996, 1), (1997, 7), (1999, 1), (2006, 1), (2009, 1), (2012, 7)),
    *((2015, 7), (2017, 1)),
)
# Sources whose first stamps lie more seconds apart than this, about four months, count from
# different zeros, as uptime and Unix time do.
_MAX_APART = 10**7


class FirstBlock(Protocol):
    """The rows from which a clock is judged."""

    def measured(self) -> Bools:
        """Those whose spacing tells the unit."""

    def placing_faults(self) -> AbstractContextManager[None]:
        """Gives an error in one of the rows its file and its line."""


class Timebase:
    """Decides how a log's clocks are read.

    `lenient` says that they order nothing, so that doubt is no error.
    """

    def __init__(self, options: Options, dt: float | None, notes: Notes, lenient: bool) -> None:
        self._options = options
        self._dt = dt
        self._notes = notes
        self._lenient = lenient

    def settle(self, clocks: Mapping[Clock, FirstBlock]) -> None:
        options = self._options
        notes = self._notes
        dated = [clock for clock in clocks if isinstance(clock, DatedClock)]
        counting = [clock for clock in clocks if isinstance(clock, CountingClock)]
        guesses = {
            clock: implied_unit(clock.counts(clocks[clock].measured()), self._dt, bool(options.dt))
            for clock in counting
            if clock.unit is None
        }

        # Unix time helps to read doubtful dates, and dates then help to find doubtful units.
        choose_units(sure_dates(guesses), [], notes, self._lenient)
        choose_short_form(dated, options.time_unit, self._dt, notes, self._lenient)
        in_seconds = [clock for clock in counting if clock.unit]
        self._settle_dates({clock: clocks[clock] for clock in dated}, in_seconds)
        known = [clock for clock in (*in_seconds, *dated) if clock.period is None]
        doubtful = {clock: guess for clock, guess in guesses.items() if clock.unit is None}
        choose_units(doubtful, known, notes, self._lenient)

        if len(clocks) > 1 and not self._lenient:
            self._align(list(clocks))

    def _settle_dates(
        self, dated: Mapping[DatedClock, FirstBlock], others: Sequence[Clock]
    ) -> None:
        calendar = Calendar(self._options.date_order, self._dt, self._notes, self._lenient)
        for clock, first_block in dated.items():
            with first_block.placing_faults():
                clock.begin(calendar)
        spans = [clock.span.moved(float(clock.offset)) for clock in others if _is_absolute(clock)]
        with located(", ".join(clock.heading.title for clock in dated)):
            calendar.settle(spans)

    def _align(self, clocks: Sequence[Clock]) -> None:
        """Give each clock its offset."""
        absolute = [clock for clock in clocks if _is_absolute(clock)]
        periodic = [clock for clock in clocks if clock.period is not None]
        _choose_epochs(absolute)
        if absolute:
            for clock in periodic:
                self._move_near(clock, min(each.start for each in absolute))
        else:
            for period in {clock.period or 0 for clock in periodic}:
                self._order_in_cycle([each for each in periodic if each.period == period], period)
        self._meet_utc([*absolute, *periodic], is_dated=bool(absolute))
        _check_are_near(clocks)

    def _move_near(self, clock: Clock, start: Fraction) -> None:
        """A time of day or of the week gets the date that brings it nearest to the other clocks."""
        period = clock.period or DAY
        since = clock.origin + GPS_EPOCH  # which began a day and a week
        offset = Fraction(GPS_EPOCH + period * round((start - since) / period))
        if abs(clock.origin + offset - start) > DAY:  # They have no day in common.
            return
        clock.offset = offset
        self._notes.add(f"{clock.heading.title} has no date, so it got that of the other files")

    def _order_in_cycle(self, clocks: Sequence[Clock], period: int) -> None:
        """Files without dates may lie on both sides of midnight, or of the week's end."""

        def longest_gap(first: Clock) -> float:
            spans = [each.span.moved(period * (each.origin < first.origin)) for each in clocks]
            return max(gaps_between(spans), default=0)

        earliest = min(clocks, key=lambda clock: clock.origin)
        first = min((earliest, *clocks), key=longest_gap)
        if first is earliest or longest_gap(earliest) <= 0:
            return
        is_clear = CLEARLY_SHORTER * longest_gap(first) < longest_gap(earliest)
        advice = ""
        if is_clear or first is clocks[0]:
            for clock in clocks:
                clock.offset = Fraction(period * (clock.origin < first.origin))
        else:
            advice = f"; if {first.heading.title} does, name it first"
            first = earliest
        self._notes.add(
            f"the files have no dates, and {first.heading.title} begins the log{advice}"
        )

    def _meet_utc(self, clocks: Sequence[Clock], is_dated: bool) -> None:
        """A clock that does not name its scale is taken to agree with the others."""
        scales = {clock.scale for clock in clocks}
        if {GPS, UTC} <= scales:
            for clock in clocks:
                if clock.scale == GPS:
                    ahead = gps_ahead_of_utc(clock.start) if is_dated else len(_LEAP_MONTHS)
                    clock.offset -= ahead
                    self._notes.add(
                        f"{clock.heading.title} is in GPS time, so {ahead} s were taken off for UTC"
                    )
        if None in scales and len(scales) > 1 and is_dated:
            unnamed = next(clock for clock in clocks if clock.scale is None)
            self._notes.add(
                f"the times of {unnamed.heading.title} name no zone, and were read as "
                f"{UTC if UTC in scales else GPS}; a column called UTC or GPST leaves no doubt"
            )


def gps_ahead_of_utc(gps_time: Fraction) -> int:
    """In seconds. The time is a date in GPS time, counted as Unix time is."""
    leaps = (timegm((*month, 1, 0, 0, 0)) for month in _LEAP_MONTHS)
    return sum(gps_time >= leap + count for count, leap in enumerate(leaps, 1))


def _is_absolute(clock: Clock) -> bool:
    """Whether its stamps tell the date. A small count is the time since something was started."""
    if clock.period is not None:
        return False
    return clock.dated or clock.origin > EARLIEST_DATE - GPS_EPOCH


def _choose_epochs(clocks: Sequence[Clock]) -> None:
    """A count is Unix time, or from the GPS epoch if that brings it nearer to the others."""
    counts = [clock for clock in clocks if isinstance(clock, CountingClock)]
    sure = [clock for clock in clocks if clock.dated or clock.offset]
    sure = sure or [clock for clock in counts if clock.scale != GPS]
    unplaced = [clock for clock in counts if not clock.offset]
    for clock in unplaced:
        if not sure or abs(clock.origin + GPS_EPOCH - sure[0].start) < _MAX_APART:
            clock.offset = Fraction(GPS_EPOCH)
            clock.scale = clock.scale or GPS
    _name_unix_time([clock for clock in unplaced if not clock.offset])


def _name_unix_time(clocks: Sequence[Clock]) -> None:
    """Beside GPS time that counts from the same zero, a count need not be Unix time."""
    if all(clock.scale != GPS for clock in clocks):
        for clock in clocks:
            clock.scale = clock.scale or UTC


def _check_are_near(clocks: Sequence[Clock]) -> None:
    """Dates may well be months apart, as the parts of a long log are."""
    first = min(clocks, key=lambda clock: clock.start)
    last = max(clocks, key=lambda clock: clock.start)
    apart = last.start - first.start
    covered = sum(clock.span.length for clock in clocks)
    if apart > _MAX_APART + covered:
        raise InputError(
            f"{last.heading.title} begins {float(apart):.3g} s after {first.heading.title}, so "
            "they do not share a clock; name the columns of one that they do share with --column t="
        )
