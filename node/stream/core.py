"""The rules for a stream that loses, repeats and reorders messages, and whose sender restarts.

The node and replay both drive this core. It touches no socket and no clock: each call is given the
time, in nanoseconds, so the same calls always give the same results. Invariants:

- Within a run, results come in rising order of k, and no step comes twice.
- Each message adds 1 to exactly one of the MESSAGE_COUNTERS.
- No message costs time or memory in proportion to its k.
"""

from collections import defaultdict, deque
from dataclasses import dataclass
from heapq import heappop, heappush

from ...gains_store.errors import InputError
from ..estimator import Estimator
from .timeline import EARLY, Timeline
from .wire import Malformed, Measurement, Message, ModeReport, Reset, Result, Run

MESSAGE_COUNTERS = (
    "in_order",
    "late",
    "duplicate",
    "too_late",
    "stray",
    "old_run",
    "modes",
    "commands",
    "bad",
)
MAX_HISTORY = 100_000
MAX_GAP = 1000  # a longer jump ahead needs a second message to confirm it
_MAX_LISTED_GAP = 100_000  # lost steps that `list_lost` reports one by one
_MAX_WAITING = 10_000
_RESTART_MESSAGES = 3


@dataclass(frozen=True)
class Rules:
    history: int = 256  # steps that can be rewound
    mode_timeout: float = 0.1  # seconds that a measurement waits for its mode
    hold_mode: bool = False  # a mode holds until the next one, so nothing waits
    free_run: bool = False  # predict on time when nothing comes
    list_lost: bool = False  # give a result for each lost step too, as a replayed log does

    def __post_init__(self) -> None:
        if not 1 <= self.history <= MAX_HISTORY:
            raise InputError(f"--history must be 1 to {MAX_HISTORY:,} steps, found {self.history}")
        if not 0 <= self.mode_timeout <= 3600:
            raise InputError(f"--mode-timeout must be 0 to 3600 seconds, found {self.mode_timeout}")


class Stream:
    def __init__(self, estimator: Estimator, rules: Rules) -> None:
        self.model = model = estimator.model
        if rules.free_run and model.dt is None:
            raise InputError("--free-run needs the model's dt")
        self.counters: defaultdict[str, int] = defaultdict(int)
        self.last_heard: int | None = None  # when the stream last moved on
        self._estimator, self._rules = estimator, rules
        self._needs_mode = len(model.modes) > 1 and not rules.hold_mode
        self._run: Run = None
        self._newest = -1  # the highest k measured in this run
        self._old_runs: deque[Run] = deque(maxlen=1000)
        self._notes: dict[str, None] = {}  # flags for the next result
        # Messages that do not fit the timeline, kept in case they are the start of another.
        self._suspects: list[tuple[Measurement, str]] = []
        self._suspect_modes: deque[ModeReport] = deque(maxlen=_MAX_WAITING)
        self._waiting: list[tuple[int, int]] = []  # a heap of (k, when to stop waiting for a mode)
        self._open_timeline()

    @property
    def deadline(self) -> int | None:
        """When `tick` will next have something to do."""
        if self._waiting:
            return self._waiting[0][1]
        dt, heard = self.model.dt, self.last_heard
        if not self._rules.free_run or self._newest < 0 or dt is None or heard is None:
            return None
        # Half a step of grace, so that jitter does not replace measurements with predictions.
        steps = self._timeline.head - self._newest + 0.5
        return heard + round(steps * dt * 1e9)

    def receive(self, message: Message, now: int) -> list[Result]:
        if isinstance(message, Measurement):
            return self._measurement(message, now)
        if isinstance(message, ModeReport):
            return self._mode(message, now)
        if isinstance(message, Malformed):
            self._count("bad")
            return []
        self.counters["commands"] += 1
        return self._restart(self._run, message)

    def tick(self, now: int) -> list[Result]:
        """Give up on modes that are overdue, and predict steps that are."""
        results = self._release(now)
        for _ in range(MAX_GAP):
            if self._waiting or (deadline := self.deadline) is None or now < deadline:
                break
            self._notes["free_run"] = None
            results += self._results_to(self._timeline.head)
        return results

    def flush(self) -> list[Result]:
        """Stop waiting for modes."""
        return self._release(None)

    def _measurement(self, message: Measurement, now: int) -> list[Result]:
        k, results = message.k, []
        if message.run != self._run and message.run is not None:
            if message.run in self._old_runs:
                return self._suspect(message, "old_run", now)
            results = self._enter_run(message.run, restart=self._newest >= 0)
        timeline = self._timeline
        if self._newest >= 0:
            if k - MAX_GAP > self._newest and k - MAX_GAP > timeline.head:
                return self._suspect(message, "stray", now)
            if k < timeline.head and k < timeline.oldest:
                return self._suspect(message, "too_late", now)
            if k in timeline.measurements:
                return self._suspect(message, "duplicate", now)
        return results + self._accept(message, now)

    def _accept(self, message: Measurement, now: int) -> list[Result]:
        k, timeline = message.k, self._timeline
        timeline.add_measurement(message)
        advances = k > self._newest
        if advances:
            self._newest, self.last_heard = k, now
            self._suspects.clear()
            if self._suspect_modes and self._suspect_modes[-1].k >= k - 2:
                self._suspect_modes.clear()
        if k < timeline.head:
            if not advances:
                return self._suspect(message, "late", now)
            self._count("late")
            return []
        self.counters["in_order"] += 1
        if not self._waiting and (k in timeline.modes or not self._needs_mode):
            return self._results_to(k)
        heappush(self._waiting, (k, now + round(self._rules.mode_timeout * 1e9)))
        return self._release(now)

    def _mode(self, report: ModeReport, now: int) -> list[Result]:
        results = []
        if report.run != self._run and report.run is not None:
            if report.run in self._old_runs:
                self._count("old_run")
                return []
            results = self._enter_run(report.run, restart=False)
        self.counters["modes"] += 1
        repeated = report.k in self._timeline.modes
        if self._suspect_modes or repeated or report.k < self._timeline.oldest:
            self._suspect_modes.append(report)
        if not repeated:
            self._timeline.add_mode(report.k, report.mode)
        return results + self._release(now)

    def _suspect(self, message: Measurement, counter: str, now: int) -> list[Result]:
        """Count a message that is out of line. Several in a row show a jump or a restart."""
        self._count(counter)
        if self._suspects:
            last, last_counter = self._suspects[-1]
            distance = message.k - last.k
            if distance == 0:
                return []
            if counter == last_counter == "stray" and abs(distance) <= MAX_GAP:
                self._suspects.append((message, counter))
                return self._believe_suspects(now, jump=True)
            if not 0 < distance <= 3 or message.run != last.run:
                self._suspects.clear()
        self._suspects.append((message, counter))
        del self._suspects[:-_RESTART_MESSAGES]
        if len(self._suspects) == _RESTART_MESSAGES and self._sender_restarted():
            return self._believe_suspects(now, jump=False)
        return []

    def _sender_restarted(self) -> bool:
        """Whether a rising series of old steps is a new beginning, and not just slow delivery."""
        first, counter = self._suspects[0]
        if counter == "old_run":
            return first.k == 0
        if counter == "too_late":
            return first.run is None or first.k <= EARLY or self._rules.free_run
        stored = self._timeline.measurements
        if any(m.k in stored and m.y != stored[m.k].y for m, _ in self._suspects):
            return True
        # The very same steps again: a log that loops, unless `run` says that it does not.
        return first.run is None and first.k == 0 and self._newest >= EARLY

    def _believe_suspects(self, now: int, jump: bool) -> list[Result]:
        messages = sorted((message for message, _ in self._suspects), key=lambda m: m.k)
        for _, counter in self._suspects:
            self.counters[counter] -= 1
            self._notes.pop(counter, None)
        self._suspects = []
        if jump:
            results = self.flush()
            self._notes["jump"] = None
        else:
            modes = list(self._suspect_modes)
            results = self._restart(self._run if messages[0].run is None else messages[0].run)
            for report in modes:
                self._timeline.add_mode(report.k, report.mode)
        for message in messages:
            results += self._accept(message, now)
        return results

    def _enter_run(self, run: Run, restart: bool) -> list[Result]:
        if restart or self._run is not None:
            # A reset that no measurement has followed yet is meant for this new run.
            return self._restart(run, self._unused_reset if self._newest < 0 else None)
        self._run = run
        return []

    def _restart(self, run: Run, reset: Reset | None = None) -> list[Result]:
        results = self.flush()
        if run != self._run:
            self._old_runs.append(self._run)
        self._run = run
        self._notes["reset"] = None
        # A reset is about the state. A sender that reports only changes will not repeat the mode.
        self._open_timeline(reset, reset and self._timeline.latest_mode)
        return results

    def _open_timeline(self, reset: Reset | None = None, mode: str | None = None) -> None:
        self._timeline = Timeline(self._estimator, self._rules.history, reset, mode)
        self._unused_reset = reset
        self._newest = -1
        self._stamp: tuple[int, float] = (0, 0.0)  # the last k and t that came together
        self._suspects = []
        self._suspect_modes.clear()

    def _release(self, now: int | None) -> list[Result]:
        """Compute the waiting steps that have their mode, or have waited long enough."""
        results, waiting = [], self._waiting
        while waiting:
            k, deadline = waiting[0]
            patient = now is not None and now < deadline and len(waiting) < _MAX_WAITING
            if patient and k not in self._timeline.modes:
                break
            heappop(waiting)
            results += self._results_to(k)
        return results

    def _results_to(self, k: int) -> list[Result]:
        """Compute the steps up to k, of which all but the last are lost."""
        timeline, notes, results = self._timeline, self._notes, []
        if timeline.rewind():
            notes["rewound"] = None
        if (lost := k - timeline.head) > 0:
            if lost > (_MAX_LISTED_GAP if self._rules.list_lost else MAX_GAP):
                timeline.skip_to(k)
            listed = self._rules.list_lost and timeline.head != timeline.begin
            while timeline.head < k:
                if listed:
                    results.append(self._step())
                    lost -= 1
                else:
                    timeline.step()
            self.counters["lost"] += lost
            notes["gap"] = None
        results.append(self._step())
        return results

    def _step(self) -> Result:
        timeline, notes = self._timeline, self._notes
        k = timeline.head
        mode, y, u_prev, estimate = timeline.step()
        message = timeline.measurements.get(k)
        if k and k == timeline.begin and self._unused_reset is None:
            notes["midstream"] = None
        if message is None:
            notes["lost"] = None
        else:
            if self._needs_mode and k not in timeline.modes:
                notes["mode_held"] = None
            if self.model.inputs and k and u_prev is None:
                notes["input_held"] = None
        if message is not None and message.t is not None:
            t: float | None = message.t
            self._stamp = (k, message.t)
        else:
            t = self.model.dt and self._stamp[1] + (k - self._stamp[0]) * self.model.dt
        flags = estimate.flags
        if notes or flags:
            flags += tuple(notes)
            notes.clear()
            for flag in flags:
                self.counters[flag] += flag not in MESSAGE_COUNTERS
        return Result(k, t, mode, estimate, flags, self._run, y, u_prev, message and message.u)

    def _count(self, counter: str) -> None:
        self.counters[counter] += 1
        self._notes[counter] = None
