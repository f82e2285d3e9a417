"""Commands hold until the next one. But if they came on a beat and stop, something has failed.

Nothing then tells whether the plant holds the last command too, so the estimates are in doubt.
overdue.py has what the covariance allows for that.
"""

from collections import deque
from collections.abc import Collection
from math import inf
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...gains_store.model import Model
from ..estimator.inputs import NO_TROUBLE, Trouble
from ..estimator.silences import NOTICE_SECONDS, doubt_steps

NEVER = 2**63  # a step after any other
KEPT_GAPS = 16  # the latest, which show the beat
_ENOUGH_GAPS = 12
# On a beat, this share of the gaps is within this share of their median, or within a step of it.
_REGULAR_SHARE = 2 / 3
_JITTER = 0.25
# Commands have stopped after so many beats, and so many times a long gap, which losses make.
_MISSED_BEATS = 4
_LONG_GAPS = 2


class Beat(NamedTuple):
    """Of commands. Both are gaps in steps."""

    usual: int
    limit: int  # the longest that is no stop


def least_stop(model: Model) -> int:
    """The steps that no beat makes a stop."""
    return max(int(NOTICE_SECONDS / (model.dt or inf)), _MISSED_BEATS)


def beat_of(gaps: Collection[int], least_stop: int) -> Beat | None:
    """None if these gaps are too few, or too uneven."""
    if len(gaps) < _ENOUGH_GAPS:
        return None
    usual = sorted(gaps)[len(gaps) // 2]
    regular = [gap for gap in gaps if abs(gap - usual) <= max(_JITTER * usual, 1)]
    if len(regular) < _REGULAR_SHARE * len(gaps):
        return None
    # Gaps that were stops themselves must not hide the next one.
    longest = max(gap for gap in gaps if gap <= _MISSED_BEATS * usual)
    return Beat(usual, limit=max(least_stop, _MISSED_BEATS * usual, _LONG_GAPS * longest))


class Stop(NamedTuple):
    """A gap in the commands that their beat does not explain."""

    last: int  # the step of the command before it
    limit: int  # the longest gap that would have been no stop
    resumed: int = NEVER  # the step of the command after it

    @property
    def held(self) -> range:
        """The steps that are flagged as having no input."""
        return range(self.last + self.limit + 1, self.resumed)

    def doubted(self, doubt_steps: int) -> range:
        is_void = self.resumed - self.last <= self.limit
        return range(0) if is_void else range(self.held.start, self.resumed + doubt_steps + 1)


class Commands:
    """The steps at which one run's commands came. It changes no estimate, so no rewind needs it."""

    def __init__(self, model: Model) -> None:
        self._least_stop = least_stop(model)
        # A run may begin with an old report, from before the first command that was sent after it.
        head_start = max([0, *(sensor.delay for sensor in model.sensors)]) / (model.dt or inf)
        self._first_limit = self._least_stop + round(head_start)
        self.doubt_steps = doubt_steps(model)
        self._gaps: deque[int] = deque(maxlen=KEPT_GAPS)
        self._last: int | None = None  # the highest step that has one
        self._awaited_from: int | None = None  # if the first command is due from some step
        # The latest that have ended. The steps of one go out while the doubt of another lasts.
        self._ended: deque[Stop] = deque(maxlen=2)

    def await_from(self, k: int) -> None:
        """The run begins at step k, and its first command is due."""
        self._awaited_from = k

    def note(self, k: int) -> None:
        """A command has come for step k."""
        last = self._last
        if last is None:
            if stop := self._stop_by(k):
                self._ended.append(stop._replace(resumed=k))
            self._last = k
        elif k > last:
            if k - last > self._least_stop and (stop := self._stop_by(k)):
                self._ended.append(stop._replace(resumed=k))
            self._gaps.append(k - last)
            self._last = k
        elif self._ended and self._ended[-1].last < k < self._ended[-1].resumed:
            self._ended[-1] = self._ended[-1]._replace(last=k)  # it was only overtaken

    def note_all(self, ks: NDArray[np.int64], end: int) -> list[Stop]:
        """`note` for rising steps, which are all new. Returns the stops that matter up to `end`."""
        stops = dict.fromkeys(self._ended)
        long_gaps = np.flatnonzero(np.diff(ks) > self._least_stop)
        for steady in np.split(ks, long_gaps + 1) if len(ks) else ():
            self.note(int(steady[0]))
            stops.update(dict.fromkeys(self._ended))
            self._gaps.extend(np.diff(steady[-KEPT_GAPS - 1 :]).tolist())
            self._last = int(steady[-1])
        unended = self._stop_by(end)
        return [*stops, unended] if unended else list(stops)

    def renumber(self, shift: int) -> None:
        """For a run with a new prior, in which the step that was `shift` is step 0."""
        self._ended.clear()
        if self._last is not None:
            self._last -= shift
        if self._awaited_from is not None:
            self._awaited_from -= shift

    def have_stopped(self, k: int) -> bool:
        return self._stop_by(k) is not None

    def trouble(self, k: int) -> Trouble:
        if self._stop_by(k):
            return Trouble(held=True, doubtful=True)
        for stop in reversed(self._ended):
            if k in stop.doubted(self.doubt_steps):
                return Trouble(held=k in stop.held, doubtful=True)
        return NO_TROUBLE

    def _stop_by(self, k: int) -> Stop | None:
        """The stop that it is if no more commands come before step k."""
        last = self._last
        if last is None:
            first = self._awaited_from
            is_overdue = first is not None and k - first > self._first_limit
            return Stop(first or 0, self._first_limit) if is_overdue else None
        if k - last <= self._least_stop:
            return None
        beat = beat_of(self._gaps, self._least_stop)
        return Stop(last, beat.limit) if beat and k - last > beat.limit else None
