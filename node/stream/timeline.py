"""The bounded history of one run, into which late messages are worked by rewinding.

Invariant: the estimate of a step depends only on the measurements and modes stored when it is
computed, and never on the order in which they came.
"""

from collections.abc import Sequence
from typing import Any

from ..estimator import Estimator
from ..estimator.estimate import Estimate
from .wire import Measurement, Reset

# A stream whose first step is at most this has merely lost a few messages, so the prior of step 0
# still counts. A later first step is the middle of a stream.
EARLY = 10
_CHECKPOINT = 16  # steps between the points to which the estimator can go back; above EARLY
_MODES_AHEAD = 20_000  # modes kept for measurements that have not come yet


class Timeline:
    def __init__(
        self, estimator: Estimator, history: int, reset: Reset | None, mode: str | None
    ) -> None:
        """`mode` is assumed until one is reported. By default it is the likeliest first mode."""
        self._estimator, self._history, self._reset = estimator, history, reset
        self._model = model = estimator.model
        self.measurements: dict[int, Measurement] = {}
        self.modes: dict[int, str] = {}
        self.head = 0  # the next step to compute
        self.begin: int | None = None  # the first step, once a measurement has come
        self._floor = 0  # no step below this can change
        self._stale_from: int | None = None  # the first computed step that a message has changed
        self._before: dict[int, tuple[Any, ...]] = {}  # checkpoints, by the step they precede
        self._assumed = mode or model.modes[model.initial_mode.argmax()]
        self._held = (-1, self._assumed)  # the latest mode that was reported, after its step
        self._nothing: list[float | None] = [None] * len(model.outputs)

    @property
    def latest_mode(self) -> str:
        return max([self._held, *self.modes.items()])[1]

    @property
    def oldest(self) -> int:
        """The lowest step that can still be changed."""
        return max(self._floor, self.head - self._history)

    def add_measurement(self, message: Measurement) -> None:
        k = message.k
        self.measurements[k] = message
        if message.mode is not None:
            self.modes[k] = message.mode
        if self.begin is None or k < self.begin:
            self._begin_at(k)
        elif k < self.head:
            self._changed(k)

    def add_mode(self, k: int, mode: str) -> None:
        if k < self.oldest:
            # Too late for its own step, but it may still be the newest word on the mode.
            self._held = max(self._held, (k, mode))
            return
        self.modes[k] = mode
        if self.begin is not None and k < self.head:
            self._changed(max(k, self.begin))
        if len(self.modes) > self._history + _MODES_AHEAD:
            del self.modes[next(iter(self.modes))]

    def rewind(self) -> bool:
        """Compute again the steps that late messages have changed. Returns whether any were."""
        if self._stale_from is None:
            return False
        head, rewound = self.head, self._stale_from < self.head
        self.head = max(
            self._stale_from - self._stale_from % _CHECKPOINT, self._floor, self.begin or 0
        )
        self._stale_from = None
        if self.head == self.begin:
            self._start()
        else:
            saved, self._held = self._before[self.head]
            self._estimator.memory.restore(saved)
        while self.head < head:
            self.step()
        return rewound

    def step(self) -> tuple[str, Sequence[float | None], Sequence[float] | None, Estimate]:
        """Compute the step at the head. Returns the mode, y and u_prev used, and the estimate."""
        k, estimator = self.head, self._estimator
        if not k % _CHECKPOINT or not self._before:
            self._checkpoint()
        message, mode = self.measurements.get(k), self.modes.get(k)
        if mode is not None:
            self._held = (k, mode)
        else:
            mode = (message is None and self._model.missing) or self._held[1]
        y, u_prev = (message.y, message.u_prev) if message else (self._nothing, None)
        if u_prev is None and self._model.inputs and (last := self.measurements.get(k - 1)):
            u_prev = last.u
        estimate = estimator.step(mode, y, u_prev, u=message and message.u)
        self.head = k + 1
        return mode, y, u_prev, estimate

    def skip_to(self, k: int) -> None:
        """Move the head far ahead in one go. The steps before k are then final."""
        self.step()  # takes up the last row's input
        self._estimator.skip(self._model.missing or self._held[1], k - self.head)
        self._hold_mode_before(k)
        self.measurements = {at: message for at, message in self.measurements.items() if at >= k}
        self.modes = {at: mode for at, mode in self.modes.items() if at >= k}
        self._before.clear()
        self.head = self._floor = k

    def _checkpoint(self) -> None:
        """Note how things stand before the step at the head, and let go of what is too old."""
        self._before[self.head] = (self._estimator.memory.save(), self._held)
        kept = self.head - self._history - 2 * _CHECKPOINT
        for k in range(kept - _CHECKPOINT, kept):
            self._before.pop(k, None)
            self.measurements.pop(k, None)
            self.modes.pop(k, None)

    def _changed(self, k: int) -> None:
        self._stale_from = k if self._stale_from is None else min(self._stale_from, k)

    def _begin_at(self, k: int) -> None:
        computed = bool(self._before)
        self.begin = self._stale_from = 0 if k <= EARLY and self._reset is None else k
        if not computed:
            self.head = self.begin
        if self._reset is not None:
            self._floor = k

    def _start(self) -> None:
        if self._reset is not None:
            self._estimator.reset(*self._reset)
        elif self.head:
            self._estimator.memory.start_midstream()
        else:
            self._estimator.reset()
        self._held = (-1, self._assumed)
        self._hold_mode_before(self.head)

    def _hold_mode_before(self, k: int) -> None:
        self._held = max([self._held, *(item for item in self.modes.items() if item[0] < k)])
