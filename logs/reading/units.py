"""The unit of a column of time stamps: as the user or the header states it, or as it must be."""

import re
from fractions import Fraction

import numpy as np

from ...gains_store.errors import InputError, unknown
from ...gains_store.riccati import Floats
from .names import split_unit

PACKED = "hhmmss"
SECONDS = {
    **{"ns": Fraction(1, 10**9), "us": Fraction(1, 10**6), "ms": Fraction(1, 1000)},
    **{"s": Fraction(1), "min": Fraction(60), "h": Fraction(3600), "d": Fraction(86_400)},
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
_NO_UNIT = re.compile(
    r"(\W*(utc|gmt|gps|unix|posix|epoch|local|abs|rel|absolute|relative|time))*\W*"
)


def check_unit(name: str) -> None:
    if name not in _SPELLINGS:
        raise unknown("--time-unit", name, _SPELLINGS)


def stated_unit(name: str, beside: str | None) -> str | None:
    """From the column's name, or the text that stands beside it. A strange one is refused."""
    unit = (beside or split_unit(name)[1]).lower()
    words = re.split(r"[\W_]+", unit) if unit else re.split(r"[\W_]+", name.lower())
    for word in words:
        for found, spellings in _SPELLINGS.items():
            if (unit or len(word) > 2) and re.fullmatch(spellings, word):
                return found
    if not _NO_UNIT.fullmatch(unit):
        raise InputError(
            f"the time's unit {unit!r} is not known; give --time-unit, as one of "
            f"{', '.join(_SPELLINGS)}"
        )
    return None


def typical_step(times: Floats) -> float | None:
    steps = np.diff(times)
    if not len(steps := steps[steps > 0]):
        return None
    longest = 1.9 * quantile(steps, 0.3)  # longer steps have rows missing
    return float(steps[steps <= longest].mean())


def quantile(values: Floats, share: float) -> float:
    """numpy's own imports much else."""
    return float(np.interp(share * (len(values) - 1), np.arange(len(values)), np.sort(values)))


def implied_unit(first: float, elapsed: Floats, whole: bool, dt: float | None) -> tuple[str, bool]:
    """The unit, and whether anything but custom speaks for it.

    It is the one in which the rows are about dt apart, or else the one in which the first stamp is
    a recent date. Otherwise fractions are seconds, and whole numbers have the finest unit in which
    they are not closer than dt.
    """
    step, units = typical_step(elapsed), ("s", "ms", "us", "ns")
    recent = [unit for unit in units if 10**9 < first * SECONDS[unit] < 3 * 10**9]
    if dt is None or step is None:
        return (recent[0], True) if recent else ("s", False)
    shortest = quantile(np.diff(elapsed)[np.diff(elapsed) > 0], 0.1)
    for unit in units:
        ratio = step * SECONDS[unit] / dt
        if 0.75 < ratio < 1.34 and (unit == "s" or shortest > 0.5 * step):
            return unit, True
    if recent or not whole:
        return (recent[0], True) if recent else ("s", False)
    coarse = [unit for unit in units if shortest * SECONDS[unit] > 0.3 * dt]
    return coarse[-1] if coarse else "s", False
