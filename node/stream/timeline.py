"""The bounded history of one run, into which late messages are worked by rewinding.

Invariant: the estimate of a step depends only on the messages stored when it is computed, and
never on the order in which they came. Steps at which nothing is stored cost no memory.
"""

from bisect import bisect_left, insort
from collections import deque
from math import inf
from typing import Any

from ..estimator import Estimator
from ..estimator.estimate import Estimate
from .joining import join
from .rules import Rules
from .wire import Input, Measurement, Reset, Revision

# A stream whose first step is at most this has merely lost a few messages, so the prior of step 0
# still counts. A later first step is the middle of a stream.
EARLY = 10
_SPACING = 16  # computed steps between the points to which the estimator can go back
_SAVED_BYTES = 2**20  # sensors rewind all the time, so they get as many points as fit in this
_AHEAD = 20_000  # steps with a mode or an input, kept for measurements that have not come yet
_LONG_AGO = -(2**63)


class Timeline:
    def __init__(
        self, estimator: Estimator, rules: Rules, reset: Reset | None, mode: str | None
    ) -> None:
        """`mode` is assumed until one is reported. By default it is the likeliest first mode."""
        self._estimator, self._rules, self._reset = estimator, rules, reset
        self._history = history = rules.reach(estimator.model)
        self._model = model = estimator.model
        self.measurements: dict[int, list[Measurement]] = {}
        self.modes: dict[int, str] = {}
        self.inputs: dict[int, Input] = {}
        self._steps: list[int] = []  # at which any of those three has something, in order
        self.head = 0  # the next step to compute
        self.begin: int | None = None  # the first step, once there is one
        self._floor = _LONG_AGO  # no step below this can change
        self._stale_from: int | None = None  # the first computed step that a message has changed
        self._news: dict[int, list[Measurement]] = {}  # that came after their step was computed
        self.revised: list[Revision] = []
        self._before: deque[tuple[int, Any, tuple[int, str]]] = deque()  # checkpoints
        crowding = history * estimator.memory.reals.nbytes // _SAVED_BYTES
        self._spacing = min(1 + crowding, _SPACING) if model.sensors else _SPACING
        self._unsaved = 0  # steps until the next checkpoint
        self._assumed = mode or model.modes[model.initial_mode.argmax()]
        self._held = (_LONG_AGO, self._assumed)  # the latest mode that was reported, after its step
        self._nothing: list[float | None] = [None] * len(model.outputs)
        self._direct = bool(model.D.any())

    @property
    def latest_mode(self) -> str:
        return max([self._held, *self.modes.items()])[1]

    @property
    def oldest(self) -> int:
        """The lowest step that can still be changed."""
        return max(self._floor, self.head - self._history)

    def add_measurement(self, message: Measurement, instead_of: Measurement | None = None) -> None:
        k, steps = message.k, self._steps
        if not steps or k > steps[-1]:
            steps.append(k)
            self.measurements[k] = [message]
        else:
            self._occupy(k)
            others = (part for part in self.measurements.get(k, ()) if part is not instead_of)
            self.measurements[k] = [*others, message]
        if message.mode is not None:
            self.modes[k] = message.mode
        if self.begin is None or k < self.begin:
            self.begin_at(k)
        if k < self.head:
            self._changed(k)
            self._news.setdefault(k, []).append(message)

    def add_mode(self, k: int, mode: str) -> None:
        if k < self.oldest:
            # Too late for its own step, but it may still be the newest word on the mode.
            self._held = max(self._held, (k, mode))
            return
        self._occupy(k)
        self.modes[k] = mode
        if self.begin is not None and k < self.head:
            self._changed(max(k, self.begin))
        self._bound(self.modes)

    def add_input(self, message: Input) -> None:
        self._occupy(k := message.k)
        self.inputs[k] = message
        if self._before and k == self.head - 1 and not self._direct:
            self._estimator.memory.u[:] = message.u  # it acts on nothing that was computed
        elif self.begin is not None and k < self.head:
            self._changed(max(k, self.begin))
        self._bound(self.inputs)

    def begin_at(self, k: int) -> None:
        self.begin = self._stale_from = min(k, 0) if k <= EARLY and self._reset is None else k
        if not self._before:
            self.head = self.begin
        if self._reset is not None:
            self._floor = k

    def rewind(self, at_most: float = inf) -> bool:
        """Compute again the steps that late messages have changed. Returns whether any were."""
        if (stale := self._stale_from) is None or self.head - stale > at_most:
            return False
        head, before, self._stale_from = self.head, self._before, None
        while before and before[-1][0] > stale:
            before.pop()
        if stale == self.begin or not before:
            self._start()
        else:
            self.head, saved, self._held = before.pop()
            self._estimator.memory.restore(saved)
        self._unsaved = 0
        self.pass_to(head)
        return stale < head

    def next_stored(self, limit: int) -> int:
        """The first step from the head on at which something is stored, or else `limit`."""
        at = bisect_left(self._steps, self.head)
        return min(self._steps[at], limit) if at < len(self._steps) else limit

    def pass_to(self, k: int) -> None:
        """Compute the steps before k. A long stretch with nothing in it is crossed in one go."""
        while self.head < k:
            if not self._before or (stored := self.next_stored(k)) == self.head:
                self.step()
            else:
                self._estimator.idle(self._model.missing or self._unreported(), stored - self.head)
                self.head = stored

    def step(self) -> tuple[str, Measurement, Estimate]:
        """Compute the step at the head. Returns the mode and the measurement that it used."""
        k = self.head
        if not self._unsaved:
            self._checkpoint()
        self._unsaved -= 1
        parts, mode = self.measurements.get(k), self.modes.get(k)
        if parts is None:
            message = Measurement(k, self._nothing)
        elif len(parts) == 1:
            message = parts[0]
        else:
            message = join(self._model, parts, mode, self._unreported())
            mode = message.mode
        if mode is not None:
            self._held = (k, mode)
        else:
            mode = (parts is None and self._model.missing) or self._unreported()
        u = self.inputs[k].u if k in self.inputs else message.u
        if message.sd is None or self._estimator.table_only:
            estimate = self._estimator.step(mode, message.y, message.u_prev, u=u)
        else:
            estimate = self._estimator.step(mode, message.y, message.u_prev, u=u, sd=message.sd)
        mode = mode or self._model.modes[self._estimator.last_mode]
        if self._rules.keep or k in self._news:
            whole, news = message._replace(mode=mode, u=u), self._news.pop(k, ())
            told = k in self.modes or (parts is None and self._model.missing is not None)
            self.revised.append(Revision(whole, news, estimate, told))
        self.head = k + 1
        return mode, message, estimate

    def bypass(self, last: Measurement) -> None:
        """The estimator was run up to this step by other means. Those steps are final."""
        for store in (self.measurements, self.modes, self.inputs, self._steps, self._before):
            store.clear()
        self.head = self._floor = last.k + 1
        self._held = self._held if last.mode is None else (last.k, last.mode)
        self._checkpoint()
        self._unsaved = 1

    def has_input(self, k: int) -> bool:
        """Whether one was sent for step k, on either topic."""
        return k in self.inputs or any(part.u for part in self.measurements.get(k, ()))

    def _unreported(self) -> str | None:
        """The mode that is held, or None to infer it."""
        holds = self._rules.hold_mode and self._held[0] > _LONG_AGO
        return None if self._estimator.infers and not holds else self._held[1]

    def _occupy(self, k: int) -> None:
        if not (k in self.measurements or k in self.modes or k in self.inputs):
            insort(self._steps, k)

    def _bound(self, store: dict[int, Any]) -> None:
        if len(store) > self._history + _AHEAD:
            del store[k := next(iter(store))]
            if not (k in self.measurements or k in self.modes or k in self.inputs):
                del self._steps[bisect_left(self._steps, k)]

    def _checkpoint(self) -> None:
        """Note how things stand before the step at the head, and let go of what is too old."""
        before, oldest = self._before, self.head - self._history
        before.append((self.head, self._estimator.memory.save(), self._held))
        self._unsaved = self._spacing
        if len(before) > 2 and before[2][0] < oldest:
            while before[1][0] < oldest:
                before.popleft()
            count = bisect_left(self._steps, before[0][0])
            for k in self._steps[:count]:
                self.measurements.pop(k, None)
                self.modes.pop(k, None)
                self.inputs.pop(k, None)
            del self._steps[:count]

    def _changed(self, k: int) -> None:
        self._stale_from = k if self._stale_from is None else min(self._stale_from, k)

    def _start(self) -> None:
        self._before.clear()
        self.head = begin = self.begin or 0
        if self._reset is not None:
            self._estimator.reset(*self._reset)
        elif begin > 0:
            self._estimator.memory.start_midstream()
        else:
            self._estimator.reset()
        earlier = (item for item in self.modes.items() if item[0] < begin)
        self._held = max([(_LONG_AGO, self._assumed), *earlier])
        if given := [k for k in self.inputs if k < begin]:
            self._estimator.memory.u[:] = self.inputs[max(given)].u
