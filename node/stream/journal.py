"""The steps as the filter finally took them. All offline work reads only this account.

A step may be computed many times, as late messages come. The journal keeps its latest form, and
hands it on once no message can change it. A runner that is given those steps in order, each run
from its prior, ends where the stream's did.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import inf

from ...gains_store.riccati import Floats
from ..estimator.estimate import Estimate
from ..estimator.rows import ANY_MODE
from ..estimator.runner import Prior


@dataclass(slots=True)
class TakenStep:
    """All that a runner was given for one step. The steps that have no record were idle."""

    k: int
    mode: int  # that it was taken in, or the likeliest
    u_prev: Floats  # the input from the step before
    u: Floats  # its own input, which is then held over any idle steps
    y: Sequence[float | None] | None = None  # None if no measurement came
    held_variances: Sequence[float] | None = None  # allowed for just before it, for each input
    sampled: Sequence[bool] | None = None  # for each input, if sensors give any: whether it came
    sd: Sequence[float | None] | None = None  # as it came, even if the table alone ignored it
    mode_told: bool = False
    inferred: bool = False
    estimate: Estimate | None = None  # for the gate's verdicts
    prior: Prior | None = None  # at the first step of a run
    idle_mode: int = ANY_MODE  # of the idle steps just before it
    restarts: int = 0  # of the stream, before its run


class Journal:
    """Steps are handed on in order, and each only once."""

    def __init__(self) -> None:
        self._open: dict[int, TakenStep] = {}  # by k; they may still change
        self._idle_modes: dict[int, int] = {}  # by the step before which they were taken
        self._settled: list[TakenStep] = []

    def took(self, step: TakenStep) -> None:
        self._open[step.k] = step

    def idled(self, start: int, end: int, mode: int, last_mode: int, u: Floats) -> None:
        """The steps from `start` to before `end` were passed over in `mode`, with u held.

        Some may have gone out before a rewind, as predictions. They keep a record, since their
        results need one. Where `mode` is ANY_MODE, they take the runner's `last_mode`.
        """
        self._idle_modes[end] = mode
        inferred = mode == ANY_MODE
        for k in self._open_between(start, end):
            taken_in = last_mode if inferred else mode
            self._open[k] = TakenStep(k, taken_in, u_prev=u, u=u, inferred=inferred)
            self._idle_modes[k] = mode

    def replace_input(self, k: int, u: Floats, sampled: Sequence[bool] | None) -> None:
        """For an input that came just after its step, and so needed no rewind."""
        if k in self._open:
            self._open[k].u = u
            self._open[k].sampled = sampled

    def settle(self, restarts: int, before: float = inf) -> None:
        """The steps before this one are final. By default, all are."""
        for k in sorted(k for k in self._open if k < before):
            step = self._open.pop(k)
            step.idle_mode = self._idle_modes.get(k, ANY_MODE)
            step.restarts = restarts
            self._settled.append(step)
        self._idle_modes = {k: mode for k, mode in self._idle_modes.items() if k >= before}

    def hand_on(self) -> list[TakenStep]:
        """The steps that have been settled since the last call."""
        settled = self._settled
        self._settled = []
        return settled

    def _open_between(self, start: int, end: int) -> list[int]:
        """By the shorter way, since a gap may be very long."""
        candidates = range(start, end) if end - start < len(self._open) else self._open
        return [k for k in candidates if start <= k < end and k in self._open]
