"""The unit of a column of time stamps: as the user or the header states it, or as it must be."""

import re
from enum import IntEnum
from fractions import Fraction
from typing import NamedTuple

from ...gains_store.errors import InputError, unknown
from ...gains_store.riccati import Floats
from .names import split_unit
from .spacing import RATE_TOLERANCE, forward_steps, quantile, typical_step

HOUR = 3600
DAY = 24 * HOUR
WEEK = 7 * DAY
GPS_EPOCH = 315_964_800  # 6 January 1980, in Unix time
SPREADSHEET_EPOCH = -25_569 * DAY  # 30 December 1899, from which spreadsheets count days

PACKED = "hhmmss"
SECONDS = {
    "ns": Fraction(1, 10**9),
    "us": Fraction(1, 10**6),
    "ms": Fraction(1, 1000),
    "s": Fraction(1),
    "min": Fraction(60),
    "h": Fraction(HOUR),
    "d": Fraction(DAY),
}
_SPELLINGS = {
    "ns": r"ns|nsecs?|nanos|nanoseconds?",
    "us": r"[uµμ]s|[uµμ]secs?|micros|microseconds?",
    "ms": r"ms|msecs?|millis|milliseconds?",
    "s": r"s|secs?|seconds?|tow|gpst",
    "min": r"mins?|minutes?",
    "h": r"h|hrs?|hours?",
    "d": r"d|days?",
    PACKED: r"hhmmss",
}
# What may stand in a unit's place without being one, as in "time (UTC)".
_NO_UNIT = re.compile(
    r"(\W*(utc|gmt|gps|unix|posix|epoch|local|abs|rel|absolute|relative|time))*\W*"
)
_MIN_WORD_IN_NAME = 3  # letters; a shorter word within a name, such as "h", may mean anything

GUESSED_UNITS = ("s", "ms", "us", "ns")  # from coarse to fine
# The Unix times of 2001 and 2065, between which a stamp is taken for a date.
EARLIEST_DATE = 10**9
_LATEST_DATE = 3 * 10**9
# Rows are about dt apart if their step is within a factor of 4/3 of it.
MIN_STEP_OVER_DT = 0.75
_MAX_STEP_OVER_DT = 1.34
_SHORT_QUANTILE = 0.1  # stands for the shortest step, which a few odd rows must not set
_EVEN = 0.5  # Rows are evenly spaced if a short step is over this share of the typical one.
_TOO_CLOSE = 0.3  # of dt; rows that are closer would crowd into the same steps
_MOST_STEPS_APART = 5 * 10**5  # for rows on even the finest grid that anyone would choose
# Seconds. A log in Unix time may well have a row each second for a dt of 1 ms. But rows that are
# slower than this are a thousand steps apart only by a rare chance.
_SLOWEST_ROUND_STEP = 10.5


class Counts(NamedTuple):
    """What a column of numbers shows of its unit."""

    first: float
    elapsed: Floats  # at its first rows
    are_whole: bool
    are_written_whole: bool  # as a counter's are, without even a fraction of 0


class Ground(IntEnum):
    """What speaks for a unit, from weak to strong."""

    CUSTOM = 0
    DT = 1
    DATE = 2
    UPTIME = 3  # It looks like a date, but fits dt as closely as only a counter would.
    OTHER_CLOCK = 4


class Guess(NamedTuple):
    """A unit that nobody has stated."""

    unit: str
    ground: Ground
    rival: str | None = None  # another unit for which something speaks
    in_doubt: bool = False  # as much speaks for the rival


def check_unit(name: str) -> None:
    if name not in _SPELLINGS:
        raise unknown("--time-unit", name, _SPELLINGS)


def stated_unit(name: str, beside: str | None) -> str | None:
    """From the column's name, or the text that stands beside it. A strange one is refused."""
    stated = (beside or split_unit(name).unit).lower()
    if stated:
        words = words_of(stated)
    else:
        words = [word for word in words_of(name.lower()) if len(word) >= _MIN_WORD_IN_NAME]
    for word in words:
        for unit, spellings in _SPELLINGS.items():
            if re.fullmatch(spellings, word):
                return unit
    if not _NO_UNIT.fullmatch(stated):
        raise InputError(
            f"the time's unit {stated!r} is not known; give --time-unit, as one of "
            f"{', '.join(_SPELLINGS)}"
        )
    return None


def implied_unit(counts: Counts, dt: float | None, dt_is_given: bool) -> Guess:
    """The unit in which the first stamp is a recent date, or else the rows are about dt apart.

    Otherwise fractions are seconds, and whole numbers have the finest unit in which they are not
    much closer than dt.
    """
    step = typical_step(counts.elapsed)
    by_date = _unit_of_recent_date(counts.first)
    if dt is None or step is None:
        return Guess(by_date, Ground.DATE) if by_date else Guess("s", Ground.CUSTOM)

    short_step = quantile(forward_steps(counts.elapsed), _SHORT_QUANTILE)
    by_dt = _unit_that_fits(step / dt, is_even=short_step > _EVEN * step)
    if by_date and step * SECONDS[by_date] > _MOST_STEPS_APART * dt:
        by_date = None  # 1,700,000,000 is also 28 minutes of a board's microseconds.
    if by_date and by_dt in (None, by_date):
        return Guess(by_date, Ground.DATE)
    if by_dt is None:
        return _without_a_fit(counts, step / dt, short_step / dt)

    fits_closely = abs(step * SECONDS[by_dt] / dt - 1) < RATE_TOLERANCE
    if by_date:
        is_counter = counts.are_whole and fits_closely
        return _date_or_counter(counts, by_date, by_dt, is_counter, step, dt)
    # A dt that was set for this log may be meant to be much finer than its seconds.
    is_chance = not fits_closely or (not counts.are_whole and step < _SLOWEST_ROUND_STEP)
    if by_dt != "s" and dt_is_given and is_chance:
        return Guess("s", Ground.CUSTOM, rival=by_dt, in_doubt=True)
    return Guess(by_dt, Ground.DT)


def _without_a_fit(counts: Counts, step_over_dt: float, short_step_over_dt: float) -> Guess:
    if is_serial_day(counts.first) and MIN_STEP_OVER_DT < step_over_dt * DAY < _MAX_STEP_OVER_DT:
        return Guess("d", Ground.DATE)
    if counts.are_whole:
        for unit in reversed(GUESSED_UNITS):
            if short_step_over_dt * SECONDS[unit] > _TOO_CLOSE:
                return Guess(unit, Ground.CUSTOM)
    return Guess("s", Ground.CUSTOM)


def _date_or_counter(
    counts: Counts, by_date: str, by_dt: str, is_counter: bool, step: float, dt: float
) -> Guess:
    """For stamps that are a date in one unit, and fit dt in another."""
    step_as_date = float(step * SECONDS[by_date])
    if step_as_date < _TOO_CLOSE * dt:
        return Guess(by_dt, Ground.DT)
    if is_counter and step_as_date > _SLOWEST_ROUND_STEP:
        return Guess(by_dt, Ground.UPTIME, rival=by_date)
    if counts.are_written_whole:
        return Guess(by_date, Ground.DATE, rival=by_dt, in_doubt=True)
    return Guess(by_date, Ground.DATE)


def _unit_that_fits(step_over_dt: float, is_even: bool) -> str | None:
    for unit in GUESSED_UNITS:
        fits = MIN_STEP_OVER_DT < step_over_dt * SECONDS[unit] < _MAX_STEP_OVER_DT
        if fits and (unit == "s" or is_even):
            return unit
    return None


def _unit_of_recent_date(stamp: float) -> str | None:
    for unit in GUESSED_UNITS:
        if EARLIEST_DATE < stamp * SECONDS[unit] < _LATEST_DATE:
            return unit
    return None


def is_serial_day(stamp: float) -> bool:
    """Whether it is a recent date as a spreadsheet stores one."""
    return EARLIEST_DATE < stamp * DAY + SPREADSHEET_EPOCH < _LATEST_DATE


def words_of(text: str) -> list[str]:
    return re.split(r"[\W_]+", text)
