"""Dates and times of day, as seconds since the first."""

import re
from contextlib import suppress
from datetime import datetime
from decimal import Decimal
from fractions import Fraction
from functools import lru_cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...gains_store.errors import InputError, shown
from ...gains_store.riccati import Floats
from .. import arrow
from ..arrow import Texts
from .cells import is_missing
from .source import RowError

DATED = re.compile(r".*:|\s*(\d+[-/.]\w+[-/.]\d+|\d+ [A-Za-z]+ \d+|[A-Za-z]+ \d+,? \d+)\s*$")
_ISO, _UNIX_DAY = "%Y %m %d", 719_163
_DAY = 86_400
_MOMENT = re.compile(
    r"(?:(?P<date>.{6,30}?)(?:,? +|T|_))??"
    r"(?:(?P<hours>\d\d?):)?(?P<minutes>\d\d?):(?P<seconds>\d\d(?:[.,]\d{1,18}|(?(hours):\d{3}|$^))?)"
    r" *(?P<half>[AP]M)? *(?:Z|UTC|GMT)? *"
    r"(?:(?P<sign>[-+])(?P<zone>\d\d):?(?P<zone_minutes>\d\d)?)?",
    re.IGNORECASE,
)
_DATE_FORMATS = (
    *("%Y %m %d", "%m %d %Y", "%d %m %Y", "%m %d %y", "%d %m %y"),
    *("%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%d %b %y"),
)


class Dates:
    """Reads a column of them."""

    def __init__(self, first: str) -> None:
        self._days, self._seconds = _moment(first)
        found = _MOMENT.fullmatch(first.strip())
        self.is_local = not (found and (found["sign"] or re.search("Z|UTC|GMT", first[-4:])))
        day = next(iter(self._days.values()), _UNIX_DAY) - _UNIX_DAY
        self.origin = _DAY * day + Fraction(self._seconds)  # the first, in Unix time
        self._last, self._leaps, self._leaping = Decimal(0), 0, False

    def __call__(self, column: Texts) -> Floats:
        if _ISO in self._days and not self._leaping:
            with suppress(ValueError):
                kind = pa.timestamp("ns", None if self.is_local else "UTC")
                nanoseconds = arrow.to_numpy(pc.cast(column, kind), np.int64)
                elapsed: Floats = (nanoseconds - int(self.origin * 10**9)) / 1e9
                self._last = Decimal(elapsed[-1])
                return elapsed + self._leaps
        values = np.empty(len(column))
        for row, cell in enumerate(arrow.listed(column)):
            try:
                values[row] = np.nan if is_missing(cell) else self._elapsed(cell)
            except InputError as error:
                raise RowError(str(error), row) from None
        return values

    def _elapsed(self, cell: str) -> float:
        (days, seconds), first = _moment(cell), self._days
        leaping = re.search(r"\d:59:60", cell) is not None
        self._leaps, self._leaping = self._leaps + (self._leaping and not leaping), leaping
        elapsed = seconds - self._seconds
        # 01/02/2024 has two readings, but only time since the first row matters. They differ once
        # the date changes, and then a step of one day is right and one of a month is not.
        options = [elapsed + _DAY * (days[form] - first[form]) for form in days if form in first]
        if not days and not first:  # a time of day, which may have passed midnight
            options = [elapsed + _DAY * round((self._last - elapsed) / _DAY)]
        if not options:
            raise InputError(f"the time {shown(cell)} is not written like the first one")
        self._last = min(options, key=lambda option: abs(option - self._last))
        return float(self._last + self._leaps)


def _moment(cell: str) -> tuple[dict[str, int], Decimal]:
    """The day's number under each reading of the date, and the seconds into that day."""
    found = _MOMENT.fullmatch(cell.strip()[:100])
    if found is None and _days(cell[:100]):
        return _days(cell[:100]), Decimal(0)
    if found is None or (found["date"] and not _days(found["date"])):
        raise InputError(f"{shown(cell)} is not a time; write seconds, or 2024-01-31 12:00:00.5")
    hours, minutes = int(found["hours"] or 0), int(found["minutes"])
    seconds = Decimal(found["seconds"].replace(",", ".").replace(":", "."))
    if found["date"] and found["hours"] is None:  # after a date, 12:30 is hours and minutes
        hours, minutes, seconds = minutes, int(seconds), Decimal(0)
    if found["half"]:
        hours = hours % 12 + 12 * (found["half"].upper() == "PM")
    if found["sign"]:
        zone = 60 * int(found["zone"]) + int(found["zone_minutes"] or 0)
        minutes += zone if found["sign"] == "-" else -zone
    return _days(found["date"]) if found["date"] else {}, 3600 * hours + 60 * minutes + seconds


@lru_cache(16)
def _days(date: str) -> dict[str, int]:
    words, days = " ".join(re.split(r"[-/., ]+", date.strip())), {}
    for form in _DATE_FORMATS:
        with suppress(ValueError):
            days[form] = datetime.strptime(words, form).toordinal()
    return days
