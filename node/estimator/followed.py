"""What a stepper knows of the inputs that sensors give, in arrays that C can reach too.

The rules are those of inputs.py, and kernel/inputs.h has the same. Here the next step is always
step 0, so that a trace has an age in place of the step at which it was heard.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ...gains_store.model import Model
from ...gains_store.riccati import Floats
from .arguments import with_nones
from .flags import Flag
from .inputs import Holding, Inputs, Values, allowed_ahead
from .precision import HUGE
from .sensed import SensedInput, Spread, Trace

OLDEST = 2**29  # steps, of any age or limit, so that the sum of two fits in 32 bits


def _layout(reals: str, integers: str) -> np.dtype[Any]:
    real_fields = [(name, np.float64) for name in reals.split()]
    return np.dtype([*real_fields, *((name, np.int32) for name in integers.split())])


RULE = _layout(
    "period stated notice losses delay head_start memory_steps negligible",
    "place matters is_uncovered learns_period",
)
TRACE = _layout(
    "value earlier mean variance noise period allowed owed", "age samples changes is_stuck"
)


class Given(NamedTuple):
    """What one step is given, with the held value in place of each input that is missing."""

    u_prev: Floats
    u: Floats
    variances: list[float] | None  # for `allow_for_held`; None if all are 0
    flags: int


class Followed:
    """`traces` and `doubted_steps` hold everything, but for the latest input itself."""

    def __init__(self, model: Model, table_only: bool) -> None:
        self._inputs = Inputs(model, table_only)
        self.doubt_steps = min(self._inputs.doubt_steps, OLDEST)
        self.rules = np.array([_rule_row(rule) for rule in self._inputs.rules], RULE)
        self.traces = np.zeros(len(self.rules), TRACE)
        self.doubted_steps = np.zeros(1, np.int32)  # that a silence, which has ended, still brings
        # The same two, as the extension takes them.
        self.rule_words = self.rules.view(np.float64)
        self.trace_words = self.traces.view(np.float64)
        self.forget()

    def forget(self) -> None:
        self._keep(self._inputs.unheard, 0)

    def save(self) -> tuple[bytes, int]:
        return self.traces.tobytes(), int(self.doubted_steps[0])

    def restore(self, saved: tuple[bytes, int]) -> None:
        traces, self.doubted_steps[0] = saved
        self.traces[:] = np.frombuffer(traces, TRACE)

    def feed(self, held: Floats, u_prev: Floats | None, u: Floats | None) -> Given:
        """For the next step. The inputs have NaN for what did not come."""
        fed = self._inputs.feed(self._holding(held), 0, _values(u_prev), _values(u))
        trouble = self._inputs.trouble(fed.after, 0)
        self._keep(fed.after, 1)
        flags = Flag.INPUT_HELD * trouble.held | Flag.DOUBTFUL * trouble.doubtful
        return Given(np.array(fed.before.u), np.array(fed.after.u), fed.variances, flags)

    def feed_gap(self, held: Floats, gap: int) -> tuple[int, list[float] | None]:
        """The steps of a gap's first part, and the variances to allow before them."""
        holding = self._holding(held)
        steps = holding.calm_steps(0, gap)
        variances = None
        if not steps:
            ahead = allowed_ahead(gap)
            variances, _, holding = self._inputs.feed(holding, 0, None, None, ahead)
            steps = 1 + ahead
        self._keep(holding, steps)
        return steps, variances

    def take(self, held: Floats, u: Floats) -> list[float]:
        """Count these as samples of the last step. Returns the input that is then held."""
        holding = self._inputs.take(self._holding(held), -1, with_nones(u))
        self._keep(holding, 0)
        return holding.u

    def allowances(self, held: Floats) -> Iterator[Floats]:
        """For each step from the next on, if no sample comes. This changes nothing."""
        holding = self._holding(held)
        k = 0
        while True:
            variances, _, holding = self._inputs.feed(holding, k, None, None)
            yield np.zeros(len(held)) if variances is None else np.array(variances)
            k += 1

    def _holding(self, held: Floats) -> Holding:
        traces = tuple(_trace(*row) for row in self.traces.tolist())
        doubted_until = int(self.doubted_steps[0]) - 1
        return Holding(held.tolist(), traces, self._inputs.calm_until(traces), doubted_until)

    def _keep(self, holding: Holding, k: int) -> None:
        """Step k becomes the next."""
        self.traces[:] = [_trace_row(trace, k) for trace in holding.traces]
        self.doubted_steps[0] = max(holding.doubted_until + 1 - k, 0)


def _values(u: Floats | None) -> Values | None:
    return None if u is None else [value if abs(value) <= HUGE else None for value in map(float, u)]


def _rule_row(rule: SensedInput) -> tuple[float, ...]:
    return (
        min(rule.period, OLDEST),
        -1 if rule.stated is None else rule.stated,
        rule.notice,
        rule.losses,
        rule.delay,
        rule.head_start,
        rule.memory_steps,
        rule.negligible,
        rule.place,
        rule.matters,
        rule.is_uncovered,
        rule.sensor.rate is None,
    )


def _trace_row(trace: Trace, k: int) -> tuple[float, ...]:
    return (
        trace.value,
        trace.earlier,
        trace.spread.mean,
        trace.spread.variance,
        trace.spread.noise,
        min(trace.period, OLDEST),
        trace.allowed,
        trace.owed,
        min(k - trace.heard, OLDEST),
        min(trace.spread.samples, OLDEST),
        min(trace.changes, OLDEST),
        trace.is_stuck,
    )


def _trace(*row: Any) -> Trace:
    value, earlier, mean, variance, noise, period, allowed, owed, *integers = row
    age, samples, changes, is_stuck = integers
    spread = Spread(samples, mean, variance, noise)
    return Trace(-age, value, spread, period, allowed, owed, earlier, changes, bool(is_stuck))
