"""Cells that hold dates or times of day, taken apart into days and the time within them."""

import re
from contextlib import suppress
from datetime import datetime
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...gains_store.errors import InputError, shown
from ...gains_store.riccati import Bools, Floats
from .. import arrow
from ..arrow import Texts
from ..blocks import Whole
from .numerals import each_distinct, is_missing
from .source import Column, RowError
from .units import DAY, HOUR

ORDERS = ("mdy", "dmy", "ymd")  # in which a date such as 03/04/05 may be written
NO_DAY = -(10**9)
NANO = 10**9  # in a second
WEEK_AND_SECOND = r"[1-3]\d{3} \d{1,6}(\.\d*)?"  # of GPS time

# Anything with a colon, 20240131T120000, or a date alone, as in 2024-01-31 and 31 Jan 2024.
DATED = re.compile(
    r".*:|\d{8}T\d{6}|"
    r"(?!\s*\d+\.\d*[eE]-)"  # 8.42e-01 has the form of the first date, but is a number
    r"\s*(\d+[-/.]\w+[-/.]\d+|\d+ [A-Za-z]+ \d+|[A-Za-z]+ \d+,? \d+)\s*$"
)
_BASIC_ISO = r"^(\d{8})T(\d\d)(\d\d)(\d\d)"
_MOMENT = (
    r"(?i)^(?:(?P<date>.{6,30}?)(?:,? +|T|_))??"
    r"(?:(?P<hours>\d{1,5}):)?(?P<minutes>\d\d?):(?P<seconds>\d\d)"
    r"(?:[.,](?P<fraction>\d{1,9})\d{0,9}|:(?P<milliseconds>\d{3}))?"
    r" *(?P<half>[AP]M)? *(?P<utc>Z|UTC|GMT)? *"
    r"(?:(?P<sign>[-+])(?P<zone>\d\d):?(?P<zone_minutes>\d\d)?)?$"
)
_PLAIN_ISO = re.compile(r"\d{4}-\d\d-\d\d")
_MAX_DATE_LENGTH = 100  # characters of a cell that are looked at

_PLAIN_FORMATS = ("%Y %m %d", "%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%d %b %y")
_FORMATS_BY_ORDER = {
    "mdy": ("%m %d %Y", "%m %d %y"),
    "dmy": ("%d %m %Y", "%d %m %y"),
    "ymd": ("%y %m %d",),
}
_UNIX_DAY = datetime(1970, 1, 1).toordinal()


class Moments(NamedTuple):
    """A block of stamps. What a row holds beside `given` means nothing if that is false."""

    given: Bools
    days: Whole  # since 1970 in each of ORDERS, or NO_DAY where the cell has no such date
    nanoseconds: Whole  # into that day, less the offset of any zone
    short: Bools  # as 08:30 is, which has been read as minutes and seconds
    in_leap_second: Bools

    @property
    def has_date(self) -> Bools:
        return np.asarray((self.days != NO_DAY).any(axis=1))


class Style(NamedTuple):
    """How a column's stamps are written, as its first shows."""

    zoned: bool
    shape: str  # of the date, as in 0/0/0000; alike for all that one program writes


def style_of(cell: str) -> Style:
    cell = re.sub(_BASIC_ISO, r"\1T\2:\3:\4", cell.strip())[:_MAX_DATE_LENGTH]
    match = re.match(_MOMENT, cell)
    date = cell if match is None else match["date"] or ""
    shape = re.sub(r"\d", "0", re.sub(r"\b\d\d\b", "0", date))
    return Style(zoned=bool(match and (match["utc"] or match["sign"])), shape=shape)


def moments_of(column: Column) -> Moments:
    """From datetime64, or from text. Arrow's own cast is many times faster than a pattern."""
    if isinstance(column, np.ndarray):
        nanoseconds = column.astype("datetime64[ns]").view(np.int64)
        return _of_unix_time(nanoseconds, given=~np.isnat(column))
    column = pc.ascii_trim_whitespace(column)
    (first_cell,) = arrow.listed(column.slice(0, 1))
    if _PLAIN_ISO.match(first_cell):
        zone = "UTC" if style_of(first_cell).zoned else None
        with suppress(ValueError):
            nanoseconds = arrow.to_numpy(pc.cast(column, pa.timestamp("ns", zone)), np.int64)
            return _of_unix_time(nanoseconds, given=np.ones(len(column), np.bool_))
    return _of_text(column)


def times_of_day(seconds: Floats) -> Moments:
    nanoseconds = np.rint(np.nan_to_num(seconds) * NANO).astype(np.int64)
    moments = _of_unix_time(nanoseconds, given=np.isfinite(seconds))
    return moments._replace(days=np.full_like(moments.days, NO_DAY))


def _of_unix_time(nanoseconds: Whole, given: Bools) -> Moments:
    days, within_day = np.divmod(nanoseconds, DAY * NANO)
    in_any_order = np.repeat(np.where(given, days, NO_DAY)[:, None], len(ORDERS), axis=1)
    never = np.zeros(len(given), np.bool_)
    return Moments(given, in_any_order, within_day, short=never, in_leap_second=never)


class _Parts:
    """The groups of the pattern in each cell. All are empty where it does not match."""

    def __init__(self, column: Texts) -> None:
        cells = column.view("binary")
        if arrow.matching(column, _BASIC_ISO).any():
            cells = pc.replace_substring_regex(cells, _BASIC_ISO, r"\1T\2:\3:\4")
        self._groups = pc.extract_regex(cells, _MOMENT)

    def text(self, name: str) -> Texts:
        return self._groups.field(name).view("string")

    def has(self, name: str) -> Bools:
        return arrow.lengths(self.text(name)) > 0

    def starts(self, name: str, pattern: str) -> Bools:
        return arrow.matching(self.text(name), f"^{pattern}")

    def number(self, name: str) -> Whole:
        return arrow.to_numpy(pc.ascii_lpad(self.text(name), 1, "0"), np.int64)

    def nanoseconds(self, name: str) -> Whole:
        """From the digits of a fraction."""
        return arrow.to_numpy(pc.ascii_rpad(self.text(name), 9, "0"), np.int64)


def _of_text(column: Texts) -> Moments:
    parts = _Parts(column)
    has_time = parts.has("seconds")
    dates = pc.if_else(arrow.from_numpy(has_time), parts.text("date"), column)
    try:
        days = each_distinct(dates, _days, (np.int64, len(ORDERS)))
    except RowError as error:
        (cell,) = arrow.listed(column.slice(error.row, 1))
        advice = "write seconds, or 2024-01-31 12:00:00.5"
        raise RowError(f"{shown(cell)} is not a time; {advice}", error.row) from None
    has_date = np.asarray((days != NO_DAY).any(axis=1))

    fraction = parts.nanoseconds("fraction") + parts.nanoseconds("milliseconds")
    hours = parts.number("hours")
    minutes = parts.number("minutes")
    seconds = parts.number("seconds")
    has_hours = parts.has("hours")
    in_leap_second = has_hours & (minutes == 59) & (seconds == 60)
    within_day = HOUR * hours + 60 * minutes + seconds

    # With a date, a half of the day or a zone, 12:30 is hours and minutes.
    is_on_a_clock = has_date | parts.has("half") | parts.has("utc") | parts.has("sign")
    within_day = np.where(is_on_a_clock & ~has_hours, 60 * within_day, within_day)
    in_half = within_day % (DAY // 2) + DAY // 2 * parts.starts("half", "[Pp]")
    within_day = np.where(parts.has("half"), in_half, within_day)
    zone = HOUR * parts.number("zone") + 60 * parts.number("zone_minutes")
    within_day += np.where(parts.starts("sign", "-"), zone, -zone)

    short = has_time & ~has_hours & ~is_on_a_clock
    return Moments(has_time | has_date, days, within_day * NANO + fraction, short, in_leap_second)


@lru_cache(16)  # Block after block has the same date.
def _days(date: str) -> tuple[int, ...]:
    """In each of ORDERS. A date that leaves no doubt is the same in all."""
    if is_missing(date):
        return (NO_DAY,) * len(ORDERS)
    date = re.sub(r"^((?:19|20)\d\d)(\d\d)(\d\d)$", r"\1 \2 \3", date[:_MAX_DATE_LENGTH])
    words = " ".join(re.split(r"[-/., ]+", date.strip()))
    days = tuple(_day(words, (*_PLAIN_FORMATS, *_FORMATS_BY_ORDER[order])) for order in ORDERS)
    if set(days) == {NO_DAY}:
        raise InputError("no date")
    return days


def _day(words: str, formats: tuple[str, ...]) -> int:
    for form in formats:
        with suppress(ValueError):
            return datetime.strptime(words, form).toordinal() - _UNIX_DAY
    return NO_DAY
