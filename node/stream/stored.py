"""The messages of one run, by their step."""

from bisect import bisect_left, insort
from math import inf
from typing import Any

from .wire import Input, Measurement

_AHEAD = 20_000  # steps with a mode or an input, kept for measurements that have not come yet


class Stored:
    """Steps at which nothing is stored cost no memory.

    `_steps` has, in order, exactly the steps at which any of the three mappings has something.
    """

    def __init__(self, history: int) -> None:
        self.measurements: dict[int, list[Measurement]] = {}
        self.modes: dict[int, str] = {}
        self.inputs: dict[int, list[Input]] = {}  # of each step, by their stamps
        self._steps: list[int] = []
        self._most = history + _AHEAD  # modes, and inputs

    def add_measurement(self, message: Measurement, instead_of: Measurement | None) -> None:
        k = message.k
        if not self._steps or k > self._steps[-1]:  # as is usual
            self._steps.append(k)
            self.measurements[k] = [message]
        else:
            self._occupy(k)
            others = [part for part in self.measurements.get(k, ()) if part is not instead_of]
            self.measurements[k] = [*others, message]
        if message.mode is not None:
            self.modes[k] = message.mode

    def add_mode(self, k: int, mode: str) -> None:
        self._occupy(k)
        self.modes[k] = mode
        self._bound(self.modes)

    def add_input(self, message: Input, instead_of: Input | None) -> None:
        self._occupy(message.k)
        parts = self.inputs.get(message.k)
        if parts is None:
            self.inputs[message.k] = [message]
        else:
            if instead_of is not None:
                parts.remove(instead_of)
            insort(parts, message, key=lambda part: inf if part.t is None else part.t)
        self._bound(self.inputs)

    def next_step(self, start: int, limit: int) -> int:
        """The first step from `start` on at which something is stored, or else `limit`."""
        place = bisect_left(self._steps, start)
        return min(self._steps[place], limit) if place < len(self._steps) else limit

    def drop_before(self, k: int) -> None:
        count = bisect_left(self._steps, k)
        for step in self._steps[:count]:
            self.measurements.pop(step, None)
            self.modes.pop(step, None)
            self.inputs.pop(step, None)
        del self._steps[:count]

    def clear(self) -> None:
        self.measurements.clear()
        self.modes.clear()
        self.inputs.clear()
        self._steps.clear()

    def _has(self, k: int) -> bool:
        return k in self.measurements or k in self.modes or k in self.inputs

    def _occupy(self, k: int) -> None:
        if not self._has(k):
            insort(self._steps, k)

    def _bound(self, by_step: dict[int, Any]) -> None:
        """Drop the one that came first, so that no sender can fill the memory."""
        if len(by_step) <= self._most:
            return
        k = next(iter(by_step))
        del by_step[k]
        if not self._has(k):
            del self._steps[bisect_left(self._steps, k)]
