"""One input that a sensor gives: what is known of it, and what its silence does to the estimate.

A sample holds for its sensor's period. A held value that is wrong by a variance s for j steps more
has moved the state by a variance of j^2 s B B', of which the j-th step adds (2j - 1) s B B'.
Where the motion is not affine, B is its derivative by the input at that step.

s is the square of the sensor's `silent_sd`, or else how far the input has lately been from the held
value. That is a guess, and where it has too little to go on, the estimate is in doubt.

kernel/sensed.h has the same rules in C.
"""

from math import ceil, inf
from typing import NamedTuple

import numpy as np

from ...gains_store.model import Model, Sensor
from .silences import NOTICE_SECONDS, acts_linearly, losses_by_chance

GRACE_PERIODS = 2  # that a sample may be overdue for nothing, if they are short
JITTER = 0.5  # periods that it may always be overdue, and within which none was lost
# The recent spread is of this long a time, and of this many samples at least.
_MEMORY_SECONDS = 60
MEMORY_SAMPLES = 60
ENOUGH_SAMPLES = 10  # before it means anything
FORESIGHT = 0.5  # the longest silence that it speaks for, as a share of the time that it has seen
LEAST_MOTION = 2  # times the noise of one sample; a spread below this is of a machine at rest
_NEGLIGIBLE = 4  # steps of process noise; an error below this is not worth leaving a table for
# An input that has changed so often, and never twice in a row by as much, resolves its noise or its
# motion. So a repeat is no sample. A coarse one is known by changes of one size, since it counts.
NOISY_CHANGES = 8
SAME_INPUT_CHANGE = 0.001  # the share by which two of those may differ, through rounding
_MOST_LOSSES = 8  # in a row that count as usual, so that no stated `burst` hides a silence


class Spread(NamedTuple):
    """The recent samples of an input. The older they are, the less they weigh."""

    samples: int = 0
    mean: float = 0.0
    variance: float = 0.0
    noise: float = 0.0  # half the mean square of the change from one to the next

    def plus(self, value: float, change: float, memory: float) -> "Spread":
        """With one more sample. `memory` is the number of them that it forgets over."""
        samples, mean, variance, noise = self
        if not samples:
            return Spread(1, value)
        share = 1 / min(samples + 1, memory)
        deviation = value - mean
        return Spread(
            samples + 1,
            mean + share * deviation,
            (1 - share) * (variance + share * deviation * deviation),
            noise + share * (change * change / 2 - noise),
        )


class Trace(NamedTuple):
    """What the samples of one input have shown so far."""

    heard: int  # the step of the last that was believed, or else the first step of the run
    value: float = 0.0
    spread: Spread = Spread()
    period: float = 1.0  # in steps, as its sensor states it or as the samples show it
    allowed: float = 0.0  # the variance that the filter has been given since that step
    owed: float = 0.0  # and what the last sample has shown that to lack
    # For telling when it is stuck:
    earlier: float = 0.0  # the value before
    changes: int = 0  # in a row, each of another size than the last
    is_stuck: bool = False  # it was noisy, and has since repeated this value

    def overdue(self, k: int) -> int:
        """The steps before k for which its value has been held beyond its period."""
        return k - self.heard - ceil(self.period)


class SensedInput:
    """The rules for one input. It keeps nothing: each is a function of a Trace."""

    def __init__(self, model: Model, sensor: Sensor, name: str) -> None:
        self.sensor = sensor
        self.place = model.inputs.index(name)
        dt = model.dt or inf
        self.memory_steps = _MEMORY_SECONDS / dt
        self.period = max(sensor.period(model.dt), 1)
        self.stated: float | None = None
        if sensor.silent_sd is not None:
            self.stated = sensor.silent_sd[sensor.inputs.index(name)] ** 2

        self.notice = _steps(NOTICE_SECONDS, dt)
        self.losses = min(losses_by_chance(sensor), _MOST_LOSSES) * min(sensor.period(model.dt), 1)
        self.delay = _steps(max(sensor.delay, 0), dt)
        # A run may begin with an old report, from before the first sample that was sent after it.
        self.head_start = _steps(max(0, *(each.delay for each in model.sensors)), dt)

        moves_the_state = model.structure.B[..., self.place].any()
        others = ~np.isin(model.outputs, sensor.outputs)
        shifts_others = bool(model.structure.D[:, others, self.place].any())
        # One that acts only on its own report, as a beacon's place does, is never held.
        self.matters = bool(moves_the_state) or shifts_others
        # No allowance reaches an output, or follows an error round a bend.
        self.is_uncovered = shifts_others or not acts_linearly(model, self.place)
        self.negligible = negligible_variance(model, self.place)

    def unheard(self) -> Trace:
        """At step 0 of a run."""
        return Trace(heard=0, period=self.period)

    def sampled(self, trace: Trace, k: int, value: float) -> Trace:
        """After a sample for step k."""
        change = value - trace.value
        if k == trace.heard and not change and trace.spread.samples:
            return trace  # it was given as one step's `u`, and again as the next one's `u_prev`
        # Zero is what a healthy encoder says at rest, however noisy it is in motion.
        if not change and value and trace.changes >= NOISY_CHANGES:
            return trace._replace(is_stuck=True)
        size = abs(change)
        is_as_before = abs(size - abs(trace.value - trace.earlier)) <= SAME_INPUT_CHANGE * size
        changes = 0 if not change or is_as_before or trace.is_stuck else trace.changes + 1

        period = trace.period
        if self.sensor.rate is None:
            period = _learnt_period(trace, k)
        owed = self._shortfall(trace, k, change) if k - trace.heard > 1 else trace.owed
        spread = trace.spread.plus(value, change, self._memory(period))
        return Trace(k, value, spread, period, 0.0, owed, trace.value, changes)

    def calm_until(self, trace: Trace) -> int:
        """The last step before which the filter needs no allowance."""
        if trace.owed:
            return trace.heard
        return trace.heard + ceil(trace.period) + int(self._grace(trace))

    def allowance(self, trace: Trace, k: int) -> float:
        """All the variance that the held value has cost by step k."""
        overdue = trace.overdue(k)
        if overdue <= self._grace(trace):
            return 0.0
        return overdue * overdue * self._variance(trace, k)

    def is_silent(self, trace: Trace, k: int) -> bool:
        """Whether more is missing by step k than jitter, its delay and its losses explain."""
        patience = max(self._grace(trace), self.notice, self.losses * trace.period)
        head_start = 0 if trace.spread.samples else self.head_start
        return trace.overdue(k) > patience + self.delay + head_start

    def is_in_doubt(self, trace: Trace, k: int) -> bool:
        """Whether it is silent at step k, and the allowance may not cover that."""
        if not self.is_silent(trace, k):
            return False
        if self.is_uncovered:
            return True
        if self.stated is not None:
            return False
        seen = min(trace.spread.samples, self._memory(trace.period)) * trace.period
        return not _shows_motion(trace.spread) or trace.overdue(k) > FORESIGHT * seen

    def _variance(self, trace: Trace, k: int) -> float:
        """Of the real input about the held value."""
        if self.stated is not None:
            return self.stated
        spread = trace.spread
        variance = spread.variance + (trace.value - spread.mean) ** 2
        if not _shows_motion(spread) and self.is_silent(trace, k):
            # Its own size is the only scale there is, and a wide guess lets other sensors lead.
            variance += trace.value**2
        return variance

    def _shortfall(self, trace: Trace, k: int, change: float) -> float:
        """What the allowance lacks, now that a sample has shown how far the input did move."""
        missed = trace.overdue(k) if trace.spread.samples else k - trace.heard
        if missed <= JITTER * trace.period:
            return trace.owed
        # Had it moved evenly, the held value was wrong by half the change, on average.
        shortfall = (missed * change / 2) ** 2 - trace.allowed
        return trace.owed + (shortfall if shortfall > self.negligible else 0.0)

    def _grace(self, trace: Trace) -> float:
        """The steps that a sample may be overdue for nothing. Rounding alone can make it one."""
        period = trace.period
        return max(min(GRACE_PERIODS * period, self.notice), JITTER * period, 1)

    def _memory(self, period: float) -> float:
        """In samples."""
        return max(self.memory_steps / period, MEMORY_SAMPLES)


def _steps(seconds: float, dt: float) -> float:
    """0.3 s is 6 steps of 0.05 s, and not a hair less, so that single precision decides alike."""
    return round(seconds / dt, 6)


def _shows_motion(spread: Spread) -> bool:
    return spread.samples >= ENOUGH_SAMPLES and spread.variance > LEAST_MOTION * spread.noise


def _learnt_period(trace: Trace, k: int) -> float:
    """Of a sensor that states no rate. It follows the gaps, but no faster than a silence could."""
    gap = max(k - trace.heard, 1)
    if trace.spread.samples <= 1:
        return gap if trace.spread.samples else 1
    usual_gap = min(gap, GRACE_PERIODS * trace.period)
    return trace.period + (usual_gap - trace.period) / ENOUGH_SAMPLES


def negligible_variance(model: Model, place: int) -> float:
    """Of the summed error of a held input."""
    if model.moves_by_equations:  # Its effect depends on the state, and there is no table to keep.
        return 0.0
    return _NEGLIGIBLE * _as_noisy_as_the_motion(model, place)


def _as_noisy_as_the_motion(model: Model, place: int) -> float:
    """The largest variance of an input that moves no noisy state further than its noise does."""
    squares = model.B[..., place] ** 2
    noises = np.einsum("jaa->ja", model.Q)
    both = (squares > 0) & (noises > 0)
    return float((noises[both] / squares[both]).min()) if both.any() else 0.0
