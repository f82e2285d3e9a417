"""Which steps go out, and when: the part of a stream that all kinds of sender share."""

from collections import defaultdict, deque
from collections.abc import Callable
from heapq import heappop, heappush

from ...gains_store.errors import InputError
from ..estimator import Estimator
from ..estimator.flags import Flag
from .joining import filled, senders
from .rules import MAX_GAP, MAX_WAITING, MESSAGE_COUNTERS, Rules
from .sources import Source, sources_of
from .timeline import EARLY, Timeline
from .wire import Measurement, Reset, Result, Run

_MAX_LISTED_GAP = 100_000  # lost steps that `list_lost` reports one by one
_SHORT_REWIND = 32  # steps


class Flow:
    newest: int  # the highest k that a sender has reached in this run, or -1

    def __init__(self, estimator: Estimator, rules: Rules) -> None:
        self.model = model = estimator.model
        if rules.free_run and model.dt is None:
            raise InputError("--free-run needs the model's dt")
        self.estimator, self.rules = estimator, rules
        self.counters: defaultdict[str, int] = defaultdict(int)
        self.notes: dict[str, None] = {}  # flags for the next result
        self.sources: dict[str, Source] = sources_of(model)
        self.last_heard: int | None = None  # when the stream last moved on
        self.run: Run = None
        self.companions: tuple[Run, ...] = ()
        self.on_restart: list[Callable[[], None]] = []
        self._needs_mode = len(model.modes) > 1 and not rules.hold_mode
        self._waiting: list[tuple[int, int]] = []  # a heap of (k, since when)
        self._open(None, None)

    @property
    def deadline(self) -> int | None:
        """When `tick` will next have something to do."""
        if self._waiting:
            return self._due(*self._waiting[0])
        dt, heard = self.model.dt, self.last_heard
        if not self.rules.free_run or self.newest < 0 or dt is None or heard is None:
            return None
        # Half a step of grace, so that jitter does not replace measurements with predictions.
        return heard + round((self.timeline.head - self.newest + 0.5) * dt * 1e9)

    def note(self, flag: Flag) -> None:
        """Flag the next result."""
        self.notes[flag.word] = None

    def count(self, flag: Flag | str) -> None:
        """Count a message under this flag, and flag the next result."""
        word = flag if isinstance(flag, str) else flag.word
        self.counters[word] += 1
        self.notes[word] = None

    def uncount(self, flag: Flag | str) -> None:
        """Take back `count`, for a message that has turned out to be in line."""
        word = flag if isinstance(flag, str) else flag.word
        self.counters[word] -= 1
        self.notes.pop(word, None)

    def move_to(self, k: int, now: int) -> None:
        if self.newest >= 0:
            self.gaps.append(k - self.newest)
        self.newest, self.last_heard = k, now

    def want(self, k: int, now: int) -> None:
        """Let step k go out when it is ready."""
        heappush(self._waiting, (k, now))

    def offer(self, k: int, now: int) -> list[Result]:
        """`want` and `release`, with a short cut for the usual case."""
        if not (self._waiting or self.rules.wait) and (
            k in self.timeline.modes or not self._awaits_mode(k)
        ):
            return self._results_to(k)
        self.want(k, now)
        return self.release(now)

    def release(self, now: int | None) -> list[Result]:
        """Compute the steps that are ready, or have waited long enough. None waits for nothing."""
        results, waiting = [], self._waiting
        while waiting:
            k, since = waiting[0]
            if now is not None and len(waiting) < MAX_WAITING and now < self._due(k, since):
                break
            heappop(waiting)
            if k >= self.timeline.head:
                results += self._results_to(k)
        return results

    def tick(self, now: int) -> list[Result]:
        """Give up on what is overdue, and predict the steps that are."""
        results = self.release(now)
        for _ in range(MAX_GAP):
            if self._waiting or (deadline := self.deadline) is None or now < deadline:
                break
            self.notes["free_run"] = None
            results += self._results_to(self.timeline.head)
        return results

    def is_calm(self, k: int) -> bool:
        """Whether step k has just gone out, and no message is owed anything."""
        return 0 <= self.newest == k == self.timeline.head - 1 and not (self.notes or self._waiting)

    def bypass(self, last: Measurement, steps: int) -> None:
        self.timeline.bypass(last)
        self.counters["in_order"] += steps
        self.newest = self._bypassed = last.k
        self._time(last)

    def catch_up(self) -> None:
        """Rewind a short way now, between messages, so that the next estimate need not wait."""
        if self.timeline.rewind(at_most=_SHORT_REWIND):
            self.notes["rewound"] = None

    def restart(self, reset: Reset | None = None) -> list[Result]:
        results = self.release(None)
        self.notes["reset"] = None
        # A reset is about the state. A sender that reports only changes will not repeat the mode.
        self._open(reset, reset and self.timeline.latest_mode)
        for forget in self.on_restart:
            forget()
        return results

    def _open(self, reset: Reset | None, mode: str | None) -> None:
        self.timeline = Timeline(self.estimator, self.rules, reset, mode)
        self.mode_reported = -(2**63)  # the last step whose mode came on its own topic
        self.reset, self._bypassed = reset, -1
        self.newest = -1
        self.gaps: deque[int] = deque(maxlen=16)  # by which it last moved
        self.sparse = False  # steps without a message are usual, as with stamps and sensors
        self.origin: float | None = None  # the time of step 0, once a stamp has been placed
        self.stamp: tuple[int, float] = (0, 0.0)  # the last k and t that came together

    def _awaits_mode(self, k: int) -> bool:
        """A mode that can be inferred is waited for only while a sender of modes is heard."""
        return self._needs_mode and (not self.estimator.infers or k - self.mode_reported <= EARLY)

    def _due(self, k: int, since: int) -> int:
        """When step k may go out, if nothing more comes for it."""
        rules, seconds = self.rules, 0.0
        if self._awaits_mode(k) and not self.sparse and k not in self.timeline.modes:
            seconds = rules.mode_timeout
        if rules.wait > seconds and self._lacks(k):
            seconds = rules.wait
        return since + round(seconds * 1e9)

    def _lacks(self, k: int) -> bool:
        """Whether step k has yet to hear from a sensor that is due."""
        model, parts = self.model, self.timeline.measurements.get(k, ())
        if self.sparse and model.sensors:
            heard = {name for part in parts for name in senders(model, part)}
            age = k - (self.timeline.begin or 0)
            return any(
                self.sources[s.name].is_due(k, age) for s in model.sensors if s.name not in heard
            )
        mode = self.timeline.modes.get(k)
        wanted = len(model.outputs) if mode is None else model.output_counts[mode]
        return 0 < sum(len(filled(part)) for part in parts) < wanted

    def _results_to(self, k: int) -> list[Result]:
        """Compute the steps up to k, and give the last."""
        timeline, results = self.timeline, []
        if timeline.rewind():
            self.notes["rewound"] = None
        if (lost := k - timeline.head) > 0:
            if self.rules.list_lost and not self.sparse and timeline.head != timeline.begin:
                results = [self._step() for _ in range(lost if lost <= _MAX_LISTED_GAP else 0)]
            if not self.sparse:
                self.counters["lost"] += k - timeline.head
                self.notes["gap"] = None
            timeline.pass_to(k)
        results.append(self._step())
        return results

    def _step(self) -> Result:
        timeline, notes = self.timeline, self.notes
        k = timeline.head
        mode, message, estimate = timeline.step()
        if k > 0 and k == timeline.begin and self.reset is None:
            notes["midstream"] = None
        if self.model.inputs and message.u_prev is None and self._lacks_input(k):
            notes["input_held"] = None
        if message.sd is not None and self.estimator.table_only:
            notes["sd_ignored"] = None
        if not self.sparse:
            if k not in timeline.measurements:
                notes["lost"] = None
            elif self._needs_mode and k not in timeline.modes and not self.estimator.infers:
                notes["mode_held"] = None
        flags, revised = estimate.flags, timeline.revised or ()
        if notes or flags:
            flags += tuple(notes)
            notes.clear()
            for flag in flags:
                self.counters[flag] += flag not in MESSAGE_COUNTERS and flag != "crowded"
        if revised:
            timeline.revised = []
        t = self._time(message)
        return Result._make((k, t, mode, estimate, flags, self.run, revised, self.companions))

    def _lacks_input(self, k: int) -> bool:
        """Inputs on their own topic hold until the next, so only their total absence is news."""
        timeline = self.timeline
        if not k or k not in timeline.measurements or timeline.has_input(k - 1):
            return False
        held = self.sparse and self.estimator.memory.u.any()
        return not (self.counters["inputs"] or held or k == self._bypassed + 1)

    def _time(self, message: Measurement) -> float | None:
        dt = self.model.dt
        if self.origin is not None and dt:
            return self.origin + message.k * dt
        if message.t is not None:
            self.stamp = (message.k, message.t)
            return message.t
        return dt and self.stamp[1] + (message.k - self.stamp[0]) * dt
