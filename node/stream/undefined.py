"""The alarm for an expression of the model that keeps failing to be finite."""

from collections import defaultdict, deque
from math import inf

from ...gains_store.model import Model
from ..estimator.flags import Flag

_OFTEN = 3  # estimates; fewer come of a start at a beacon, which does no harm
# Those count if they are within the longer of these.
_RECENT_SECONDS = 2
_RECENT_REPORTS = 6  # of the slowest sensor


class Undefined:
    """Remembers at which steps each expression has lately failed."""

    def __init__(self, model: Model) -> None:
        self.latest: str | None = None  # such as 'motion.x = "sqrt(v)"'
        slowest = max([1, *(sensor.period(model.dt) for sensor in model.output_sensors)])
        self._recent_steps = max(_RECENT_SECONDS / (model.dt or inf), _RECENT_REPORTS * slowest)
        self._steps: defaultdict[str, deque[int]] = defaultdict(lambda: deque(maxlen=_OFTEN))

    def observe(self, k: int, expression: str) -> None:
        self.latest = expression
        key, _, _ = expression.partition(" = ")
        self._steps[key].append(k)

    def restart(self) -> None:
        """A new run counts its steps afresh."""
        self._steps.clear()

    def alarms(self, k: int) -> list[str]:
        """At step k, such as `undefined:motion.x`."""
        return [
            f"{Flag.UNDEFINED.word}:{key}"
            for key, steps in self._steps.items()
            if len(steps) == _OFTEN and k - steps[0] <= self._recent_steps
        ]
