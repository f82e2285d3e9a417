"""Dates and times of day, as seconds since the first."""

import re
from contextlib import suppress
from datetime import datetime
from decimal import Decimal
from fractions import Fraction
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...gains_store.errors import InputError, shown
from ...gains_store.riccati import Floats
from .. import arrow
from ..arrow import Texts
from .numerals import is_missing
from .source import RowError
from .units import DAY, HOUR

# Anything with a colon, or a date alone, as in 2024-01-31, 31 Jan 2024 and Jan 31, 2024.
DATED = re.compile(
    r".*:|"
    r"(?!\s*\d+\.\d*[eE]-)"  # 8.42e-01 has the form of the first, but is a number
    r"\s*(\d+[-/.]\w+[-/.]\d+|\d+ [A-Za-z]+ \d+|[A-Za-z]+ \d+,? \d+)\s*$"
)
WEEK_AND_SECOND = r"[1-3]\d{3} \d{1,6}(\.\d*)?"  # of GPS time

_MOMENT = re.compile(
    r"(?:(?P<date>.{6,30}?)(?:,? +|T|_))??"
    r"(?:(?P<hours>\d\d?):)?(?P<minutes>\d\d?):"
    # After hours, minutes and seconds, milliseconds may follow a further colon.
    r"(?P<seconds>\d\d(?:[.,]\d{1,18}|(?(hours):\d{3}|$^))?)"
    r" *(?P<half>[AP]M)? *(?:Z|UTC|GMT)? *"
    r"(?:(?P<sign>[-+])(?P<zone>\d\d):?(?P<zone_minutes>\d\d)?)?",
    re.IGNORECASE,
)
_LEAP_SECOND = re.compile(r"\d:59:60")
_MAX_LENGTH = 100  # characters of a cell that are looked at; no time is longer

_ISO = "%Y %m %d"
_DATE_FORMATS = (
    *(_ISO, "%m %d %Y", "%d %m %Y", "%m %d %y", "%d %m %y"),
    *("%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%d %b %y"),
)
_UNIX_DAY = datetime(1970, 1, 1).toordinal()


class _Moment(NamedTuple):
    """A cell, in as many ways as its date can be read."""

    days: dict[str, int]  # the day's number under each format that fits; none without a date
    seconds: Decimal  # into that day, less the offset of any zone


class DateReader:
    """Reads a column of dates or times of day, block by block. All must be like the first."""

    def __init__(self, first_cell: str) -> None:
        self._first = _moment(first_cell)
        self.is_local = not _has_zone(first_cell)
        day = next(iter(self._first.days.values()), _UNIX_DAY)
        self.origin = DAY * (day - _UNIX_DAY) + Fraction(self._first.seconds)  # in Unix time
        self._last_elapsed = Decimal(0)  # without the leap seconds
        self._leap_seconds = 0  # that have ended
        self._in_leap_second = False

    def elapsed(self, column: Texts) -> Floats:
        """Arrow reads a block of plain ISO dates, and Python, which is much slower, any other."""
        if _ISO in self._first.days and not self._in_leap_second:
            with suppress(ValueError):
                return self._iso_elapsed(column)
        values = np.empty(len(column))
        for row, cell in enumerate(arrow.listed(column)):
            try:
                values[row] = np.nan if is_missing(cell) else self._cell_elapsed(cell)
            except InputError as error:
                raise RowError(str(error), row) from None
        return values

    def _iso_elapsed(self, column: Texts) -> Floats:
        zone = None if self.is_local else "UTC"
        nanoseconds = arrow.to_numpy(pc.cast(column, pa.timestamp("ns", zone)), np.int64)
        elapsed: Floats = (nanoseconds - int(self.origin * 10**9)) / 1e9
        self._last_elapsed = Decimal(elapsed[-1])
        return elapsed + self._leap_seconds

    def _cell_elapsed(self, cell: str) -> float:
        days, seconds = _moment(cell)
        in_leap_second = _LEAP_SECOND.search(cell) is not None
        if self._in_leap_second and not in_leap_second:
            self._leap_seconds += 1
        self._in_leap_second = in_leap_second

        first_days = self._first.days
        last = self._last_elapsed
        within_day = seconds - self._first.seconds
        if days or first_days:
            # 01/02/2024 has two readings, but only time since the first row matters. They differ
            # once the date changes, and then a step of one day is right and one of a month is not.
            candidates = [
                within_day + DAY * (days[form] - first_days[form])
                for form in days
                if form in first_days
            ]
            if not candidates:
                raise InputError(f"the time {shown(cell)} is not written like the first one")
            elapsed = min(candidates, key=lambda candidate: abs(candidate - last))
        else:
            midnights_passed = round((last - within_day) / DAY)
            elapsed = within_day + DAY * midnights_passed
        self._last_elapsed = elapsed
        return float(elapsed + self._leap_seconds)


def _has_zone(cell: str) -> bool:
    match = _MOMENT.fullmatch(cell.strip())
    if match is None:
        return False
    ends_in_utc = re.search("Z|UTC|GMT", cell[-4:]) is not None
    return ends_in_utc or match["sign"] is not None


def _moment(cell: str) -> _Moment:
    match = _MOMENT.fullmatch(cell.strip()[:_MAX_LENGTH])
    if match is None:
        date = cell[:_MAX_LENGTH]
        seconds = Decimal(0)
    else:
        date = match["date"]
        seconds = _seconds_into_day(match)
        if date is None:
            return _Moment({}, seconds)
    days = _days(date)
    if not days:
        raise InputError(f"{shown(cell)} is not a time; write seconds, or 2024-01-31 12:00:00.5")
    return _Moment(days, seconds)


def _seconds_into_day(match: re.Match[str]) -> Decimal:
    hours = int(match["hours"] or 0)
    minutes = int(match["minutes"])
    seconds = Decimal(match["seconds"].replace(",", ".").replace(":", "."))
    if match["date"] and match["hours"] is None:  # After a date, 12:30 is hours and minutes.
        hours = minutes
        minutes = int(seconds)
        seconds = Decimal(0)
    if match["half"]:
        hours %= 12
        if match["half"].upper() == "PM":
            hours += 12
    if match["sign"]:
        zone_minutes = 60 * int(match["zone"]) + int(match["zone_minutes"] or 0)
        minutes += zone_minutes if match["sign"] == "-" else -zone_minutes
    return HOUR * hours + 60 * minutes + seconds


@lru_cache(16)  # Row after row has the same date.
def _days(date: str) -> dict[str, int]:
    words = " ".join(re.split(r"[-/., ]+", date.strip()))
    days = {}
    for form in _DATE_FORMATS:
        with suppress(ValueError):
            days[form] = datetime.strptime(words, form).toordinal()
    return days
