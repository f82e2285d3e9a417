"""Dates and times of day, as seconds since the first."""

from fractions import Fraction

import numpy as np

from ...gains_store.riccati import Bools, Floats
from ..blocks import Whole, held, pick
from .date_order import Calendar
from .moments import NANO, NO_DAY, ORDERS, Moments
from .source import RowError
from .units import DAY, HOUR

# A time of day that falls by more than the first has passed midnight. One that rises by more than
# the second is a row from before midnight that came late.
_FALL_AT_MIDNIGHT = 12 * HOUR * NANO
_RISE_BEFORE_MIDNIGHT = 23 * HOUR * NANO


class DateColumn:
    """Gives times of day the dates beside them. An empty date is that of the row above."""

    def __init__(self) -> None:
        self._latest = np.full(len(ORDERS), NO_DAY)

    def joined(self, times: Moments, dates: Moments) -> Moments:
        given = np.broadcast_to(dates.has_date[:, None], dates.days.shape)
        days = held(dates.days, given, self._latest)
        self._latest = days[-1]
        return in_hours(times)._replace(days=days)


def in_hours(moments: Moments) -> Moments:
    """With 08:30 as hours and minutes."""
    nanoseconds = np.where(moments.short, 60 * moments.nanoseconds, moments.nanoseconds)
    return moments._replace(nanoseconds=nanoseconds, short=np.zeros_like(moments.short))


class DateReader:
    """Follows a column of dates or times of day from block to block. All must be like the first.

    `counts_midnights` says that the date, if there is one, may stand still over midnight.
    """

    def __init__(
        self, first_block: Moments, shape: str, calendar: Calendar, counts_midnights: bool
    ) -> None:
        first = int(first_block.given.argmax())
        self.has_dates = bool(first_block.has_date[first])
        self._calendar = calendar
        self._diary = calendar.add(shape, first_block) if self.has_dates else None
        self._counts_midnights = counts_midnights or not self.has_dates
        self._first_days = first_block.days[first]
        self._first_nanoseconds = int(first_block.nanoseconds[first])

        # Of the latest stamp.
        self._day = 0  # as written, from the first
        self._nanoseconds = self._first_nanoseconds
        self._midnights = 0  # that have passed since the written day changed
        self._leap_seconds = 0  # that have ended
        self._in_leap_second = False

    @property
    def origin(self) -> Fraction:
        """The first stamp in Unix time, or since midnight. The calendar must be settled."""
        day = 0
        if self._diary is not None:
            day = int(self._first_days[self._calendar.order_of(self._diary)])
        return DAY * day + Fraction(self._first_nanoseconds, NANO)

    def elapsed(self, block: Moments) -> Floats:
        unlike = block.given & (block.has_date != self.has_dates)
        if unlike.any():
            raise RowError("the time is not written like the first one", int(unlike.argmax()))
        elapsed = np.full(len(block.given), np.nan)
        if not block.given.any():
            return elapsed
        days = self._written_days(block)[block.given]
        stamps = pick(block, block.given)
        if self._counts_midnights:
            days = days + self._midnights_passed(days, stamps.nanoseconds)
        nanoseconds = days * float(DAY * NANO) + (stamps.nanoseconds - self._first_nanoseconds)
        elapsed[block.given] = nanoseconds / NANO + self._leaps_ended(stamps.in_leap_second)
        return elapsed

    def _written_days(self, block: Moments) -> Whole:
        if self._diary is None:
            return np.zeros(len(block.given), np.int64)
        self._calendar.follow(self._diary, block)
        order = self._calendar.order_of(self._diary)
        days: Whole = block.days[:, order] - self._first_days[order]
        return days

    def _midnights_passed(self, days: Whole, nanoseconds: Whole) -> Whole:
        steps = np.diff(nanoseconds, prepend=self._nanoseconds)
        turns = (steps < -_FALL_AT_MIDNIGHT).astype(np.int64)
        if not self.has_dates:
            turns -= steps > _RISE_BEFORE_MIDNIGHT
        total = self._midnights + np.cumsum(turns)
        date_changes = np.diff(days, prepend=self._day) != 0
        midnights: Whole = total - held(total, date_changes, 0)
        self._day = int(days[-1])
        self._nanoseconds = int(nanoseconds[-1])
        self._midnights = int(midnights[-1])
        return midnights

    def _leaps_ended(self, in_leap_second: Bools) -> Whole:
        was_in_one = np.append(self._in_leap_second, in_leap_second[:-1])
        ended: Whole = self._leap_seconds + np.cumsum(was_in_one & ~in_leap_second)
        self._leap_seconds = int(ended[-1])
        self._in_leap_second = bool(in_leap_second[-1])
        return ended
