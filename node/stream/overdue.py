"""What it may cost the estimate that commands which came on a beat are overdue.

The last one is held, and the covariance allows for its error as it does for a sensor's input. For a
few beats, the real commands are taken to move no faster than they lately did. Once they have
stopped (commands.py), they may be anywhere that they have been.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

from ...gains_store.model import Model
from ..estimator.sensed import negligible_variance
from .commands import KEPT_GAPS, NEVER, Beat, beat_of, least_stop
from .wire import Values


class _Command(NamedTuple):
    """Those of one step, in the order of `model.commands`."""

    k: int
    u: list[float]


class Commanded(NamedTuple):
    """What `input` messages have commanded so far. A rewind goes back to an earlier one."""

    recent: tuple[_Command, ...]
    low: list[float]  # of each command in this run, or else 0
    high: list[float]
    allowed: list[float]  # the variance that the filter has been given since the last

    def from_step(self, k: int) -> "Commanded":
        """For a run with a new prior, in which step k is step 0."""
        return self._replace(recent=tuple(_Command(each.k - k, each.u) for each in self.recent))


class Overdue:
    """The rules. It keeps nothing: each is a function of a Commanded."""

    def __init__(self, model: Model) -> None:
        self._places = model.commands
        self._inputs = len(model.inputs)
        self._least_stop = least_stop(model)
        self._negligible = [negligible_variance(model, place) for place in self._places]
        self._zeros = [0.0] * len(self._places)
        self.unheard = Commanded((), self._zeros, self._zeros, self._zeros)

    def resumed(self, u: list[float], reaches: list[float], beat: int) -> Commanded:
        """For a run that goes on from commands which came on this beat, until its step 0."""
        return Commanded(
            tuple(_Command(-beat * back, u) for back in range(KEPT_GAPS, -1, -1)),
            [value - reach for value, reach in zip(u, reaches, strict=True)],
            [value + reach for value, reach in zip(u, reaches, strict=True)],
            self._zeros,
        )

    def beat(self, commanded: Commanded) -> Beat | None:
        gaps = [after.k - before.k for before, after in pairwise(commanded.recent)]
        return beat_of(gaps, self._least_stop)

    def take(self, commanded: Commanded, k: int, given: Values) -> Commanded:
        """With the inputs of step k, among which there may be no commands."""
        u = [value for place in self._places if (value := given[place]) is not None]
        if not u or len(u) < len(self._places):
            return commanded
        recent = commanded.recent
        if recent and recent[-1].k == k:
            recent = recent[:-1]
        return Commanded(
            (*recent[-KEPT_GAPS:], _Command(k, u)),
            list(map(min, commanded.low, u)),
            list(map(max, commanded.high, u)),
            self._zeros,
        )

    def calm_until(self, commanded: Commanded) -> int:
        """The last step before which the filter needs no allowance."""
        beat = self.beat(commanded)
        return NEVER if beat is None else commanded.recent[-1].k + beat.usual

    def allow(self, commanded: Commanded, k: int) -> tuple[Commanded, list[float] | None]:
        """Count as allowed for all that the held commands will have cost by step k, and give that.

        The variances are for all the inputs, or None if all are 0.
        """
        recent = commanded.recent
        if not recent or k - recent[-1].k <= 1 or k <= self.calm_until(commanded):
            return commanded, None
        allowed = list(map(max, self._costs(commanded, k), commanded.allowed))
        variances = [0.0] * self._inputs
        for place, now, before in zip(self._places, allowed, commanded.allowed, strict=True):
            variances[place] = now - before
        return commanded._replace(allowed=allowed), variances if any(variances) else None

    def _costs(self, commanded: Commanded, k: int) -> Iterator[float]:
        """For each command, the variance of its summed error by step k."""
        beat = self.beat(commanded)
        assert beat is not None
        last = commanded.recent[-1]
        overdue = k - last.k - beat.usual
        has_stopped = k - last.k > beat.limit
        for i, value in enumerate(last.u):
            error = max(commanded.high[i] - value, value - commanded.low[i])
            if not has_stopped:
                error = min(error, _steepest(commanded, i) * (overdue + 1) / 2)
            cost = overdue * error * overdue * error
            yield cost if has_stopped or cost > self._negligible[i] else 0.0


def _steepest(commanded: Commanded, i: int) -> float:
    """The most that one of the commands has lately changed in a step."""
    pairs = pairwise(commanded.recent)
    return max(abs(after.u[i] - before.u[i]) / (after.k - before.k) for before, after in pairs)
