"""The inputs of a model whose sensors give some: what is held, and what that may have cost.

sensed.py has the rules for one input. An input that no sensor gives is a command, and just holds.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ...gains_store.model import Model
from .sensed import SensedInput, Trace
from .silences import doubt_steps

Values = Sequence[float | None]  # one for each input, and None where it did not come

_NEVER = 2**63  # a step after any other
# While an input is silent, so many steps before a message are taken one by one. The rest of a
# longer gap is taken in halves, each with its allowance in advance, which errs on the safe side.
WALKED_SILENCE = 256


class Holding(NamedTuple):
    """All that is known of the inputs between two steps. A rewind goes back to an earlier one."""

    u: list[float]
    traces: tuple[Trace, ...]  # of the inputs that sensors give
    calm_until: int  # the last step before which the filter needs no more allowance
    doubted_until: int = -_NEVER  # the last step that a silence, which has ended, leaves in doubt

    def from_step(self, k: int) -> "Holding":
        """For a run with a new prior, in which step k is step 0."""
        traces = tuple(trace._replace(heard=trace.heard - k, owed=0.0) for trace in self.traces)
        return Holding(self.u, traces, calm_until=-_NEVER)

    def calm_steps(self, k: int, end: int) -> int:
        """How many of the steps from k to before `end` need no allowance, and so can be idle."""
        return max(min(end, self.calm_until + 1) - k, 0)


def allowed_ahead(left: int) -> int:
    """In a silence with so many steps left: those that the next one's allowance covers too."""
    return left // 2 if left > WALKED_SILENCE else 0


class Trouble(NamedTuple):
    """What is wrong with the inputs of a step."""

    held: bool = False  # one has stopped
    doubtful: bool = False  # the covariance may not allow for that, now or just before


NO_TROUBLE = Trouble()


class Fed(NamedTuple):
    """What the runner is given for one step, and what is then held."""

    variances: list[float] | None  # for `Runner.allow_for_held`; None if all are 0
    before: Holding  # whose u leads to the step
    after: Holding  # whose u is the step's own


class Inputs:
    """The rules for all of a model's inputs. It keeps nothing: each is a function of a Holding."""

    def __init__(self, model: Model, table_only: bool) -> None:
        self._table_only = table_only
        self.doubt_steps = doubt_steps(model)
        self.rules = [
            SensedInput(model, sensor, name)
            for sensor in model.input_sensors
            for name in sensor.inputs
        ]
        traces = tuple(rule.unheard() for rule in self.rules)
        self.unheard = Holding([0.0] * len(model.inputs), traces, calm_until=-_NEVER)

    def feed(
        self, held: Holding, k: int, u_prev: Values | None, u: Values | None, ahead: int = 0
    ) -> Fed:
        """For step k, with the allowance for so many idle steps after it."""
        if u_prev is not None:
            held = self.take(held, k - 1, u_prev)
        variances = None
        if k > held.calm_until:
            held, variances = self._allow(held, k + ahead)
        return Fed(variances, held, held if u is None else self.take(held, k, u))

    def sampled(self, held: Holding, given: Values | None) -> list[bool]:
        """For each input, whether the last step had a value that was believed."""
        marks = [False] * len(held.u) if given is None else [value is not None for value in given]
        for rule, trace in zip(self.rules, held.traces, strict=True):
            marks[rule.place] &= not trace.is_stuck
        return marks

    def take(self, held: Holding, k: int, given: Values) -> Holding:
        """With these inputs from step k on."""
        doubted_until = held.doubted_until
        calm_until = _NEVER
        traces = []
        for rule, trace in zip(self.rules, held.traces, strict=True):
            value = given[rule.place]
            if value is not None:
                if k > trace.heard + 1 and self._doubts(rule, trace, k):
                    doubted_until = k + self.doubt_steps
                trace = rule.sampled(trace, k, value)
            if rule.matters:
                calm_until = min(calm_until, rule.calm_until(trace))
            traces.append(trace)
        u = [old if new is None else new for old, new in zip(held.u, given, strict=True)]
        return Holding(u, tuple(traces), calm_until, doubted_until)

    def _allow(self, held: Holding, k: int) -> tuple[Holding, list[float] | None]:
        """Count as allowed for all that the held values will have cost by step k, and give that."""
        variances = [0.0] * len(held.u)
        calm_until = _NEVER
        traces = []
        for rule, trace in zip(self.rules, held.traces, strict=True):
            if rule.matters:
                allowed = max(rule.allowance(trace, k), trace.allowed)
                variances[rule.place] = allowed - trace.allowed + trace.owed
                trace = trace._replace(allowed=allowed, owed=0.0)
                calm_until = min(calm_until, rule.calm_until(trace))
            traces.append(trace)
        holding = Holding(held.u, tuple(traces), max(calm_until, k), held.doubted_until)
        return holding, variances if any(variances) else None

    def trouble(self, held: Holding, k: int) -> Trouble:
        """Of step k, once it has been taken."""
        lingers = k <= held.doubted_until
        if k < held.calm_until and not lingers:
            return NO_TROUBLE
        pairs = self._that_matter(held)
        silent = [(rule, trace) for rule, trace in pairs if rule.is_silent(trace, k)]
        doubted = any(self._doubts(rule, trace, k) for rule, trace in silent)
        return Trouble(held=bool(silent), doubtful=doubted or lingers)

    def calm_until(self, traces: tuple[Trace, ...]) -> int:
        """For a Holding with these."""
        pairs = zip(self.rules, traces, strict=True)
        ends = (rule.calm_until(trace) for rule, trace in pairs if rule.matters)
        return min(ends, default=_NEVER)

    def traces_of(self, held: Holding, sensor: str) -> list[Trace]:
        """Of those of its inputs that are held between its reports."""
        return [trace for rule, trace in self._that_matter(held) if rule.sensor.name == sensor]

    def _that_matter(self, held: Holding) -> Iterator[tuple[SensedInput, Trace]]:
        pairs = zip(self.rules, held.traces, strict=True)
        return ((rule, trace) for rule, trace in pairs if rule.matters)

    def _doubts(self, rule: SensedInput, trace: Trace, k: int) -> bool:
        if not rule.matters:
            return False
        if self._table_only:  # which has no covariance to widen
            return rule.is_silent(trace, k)
        return rule.is_in_doubt(trace, k)
