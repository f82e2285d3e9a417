"""Times of day that are packed into one number, so that 12:30:05 is 123005."""

import numpy as np

from ...gains_store.riccati import Bools, Floats
from .source import RowError
from .spacing import typical_step

# What a minute and an hour add to a packed number, and by how much that is more than they last.
_PACKED_MINUTE = 100
_PACKED_HOUR = 10_000
_MINUTE_LEAP = _PACKED_MINUTE - 60
_HOUR_LEAP = _PACKED_HOUR - 60 * _PACKED_MINUTE

# Digits of a fraction may follow without a point. 1000 means that the last three are milliseconds.
_TICKS_PER_SECOND = (1, 1000, 100, 10)  # the likeliest first
_SUSPECTED_TICKS = (1, 100, 1000)
_DECIMALS = 6  # Unpacking leaves crumbs of rounding beyond them.


class Unpacker:
    """Reads a column that is known to be packed. Its first block shows how fine its ticks are."""

    def __init__(self) -> None:
        self._ticks_per_second: int | None = None

    def seconds(self, stamps: Floats) -> Floats:
        """Since midnight."""
        if self._ticks_per_second is None:
            fitting = (ticks for ticks in _TICKS_PER_SECOND if _is_clock(stamps / ticks).all())
            self._ticks_per_second = next(fitting, 1)
        packed = stamps / self._ticks_per_second
        valid = _is_clock(packed)
        if not valid.all():
            row = int(valid.argmin())
            stamp = packed[row] * self._ticks_per_second
            raise RowError(f"{stamp:.15g} is no time of the form hhmmss", row)
        # Each packed minute is 40 too long. An hour also holds 40 packed minutes that never were.
        minutes = packed // _PACKED_MINUTE
        hours = packed // _PACKED_HOUR
        seconds: Floats = packed - _MINUTE_LEAP * minutes - 40 * 60 * hours
        return np.round(seconds, _DECIMALS)


class PackingDetector:
    """Refuses a column whose unit was guessed, if it turns out to be packed.

    Read as a number, hhmmss leaps by 40 at the end of each minute.
    """

    def __init__(self) -> None:
        self._possible_ticks = list(_SUSPECTED_TICKS)  # under which every stamp so far is a time

    def check(self, stamps: Floats) -> None:
        for ticks in tuple(self._possible_ticks):
            packed = stamps[np.isfinite(stamps)] / ticks
            if not len(packed) or 0 <= packed.min() <= packed.max() < 60:  # all in one minute
                continue
            if _is_clock(packed).all():
                _refuse_leaps(packed)
            else:
                self._possible_ticks.remove(ticks)


def _refuse_leaps(packed: Floats) -> None:
    usual = typical_step(packed) or np.inf
    minute_turns = np.diff(packed // _PACKED_MINUTE) > 0
    unpacked_steps = np.diff(packed) % _HOUR_LEAP - _MINUTE_LEAP
    leaps = minute_turns & (np.abs(unpacked_steps - usual) < usual)
    if usual >= _MINUTE_LEAP / 2:  # A leap would not stand out among such long steps.
        return
    # Seconds that count from 0 look like a time before one o'clock, and may have one such gap.
    leaps_needed = 2 if packed[0] < _PACKED_HOUR else 1
    if leaps.sum() >= leaps_needed:
        raise RowError(
            "the time has a gap of 40 s at the end of each minute, so its clock seems to "
            "be packed as hhmmss; say so with --time-unit hhmmss, or give its real unit",
            int(leaps.argmax()) + 1,
        )


def _is_clock(packed: Floats) -> Bools:
    """Which stamps can be hhmmss. A missing one can, and so can a leap second."""
    outside_day = (packed < 0) | (packed >= 24 * _PACKED_HOUR)
    bad_minutes = packed % _PACKED_HOUR >= 60 * _PACKED_MINUTE
    bad_seconds = packed % _PACKED_MINUTE >= 61
    return ~(outside_day | bad_minutes | bad_seconds)
