"""The rules for a sender that numbers the steps, and may jump or restart."""

from collections import deque

from .flow import Flow
from .joining import filled, rival
from .rules import MAX_GAP, MAX_USUAL_GAP, MAX_WAITING
from .timeline import EARLY
from .wire import Input, Measurement, ModeReport, Reset, Result, Run

_RESTART_MESSAGES = 3


class Numbered:
    def __init__(self, flow: Flow) -> None:
        self._flow = flow
        self._old_runs: deque[Run] = deque(maxlen=1000)
        # Messages that do not fit the timeline, kept in case they are the start of another.
        self._suspects: list[tuple[Measurement, str]] = []
        self._suspect_modes: deque[ModeReport] = deque(maxlen=MAX_WAITING)
        self._forget()
        flow.on_restart.append(self._forget)

    def _forget(self) -> None:
        self._suspects = []
        self._suspect_modes.clear()
        self._unfilled = set(range(len(self._flow.model.outputs)))  # by this run, so far

    def measurement(self, message: Measurement, now: int) -> list[Result]:
        flow, k, results = self._flow, message.k, []
        if message.run != flow.run and message.run is not None:
            if message.run in self._old_runs:
                return self._suspect(message, "old_run", now)
            if not self._is_companion(message):
                results = self._enter_run(message.run, restart=flow.newest >= 0)
            elif message.run not in flow.companions:
                flow.companions = (*flow.companions[-7:], message.run)
        if self._unfilled and message.run == flow.run:
            self._unfilled -= filled(message)
        timeline = flow.timeline
        if flow.newest >= 0:
            if k - MAX_GAP > flow.newest and k - self._reach() > max(flow.newest, timeline.head):
                return self._suspect(message, "stray", now)
            if k < timeline.head and k < timeline.oldest:
                return self._suspect(message, "too_late", now)
            if k in timeline.measurements:
                if not flow.rules.join or rival(timeline.measurements[k], message):
                    return self._suspect(message, "duplicate", now)
                flow.counters["joined"] += 1
        return results + self._accept(message, now)

    def mode(self, report: ModeReport, now: int) -> list[Result]:
        flow, results = self._flow, []
        if report.run != flow.run and report.run is not None:
            if report.run in self._old_runs:
                flow.count("old_run")
                return []
            results = self._enter_run(report.run, restart=False)
        flow.counters["modes"] += 1
        flow.mode_reported = report.k
        repeated = report.k in flow.timeline.modes
        if self._suspect_modes or repeated or report.k < flow.timeline.oldest:
            self._suspect_modes.append(report)
        if not repeated:
            flow.timeline.add_mode(report.k, report.mode)
        return results + flow.release(now)

    def input(self, message: Input) -> list[Result]:
        """A controller follows the steps. It neither releases one nor starts a run."""
        flow = self._flow
        if message.k < flow.timeline.oldest:
            flow.count("too_late")
        else:
            flow.counters["inputs"] += 1
            flow.timeline.add_input(message)
        return []

    def _is_companion(self, message: Measurement) -> bool:
        """Whether another run is that of another sender, which fills only other outputs."""
        flow, outputs = self._flow, filled(message)
        if not outputs:
            return message.run in flow.companions
        return flow.rules.join and outputs <= self._unfilled < set(range(len(message.y)))

    def _reach(self) -> int:
        """The longest gap that needs no confirming. One long gap alone does not make them usual."""
        return max(MAX_GAP, 8 * min(sorted([0, 0, *self._flow.gaps])[-2], MAX_USUAL_GAP))

    def _accept(self, message: Measurement, now: int) -> list[Result]:
        flow, k = self._flow, message.k
        flow.timeline.add_measurement(message)
        advances = k > flow.newest
        if advances:
            flow.move_to(k, now)
            if self._suspects:
                self._suspects.clear()
            if self._suspect_modes and self._suspect_modes[-1].k >= k - 2:
                self._suspect_modes.clear()
        if k >= flow.timeline.head:
            flow.counters["in_order"] += 1
            return flow.offer(k, now)
        if not advances and len(flow.timeline.measurements[k]) == 1:
            return self._suspect(message, "late", now)
        flow.count("late")
        return []

    def _suspect(self, message: Measurement, counter: str, now: int) -> list[Result]:
        """Count a message that is out of line. Several in a row show a jump or a restart."""
        self._flow.count(counter)
        suspects = self._suspects
        if suspects:
            last, last_counter = suspects[-1]
            distance = message.k - last.k
            if distance == 0:
                return []
            if counter == last_counter == "stray":
                if abs(distance) <= MAX_GAP or (0 < distance <= MAX_USUAL_GAP and suspects[1:]):
                    suspects.append((message, counter))
                    return self._believe_suspects(now, jump=True)
                if not 0 < distance <= MAX_USUAL_GAP:
                    suspects.clear()
            elif not 0 < distance <= 3 or message.run != last.run:
                suspects.clear()
        suspects.append((message, counter))
        del suspects[:-_RESTART_MESSAGES]
        if len(suspects) == _RESTART_MESSAGES and self._sender_restarted():
            return self._believe_suspects(now, jump=False)
        return []

    def _sender_restarted(self) -> bool:
        """Whether a rising series of old steps is a new beginning, and not just slow delivery."""
        flow, (first, counter) = self._flow, self._suspects[0]
        if counter == "old_run":
            return first.k == 0
        if counter == "too_late":
            return first.run is None or first.k <= EARLY or flow.rules.free_run
        for message, _ in self._suspects:
            stored = flow.timeline.measurements.get(message.k)
            if stored and all(part.y != message.y for part in stored):
                return True
        # The very same steps again: a log that loops, unless `run` says that it does not.
        return first.run is None and first.k == 0 and flow.newest >= EARLY

    def _believe_suspects(self, now: int, jump: bool) -> list[Result]:
        flow, messages = self._flow, sorted((m for m, _ in self._suspects), key=lambda m: m.k)
        for _, counter in self._suspects:
            flow.uncount(counter)
        self._suspects = []
        if jump:
            results = flow.release(None)
            flow.notes["jump"] = None
        else:
            modes = list(self._suspect_modes)
            results = self._restart(flow.run if messages[0].run is None else messages[0].run)
            for report in modes:
                flow.timeline.add_mode(report.k, report.mode)
        for message in messages:
            self._unfilled -= filled(message)
            results += self._accept(message, now)
        return results

    def _enter_run(self, run: Run, restart: bool) -> list[Result]:
        flow = self._flow
        if restart or flow.run is not None:
            # A reset that no measurement has followed yet is meant for this new run.
            return self._restart(run, flow.reset if flow.newest < 0 else None)
        flow.run = run
        return []

    def _restart(self, run: Run, reset: Reset | None = None) -> list[Result]:
        flow = self._flow
        results = flow.restart(reset)
        if run != flow.run:
            self._old_runs.append(flow.run)
        flow.run, flow.companions = run, ()
        return results
