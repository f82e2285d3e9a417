"""The unit of a column of time stamps: as the user or the header states it, or as it must be."""

import re
from fractions import Fraction
from typing import NamedTuple

from ...gains_store.errors import InputError, unknown
from ...gains_store.riccati import Floats
from .names import split_unit
from .spacing import forward_steps, quantile, typical_step

HOUR = 3600
DAY = 24 * HOUR
WEEK = 7 * DAY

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

_GUESSED_UNITS = ("s", "ms", "us", "ns")  # from coarse to fine
# The Unix times of 2001 and 2065, between which a stamp is taken for a date.
_EARLIEST_DATE = 10**9
_LATEST_DATE = 3 * 10**9
# Rows are about dt apart if their step is within a factor of 4/3 of it.
_MIN_STEP_OVER_DT = 0.75
_MAX_STEP_OVER_DT = 1.34
_SHORT_QUANTILE = 0.1  # stands for the shortest step, which a few odd rows must not set
_EVEN = 0.5  # Rows are evenly spaced if a short step is over this share of the typical one.
_TOO_CLOSE = 0.3  # of dt; rows that are closer would crowd into the same steps


class Guess(NamedTuple):
    """A unit that nobody has stated."""

    unit: str
    sure: bool  # something other than custom speaks for it


def check_unit(name: str) -> None:
    if name not in _SPELLINGS:
        raise unknown("--time-unit", name, _SPELLINGS)


def stated_unit(name: str, beside: str | None) -> str | None:
    """From the column's name, or the text that stands beside it. A strange one is refused."""
    stated = (beside or split_unit(name).unit).lower()
    if stated:
        words = _words(stated)
    else:
        words = [word for word in _words(name.lower()) if len(word) >= _MIN_WORD_IN_NAME]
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


def implied_unit(first: float, elapsed: Floats, whole: bool, dt: float | None) -> Guess:
    """The unit in which the rows are about dt apart, or else the first stamp is a recent date.

    Otherwise fractions are seconds, and whole numbers have the finest unit in which they are not
    much closer than dt.
    """
    step = typical_step(elapsed)
    by_date = _unit_of_recent_date(first)
    if dt is None or step is None:
        return by_date or Guess("s", sure=False)

    short_step = quantile(forward_steps(elapsed), _SHORT_QUANTILE)
    is_even = short_step > _EVEN * step
    for unit in _GUESSED_UNITS:
        fits_dt = _MIN_STEP_OVER_DT < step * SECONDS[unit] / dt < _MAX_STEP_OVER_DT
        if fits_dt and (unit == "s" or is_even):
            return Guess(unit, sure=True)
    if by_date is not None:
        return by_date
    if whole:
        for unit in reversed(_GUESSED_UNITS):
            if short_step * SECONDS[unit] > _TOO_CLOSE * dt:
                return Guess(unit, sure=False)
    return Guess("s", sure=False)


def _unit_of_recent_date(stamp: float) -> Guess | None:
    for unit in _GUESSED_UNITS:
        if _EARLIEST_DATE < stamp * SECONDS[unit] < _LATEST_DATE:
            return Guess(unit, sure=True)
    return None


def _words(text: str) -> list[str]:
    return re.split(r"[\W_]+", text)
