"""Clocks that start again, or that are put forward or back by an hour."""

from fractions import Fraction
from typing import NamedTuple

import numpy as np

from ...gains_store.riccati import Floats
from .source import Notes
from .spacing import SPACING_SAMPLE, typical_step
from .units import DAY, HOUR, WEEK

_MIN_JUMP = 1000  # seconds; a shorter step is not examined
_MAX_USUAL_STEP = 600  # seconds; in a slower log, a jump cannot be told from a few missing rows
_NEARLY_ALL = 0.99  # A clock that starts again falls back by more than this share of its range.
_SLACK = 1.5  # usual steps by which jitter, or a missing row, may hide an exact hour


class ClockKind(NamedTuple):
    """What decides the jumps that a clock can make."""

    origin: Fraction  # its first stamp, in seconds
    tick: Fraction  # the seconds in its unit
    dated: bool  # its stamps are dates or times of day, and not a count that may start again
    local: bool  # they have no zone, so they may follow summer time


class JumpMender:
    """Follows one clock from block to block, and says what to add so that its time goes on."""

    def __init__(self, notes: Notes) -> None:
        self._notes = notes
        self._usual_step = np.inf  # Nothing is mended until it is known.
        self._last_elapsed = 0.0  # as read, without the shift
        self._shift = 0.0  # for all the jumps so far
        # For each change of summer time, the hour from which no stamp is in doubt, and the shift.
        self.summer_changes: dict[int, int] = {}

    def shifts(self, elapsed: Floats, kind: ClockKind) -> Floats:
        """The seconds to add to each stamp of the next block."""
        shifts = np.full(len(elapsed), self._shift)
        stamped_rows = np.flatnonzero(np.isfinite(elapsed))
        if self._usual_step == np.inf:
            self._usual_step = typical_step(elapsed[stamped_rows[:SPACING_SAMPLE]]) or np.inf
        steps = np.diff(elapsed[stamped_rows], prepend=self._last_elapsed)
        if self._usual_step < _MAX_USUAL_STEP:
            is_jump = np.abs(steps) > _MIN_JUMP
            for row, step in zip(stamped_rows[is_jump], steps[is_jump], strict=True):
                stamp = float(kind.origin) + elapsed[row]
                shift = self._shift_for(step, stamp, kind)
                shifts[row:] += shift
                self._shift += shift
        if len(stamped_rows):
            self._last_elapsed = elapsed[stamped_rows[-1]]
        return shifts

    def _shift_for(self, step: float, stamp: float, kind: ClockKind) -> float:
        """For a jump by `step` that has led to `stamp`."""
        if not kind.dated:
            for length, when in _ranges(kind.tick).items():
                stays_in_range = 0 <= stamp < stamp - step <= length
                if stays_in_range and step < -_NEARLY_ALL * length:
                    self._notes.add(f"the clock starts again {when}, and was read as going on")
                    return length

        slack = _SLACK * self._usual_step
        jump = abs(step - self._usual_step)
        if abs(jump - HOUR) > slack:
            return 0
        is_on_the_hour = stamp % HOUR < slack
        if kind.local and is_on_the_hour:
            self._notes.add(
                "the clock changes by exactly an hour, as local time does for summer time "
                "(daylight saving), and was read as going on; stamps with a zone leave no doubt"
            )
            shift = -HOUR if step > 0 else HOUR
            self.summer_changes[int(stamp // HOUR) * HOUR + max(shift, 0)] = shift
            return shift
        self._notes.add(
            "the time jumps by exactly an hour, which is more likely a clock change, such as "
            "summer time, than a gap; it was read as it stands"
        )
        return 0


def _ranges(tick: Fraction) -> dict[float, str]:
    """The seconds after which a count may start again, with the words for a note."""
    return {
        DAY: "at midnight",
        WEEK: "at the end of the GPS week",
        float(2**32 * tick): "as a 32-bit counter does",
    }
