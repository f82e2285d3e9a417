"""How a log's time stamps are spaced: their usual step, and whether they keep to a beat."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ...gains_store.riccati import Floats

SPACING_SAMPLE = 2000  # A log's first stamps stand for the spacing of all.
SEVERAL_STEPS = 1.5  # Rows further apart than this are nearer to two steps than to one.
CLEARLY_SHORTER = 10  # times, by which one reading's longest gap must beat that of another
RATE_TOLERANCE = 0.02  # how far a log's clock may run from the model's dt

# A step of nearly twice a short one has a row missing, and says nothing of the usual step.
_SHORT_QUANTILE = 0.3
_NEARLY_TWICE = 1.9

# Stamps are steady if most of their steps are close to a whole number of the usual step.
_STEADY_SHARE = 0.7
_STEADY_TOLERANCE = 0.15  # steps

# A row that comes sooner than a step after the last regular one may be an event's. That is
# believed only if the rows that remain are most of all, and are very steady.
_EVENT_WITHIN = 0.9  # steps
_VERY_STEADY_TOLERANCE = 0.05  # steps

# Stamps have about one row a step if few rows share a step, and some are in adjacent steps.
_MAX_SHARING = 0.1
_MIN_ADJACENT = 0.1
_MIN_TO_EXPECT_ADJACENT = 4  # intervals

# The period is measured on short intervals, since a long gap hides how many steps it holds.
_SHORT_INTERVAL = 3  # steps
_MIN_STEPS_TO_MEASURE = 3
_STANDARD_ERRORS = 3  # A drift within so many may be mere jitter.
_ENOUGH_INTERVALS = 30  # With so many, the measured period is used even if its drift is in doubt.


class Span(NamedTuple):
    """The time that some rows cover, in seconds."""

    first: float
    last: float

    @property
    def length(self) -> float:
        return self.last - self.first

    def moved(self, seconds: float) -> "Span":
        return Span(self.first + seconds, self.last + seconds)


def gaps_between(spans: Iterable[Span]) -> list[float]:
    """Before each but the earliest, the time that none covers. It is 0 where they overlap."""
    earliest, *others = sorted(spans)
    reached = earliest.last
    gaps = []
    for span in others:
        gaps.append(max(span.first - reached, 0))
        reached = max(reached, span.last)
    return gaps


def quantile(values: Floats, share: float) -> float:
    """As numpy's own, which is slow to start because it imports much else."""
    rank = share * (len(values) - 1)
    return float(np.interp(rank, np.arange(len(values)), np.sort(values)))


def forward_steps(times: Floats) -> Floats:
    steps = np.diff(times)
    return steps[steps > 0]


def typical_step(times: Floats) -> float | None:
    """The mean interval between rows where none is missing, or None if the time never advances."""
    steps = forward_steps(times)
    if len(steps) == 0:
        return None
    longest = _NEARLY_TWICE * quantile(steps, _SHORT_QUANTILE)
    return float(steps[steps <= longest].mean())


def is_steady(times: Floats, step: float, tolerance: float = _STEADY_TOLERANCE) -> bool:
    intervals = np.diff(times) / step
    if len(intervals) == 0:
        return False
    nearest = np.maximum(np.rint(intervals), 1)
    return quantile(np.abs(intervals - nearest), _STEADY_SHARE) < tolerance


def with_and_without_events(times: Floats, dt: float) -> Iterator[Floats]:
    """The stamps, and then the same without the few extra rows that events have added."""
    yield times
    regular = times[:1].tolist()
    for time in times.tolist():
        if time - regular[-1] > _EVENT_WITHIN * dt:
            regular.append(time)
    over_two_thirds = 3 * len(regular) > 2 * len(times)
    if over_two_thirds and is_steady(np.array(regular), dt, _VERY_STEADY_TOLERANCE):
        yield np.array(regular)


def period_near(times: Floats, dt: float, lossy: bool = False) -> float | None:
    """The stamps' own period, or None if they do not fit dt. `lossy` allows any share of gaps."""
    intervals = np.diff(times) / dt
    intervals = intervals[intervals > 0]
    steps = np.rint(intervals)
    if _is_crowded(steps) or (not lossy and _is_mostly_gaps(steps)):
        return None

    short = steps <= _SHORT_INTERVAL
    steps_measured = steps[short].sum()
    if steps_measured < _MIN_STEPS_TO_MEASURE:
        return dt
    errors = (intervals - steps)[short]
    drift = errors.sum() / steps_measured
    doubt = _STANDARD_ERRORS * errors.std() / np.sqrt(len(errors))
    # Jitter does not add up, so it explains at most one step of error over all the intervals.
    if abs(drift) > RATE_TOLERANCE + min(doubt, 1 / len(errors)):
        return None
    if len(errors) >= _ENOUGH_INTERVALS or abs(drift) > doubt:
        return float(dt * (1 + drift))
    return dt


def _is_crowded(steps: Floats) -> bool:
    """From the whole number of steps between each row and the next."""
    sharing = int((steps == 0).sum())
    all_share = len(steps) > 1 and sharing == len(steps)
    return all_share or sharing > max(1, _MAX_SHARING * len(steps))


def _is_mostly_gaps(steps: Floats) -> bool:
    return len(steps) >= _MIN_TO_EXPECT_ADJACENT and bool((steps == 1).mean() < _MIN_ADJACENT)
