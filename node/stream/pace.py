"""How one source's stamps follow each other, and how they run against the node's steady clock.

A report's lag is its arrival less its stamp. That is the offset of two clocks plus a latency, so
only its changes mean anything. All times here are in seconds.
"""

from bisect import bisect_left, bisect_right
from collections import deque
from collections.abc import Iterable, Sequence
from itertools import pairwise
from math import inf
from operator import sub
from statistics import median, median_low
from typing import NamedTuple

# The figures are renewed after each block of reports, which has at least this length.
_BLOCK_SECONDS = 0.25
_BLOCK_REPORTS = 3
# A quick source need not wait so long for its first figures.
_FIRST_SECONDS = 0.1
_FIRST_REPORTS = 8
_LONGEST_BLOCK = 2000  # reports, for a sender that is much faster than real time
_KEPT_BLOCKS = 7  # their median ignores the few that a stall spoils
_KEPT_REPORTS = 64
_TRUE_BEATS = 9  # over which the error of the period adds up to that of one gap
_REAL_TIME = 0.05  # the share by which stamps may run fast or slow, and still keep real time
_CRYSTAL = 1e-4  # the share by which any two clocks may part
_LEAST_JITTER = 0.002  # of arrivals, which any scheduler may add
_LEAST_SLACK = 0.02  # of the period, by which any stamp may miss its beat
# A few dozen reports show the usual error. These multiples of it cover the rare one.
_SLACK_ERRORS = 5
_JITTER_CHANGES = 3
_JITTER_SPREADS = 1.25
_STEADY_JITTERS = 4  # over so long, a backlog gains more than jitter can hide


class Point(NamedTuple):
    """A report, as far as its timing goes."""

    time: float  # its stamp
    lag: float

    @property
    def arrival(self) -> float:
        return self.time + self.lag


class _Block(NamedTuple):
    """The lags of some reports in a row."""

    quickest: Point
    spread: float


class Pace:
    """Learns from reports in rising order. Until it has learned, any gap is on the beat."""

    def __init__(self) -> None:
        self.period = 0.0  # from one stamp to the next, if none is lost
        self.wobble = inf  # by which such a gap may differ from that
        self.slack = inf  # the same, with a margin
        self.lag = inf  # of a report that nothing holds up
        self.jitter = _LEAST_JITTER  # by which the lag of an ordinary report may differ from that
        self.is_real_time = False
        self.recent: deque[tuple[float, float]] = deque(maxlen=_KEPT_REPORTS)  # as Points
        self._slip = 0.0  # the lag's growth in a second
        self._blocks: deque[_Block] = deque(maxlen=_KEPT_BLOCKS)
        self._open: list[tuple[float, float]] = []
        self._closes = -inf

    def note(self, time: float, lag: float) -> bool:
        """Take in a report. Returns whether the figures were renewed."""
        point = (time, lag)  # a plain tuple is quicker, and this runs for every report
        self.recent.append(point)
        block = self._open
        block.append(point)
        is_short = time + lag < self._closes and len(block) < _LONGEST_BLOCK
        if is_short and (self._blocks or not _is_enough_to_begin(block)):
            return False
        if len(block) == 1:
            self._closes = time + lag + _BLOCK_SECONDS
            if not self._blocks:
                self.lag = lag
        if len(block) < _BLOCK_REPORTS:
            return False
        self._close_block()
        return True

    def move(self, seconds: float) -> None:
        """Count the times that it has learned from as so much later."""
        if not seconds:
            return
        moved = [(time + seconds, lag - seconds) for time, lag in self.recent]
        self.recent = deque(moved, _KEPT_REPORTS)
        self._open = [(time + seconds, lag - seconds) for time, lag in self._open]
        for place, (quickest, spread) in enumerate(list(self._blocks)):
            point = Point(quickest.time + seconds, quickest.lag - seconds)
            self._blocks[place] = _Block(point, spread)
        self.lag -= seconds

    @property
    def latest(self) -> Point:
        return Point(*self.recent[-1])

    @property
    def is_steady(self) -> bool:
        """Whether it keeps real time, and its latest report had the usual lag."""
        return self.is_real_time and abs(self.latest.lag - self.lag) <= self.jitter

    def is_next(self, gap: float) -> bool:
        """Whether a stamp this long after another is the next on the beat."""
        return gap > 0 and abs(gap - self.period) <= self.slack

    def is_on_beat(self, gap: float, allowance: float = 0.0) -> bool:
        """Whether a gap is a whole number of periods."""
        if not self.period:
            return True
        beats = round(gap / self.period)
        # The period is the median of a few dozen gaps, and its error adds up.
        slack = self.slack * (1 + abs(beats) / _TRUE_BEATS)
        return abs(gap - beats * self.period) <= slack + allowance

    def fills_a_hole(self, time: float) -> bool:
        """Whether a stamp is that of a recent report which did not come."""
        if not self.recent[0][0] < time < self.recent[-1][0]:
            return False
        nearest = min(abs(time - other) for other, _ in self.recent)
        return nearest > self.period / 2 and self.is_on_beat(nearest)

    def tolerance(self, silence: float) -> float:
        """By how much the lag may have changed, so long after the last report."""
        return self.jitter + 2 * (abs(self._slip) + _CRYSTAL) * silence

    def present_lag(self) -> float:
        """As `lag`, unless the latest reports have settled on another, as after a pause."""
        settled = self.steady_lag([Point(*point) for point in self.recent], _BLOCK_SECONDS)
        has_moved = settled is not None and abs(settled - self.lag) > self.jitter
        return settled if settled is not None and has_moved else self.lag

    def steady_lag(self, points: Sequence[Point], seconds: float = 0.0) -> float | None:
        """The lag of the last of these, if they have kept real time for so long. Else None."""
        begins = points[-1].time - max(seconds, _STEADY_JITTERS * self.jitter)
        earlier = [place for place, point in enumerate(points) if point.time <= begins]
        if not earlier:
            return None
        lags = [point.lag for point in points[earlier[-1] :]]
        half = len(lags) // 2
        is_steady = abs(min(lags[:half]) - min(lags[half:])) <= self.jitter
        return min(lags) if is_steady else None

    def _close_block(self) -> None:
        points = self._open
        self._open = []
        self._closes = -inf
        if not self._blocks:  # two halves already show how the lag runs
            half = len(points) // 2
            self._blocks.append(_block_of(points[:half]))
            points = points[half:]
        self._blocks.append(_block_of(points))
        self._learn_beat()
        self._learn_lag()

    def _learn_beat(self) -> None:
        times = [time for time, _ in self.recent]
        gaps = sorted(map(sub, times[1:], times))
        del gaps[: bisect_right(gaps, 0)]
        if not gaps:
            return
        # Even if most reports are lost, a quarter of the gaps are single.
        short = _quantile(gaps, 0.25)
        period = median(gaps[: bisect_left(gaps, 1.5 * short)])
        errors = [abs(gap - period * (round(gap / period) or 1)) for gap in gaps]
        self.period = period
        self.wobble = _SLACK_ERRORS * _quantile(errors, 0.75)
        self.slack = max(self.wobble, _LEAST_SLACK * period)

    def _learn_lag(self) -> None:
        quickest = [block.quickest for block in self._blocks]
        self.lag = median_low(point.lag for point in quickest[-3:])
        slips = [
            (after.lag - before.lag) / (after.time - before.time)
            for before, after in pairwise(quickest)
            if after.time > before.time
        ]
        self._slip = median(slips) if slips else inf
        self.is_real_time = abs(self._slip) <= _REAL_TIME and self.period > 0
        spread = median_low(block.spread for block in self._blocks)
        # The first of these sees a few slow reports, and the second reports that come in bunches.
        seen = max(_JITTER_CHANGES * self._usual_change(), _JITTER_SPREADS * spread)
        self.jitter = _LEAST_JITTER + seen

    def _usual_change(self) -> float:
        """Of the lag, from one report to the next. Those that came in a backlog show nothing."""
        times, lags = zip(*self.recent, strict=True)
        falls = map(sub, lags, lags[1:])
        gaps = map(sub, times[1:], times)
        changes = [abs(fall) for fall, gap in zip(falls, gaps, strict=True) if fall < gap / 2]
        return _quantile(changes, 0.75) if changes else 0.0


def _is_enough_to_begin(points: list[tuple[float, float]]) -> bool:
    """Whether these few reports have all kept real time."""
    first_time, first_lag = points[0]
    seconds = points[-1][0] - first_time
    if len(points) < _FIRST_REPORTS or seconds < _FIRST_SECONDS:
        return False
    return all(abs(lag - first_lag) <= 2 * _REAL_TIME * seconds for _, lag in reversed(points))


def _block_of(points: list[tuple[float, float]]) -> _Block:
    lags = [lag for _, lag in points]
    least = min(lags)
    return _Block(Point(*points[lags.index(least)]), _quantile(lags, 0.9) - least)


def _quantile(values: Iterable[float], share: float) -> float:
    ordered = sorted(values)
    return ordered[round(share * (len(ordered) - 1))]
