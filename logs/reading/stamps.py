"""Time stamps as exact decimals. A float64 cannot hold 19 digits of nanoseconds."""

import re
from contextlib import suppress
from datetime import datetime
from decimal import Decimal
from functools import lru_cache

from ...gains_store.errors import InputError, shown
from .cells import Numbers, is_missing

_DAY = 86_400
_MOMENT = re.compile(
    r"(?:(?P<date>.{6,30}?)(?:,? +|T|_))??"
    r"(?:(?P<hours>\d\d?):)?(?P<minutes>\d\d?):(?P<seconds>\d\d(?:[.,]\d{1,18})?)"
    r" *(?P<half>[AP]M)? *(?:Z|UTC|GMT)? *"
    r"(?:(?P<sign>[-+])(?P<zone>\d\d):?(?P<zone_minutes>\d\d)?)?",
    re.IGNORECASE,
)
_DATE_FORMATS = (
    *("%Y %m %d", "%m %d %Y", "%d %m %Y", "%m %d %y", "%d %m %y"),
    *("%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%d %b %y"),
)


class Stamps:
    """Reads a time column: numbers as they stand, and dates as seconds since the first."""

    def __init__(self, numbers: Numbers, sample: list[str]) -> None:
        self._numbers = numbers
        self.dated = any(":" in cell for cell in sample)
        self._first: tuple[dict[str, int], Decimal] | None = None
        self._last = Decimal(0)

    def __call__(self, cell: str) -> Decimal | None:
        if not self.dated:
            digits = self._numbers.digits(cell)
            if digits is not None and not abs(float(digits)) < 1e25:
                raise InputError(f"the time {shown(cell)} is absurdly large")
            return None if digits is None else Decimal(digits)
        if is_missing(cell):
            return None
        days, seconds = _moment(cell)
        self._first = first_days, first_seconds = self._first or (days, seconds)
        elapsed = seconds - first_seconds
        # 01/02/2024 has two readings, but only time since the first row matters. They differ once
        # the date changes, and then a step of one day is right and one of a month is not.
        options = [elapsed + _DAY * (days[f] - first_days[f]) for f in days if f in first_days]
        if not days and not first_days:  # a time of day, which may have passed midnight
            options = [elapsed + _DAY * round((self._last - elapsed) / _DAY)]
        if not options:
            raise InputError(f"the time {shown(cell)} is not written like the first one")
        self._last = min(options, key=lambda option: abs(option - self._last))
        return self._last


def _moment(cell: str) -> tuple[dict[str, int], Decimal]:
    """The day's number under each reading of the date, and the seconds into that day."""
    found = _MOMENT.fullmatch(cell.strip()[:100])
    if found is None or (found["date"] and not _days(found["date"])):
        raise InputError(f"{shown(cell)} is not a time; write seconds, or 2024-01-31 12:00:00.5")
    hours, minutes = int(found["hours"] or 0), int(found["minutes"])
    seconds = Decimal(found["seconds"].replace(",", "."))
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
