"""The rules for a sender that numbers the steps, and may jump or restart.

A measurement's `run` is looked at first, since a new one restarts the stream. The measurement then
gets a verdict. One that is out of line is counted, and kept as a suspect. A short series of
suspects is believed: as a jump if they are ahead, or else as a restart that no `run` announced.
"""

from collections import deque
from enum import Enum, auto
from typing import NamedTuple

from ..estimator.flags import Flag
from .flow import Flow
from .joining import filled, rival
from .rules import MAX_GAP, MAX_USUAL_GAP, MAX_WAITING
from .timeline import EARLY
from .wire import Input, Measurement, ModeReport, Reset, Result, Run

_RESTART_MESSAGES = 3  # old steps in a row, rising, that may show a restart
_RESTART_STRIDE = 3  # steps at most from one of those to the next, so that a few may be lost
_USUAL_GAPS = 8  # times the stream's usual gap, up to which a gap needs no confirming
_MODE_LAG = 2  # steps by which a sender of modes may trail, and still be level with the stream
# These two bound the memory that senders can take by changing their `run`.
_MAX_OLD_RUNS = 1000
_MAX_COMPANIONS = 8


class Verdict(Enum):
    """The fate of a numbered measurement. The last three are out of line."""

    IN_LINE = auto()  # the first for its step, which may have gone out without it
    JOINS = auto()  # its step has a measurement, but of other outputs
    STRAY = auto()  # too far ahead to be believed on its own
    TOO_LATE = auto()  # older than the history
    DUPLICATE = auto()  # its step has these outputs already


_OUT_OF_LINE_FLAGS = {
    Verdict.STRAY: Flag.STRAY,
    Verdict.TOO_LATE: Flag.TOO_LATE,
    Verdict.DUPLICATE: Flag.DUPLICATE,
}


class _Suspect(NamedTuple):
    """A measurement that does not fit the timeline, kept in case it is the start of another."""

    message: Measurement
    flag: Flag  # under which it is counted, unless it comes to be believed


class Numbered:
    """Takes the measurements, modes and inputs that have a k and name no sensor.

    The suspects are one series, and a measurement that moves the stream on dismisses them all.
    """

    def __init__(self, flow: Flow) -> None:
        self._flow = flow
        self._old_runs: deque[Run] = deque(maxlen=_MAX_OLD_RUNS)
        self._suspects: list[_Suspect] = []
        # Modes for steps that are past. If the sender has restarted, they belong to its new run.
        self._suspect_modes: deque[ModeReport] = deque(maxlen=MAX_WAITING)
        self._forget()
        flow.on_restart.append(self._forget)

    def _forget(self) -> None:
        self._suspects.clear()
        self._suspect_modes.clear()
        self._unfilled = set(range(len(self._flow.model.outputs)))  # by this run, so far

    def measurement(self, message: Measurement, now: int) -> list[Result]:
        flow = self._flow
        results = []
        if message.run != flow.run and message.run is not None:
            if message.run in self._old_runs:
                return self._take_suspect(message, Flag.OLD_RUN, now)
            results = self._meet_run(message)
        if flow.newest < 0 and not flow.place_prior(message.k, message.t):
            flow.count(Flag.TOO_LATE)
            return results
        if self._unfilled and message.run == flow.run:
            self._unfilled -= filled(message)
        verdict = self._verdict(message)
        if verdict is Verdict.IN_LINE:
            return results + self._accept(message, now)
        if verdict is Verdict.JOINS:
            flow.counters["joined"] += 1
            return results + self._accept(message, now)
        return self._take_suspect(message, _OUT_OF_LINE_FLAGS[verdict], now)

    def mode(self, report: ModeReport, now: int) -> list[Result]:
        flow = self._flow
        results = []
        if report.run != flow.run and report.run is not None:
            if report.run in self._old_runs:
                flow.count(Flag.OLD_RUN)
                return []
            results = self._enter_run(report.run, restart=False)
        flow.counters["modes"] += 1
        flow.mode_reported = report.k
        is_repeated = report.k in flow.timeline.modes
        is_too_late = report.k < flow.timeline.oldest
        # Once one mode is suspect, those that follow it may be of the same new run.
        if is_repeated or is_too_late or self._suspect_modes:
            self._suspect_modes.append(report)
        if not is_repeated:
            flow.timeline.add_mode(report.k, report.mode)
        return results + flow.release(now)

    def input(self, message: Input) -> list[Result]:
        """A controller follows the steps. It neither releases one nor starts a run."""
        flow = self._flow
        if message.k < flow.timeline.oldest:
            flow.count(Flag.TOO_LATE)
        else:
            flow.counters["inputs"] += 1
            (stored,) = flow.timeline.inputs.get(message.k, [None])
            flow.timeline.add_input(message, instead_of=stored)
        return []

    # The verdict

    def _verdict(self, message: Measurement) -> Verdict:
        """The fate of a measurement. This changes nothing."""
        flow = self._flow
        timeline = flow.timeline
        k = message.k
        if flow.newest < 0:
            return Verdict.IN_LINE  # there is nothing yet to hold it against
        if k - flow.newest > MAX_GAP and self._is_unusually_far(k):
            return Verdict.STRAY
        if k < timeline.head and k < timeline.oldest:
            return Verdict.TOO_LATE
        if k not in timeline.measurements:
            return Verdict.IN_LINE
        if flow.rules.join and rival(timeline.measurements[k], message) is None:
            return Verdict.JOINS
        return Verdict.DUPLICATE

    def _is_unusually_far(self, k: int) -> bool:
        """Whether step k is further ahead than this stream's own gaps explain."""
        flow = self._flow
        # The second longest counts, since one long gap does not make them usual.
        long_gap = sorted(flow.gaps)[-2] if len(flow.gaps) > 1 else 0
        limit = max(MAX_GAP, _USUAL_GAPS * min(long_gap, MAX_USUAL_GAP))
        # A free run may have taken the head past the newest message.
        return k - max(flow.newest, flow.timeline.head) > limit

    # In line

    def _accept(self, message: Measurement, now: int) -> list[Result]:
        flow = self._flow
        k = message.k
        flow.timeline.add_measurement(message)
        advances = k > flow.newest
        if advances:
            flow.move_to(k, now)
            if self._suspects or self._suspect_modes:
                self._dismiss_suspects(k)
        if k >= flow.timeline.head:
            flow.counters["in_order"] += 1
            return flow.offer(k, now)
        # It is late, and is used. If it fills a hole, it may also be of a sender that restarted.
        fills_a_hole = not advances and len(flow.timeline.measurements[k]) == 1
        if fills_a_hole:
            return self._take_suspect(message, Flag.LATE, now)
        flow.count(Flag.LATE)
        return []

    def _dismiss_suspects(self, k: int) -> None:
        """The stream has moved on to step k, so its sender has neither jumped nor restarted."""
        self._suspects.clear()
        # The sender of modes may have restarted first, unless its latest is level with the stream.
        if self._suspect_modes and self._suspect_modes[-1].k >= k - _MODE_LAG:
            self._suspect_modes.clear()

    # Out of line

    def _take_suspect(self, message: Measurement, flag: Flag, now: int) -> list[Result]:
        """Count a measurement that is out of line. Several in a row show a jump or a restart."""
        self._flow.count(flag)
        suspects = self._suspects
        suspect = _Suspect(message, flag)
        if suspects:
            if message.k == suspects[-1].message.k:
                return []  # a repeat confirms nothing
            if self._confirms_jump(suspect):
                suspects.append(suspect)
                return self._follow_jump(now)
            if not _continues(suspects[-1], suspect):
                suspects.clear()
        suspects.append(suspect)
        del suspects[:-_RESTART_MESSAGES]
        if len(suspects) == _RESTART_MESSAGES and self._sender_restarted():
            return self._follow_restart(now)
        return []

    def _confirms_jump(self, suspect: _Suspect) -> bool:
        """Two strays show a jump if they are near each other, and three if they rise."""
        last = self._suspects[-1]
        if not _are_strays(last, suspect):
            return False
        is_near = abs(suspect.message.k - last.message.k) <= MAX_GAP
        is_third = len(self._suspects) >= 2 and _continues(last, suspect)
        return is_near or is_third

    def _sender_restarted(self) -> bool:
        """Whether a rising series of old steps is a new beginning, and not just slow delivery."""
        flow = self._flow
        first = self._suspects[0]
        k = first.message.k
        has_no_run = first.message.run is None
        if first.flag is Flag.OLD_RUN:
            return k == 0  # the sender has taken an earlier name again
        if first.flag is Flag.TOO_LATE:
            # The same `run` says that they are only slow, unless they are a run's first steps, or
            # a free run has gone ahead of a sender that paused.
            return has_no_run or k <= EARLY or flow.rules.free_run
        if any(self._contradicts_timeline(suspect.message) for suspect in self._suspects):
            return True
        # The very same steps again: a log that loops, unless `run` says that it does not.
        return has_no_run and k == 0 and flow.newest >= EARLY

    def _contradicts_timeline(self, message: Measurement) -> bool:
        stored = self._flow.timeline.measurements.get(message.k)
        if not stored:
            return False
        return all(part.y != message.y for part in stored)

    def _follow_jump(self, now: int) -> list[Result]:
        messages = self._believe_suspects()
        results = self._flow.release(None)
        self._flow.note(Flag.JUMP)
        return results + self._accept_all(messages, now)

    def _follow_restart(self, now: int) -> list[Result]:
        flow = self._flow
        messages = self._believe_suspects()
        modes = list(self._suspect_modes)  # which the restart forgets
        run = flow.run if messages[0].run is None else messages[0].run
        results = self._restart(run)
        for report in modes:
            flow.timeline.add_mode(report.k, report.mode)
        return results + self._accept_all(messages, now)

    def _believe_suspects(self) -> list[Measurement]:
        """Take the suspects off their counters, and give their measurements in order."""
        for suspect in self._suspects:
            self._flow.uncount(suspect.flag)
        messages = [suspect.message for suspect in self._suspects]
        self._suspects.clear()
        return sorted(messages, key=lambda message: message.k)

    def _accept_all(self, messages: list[Measurement], now: int) -> list[Result]:
        results = []
        for message in messages:
            self._unfilled -= filled(message)
            results += self._accept(message, now)
        return results

    # Runs

    def _meet_run(self, message: Measurement) -> list[Result]:
        """A run that is neither the stream's nor an old one is a second sender, or a restart."""
        flow = self._flow
        if not self._is_companion(message):
            return self._enter_run(message.run, restart=flow.newest >= 0)
        if message.run not in flow.companions:
            flow.companions = (*flow.companions, message.run)[-_MAX_COMPANIONS:]
        return []

    def _is_companion(self, message: Measurement) -> bool:
        """Whether another run is that of another sender, which fills only other outputs."""
        flow = self._flow
        outputs = filled(message)
        if not outputs:
            return message.run in flow.companions
        run_has_filled_some = len(self._unfilled) < len(message.y)
        return flow.rules.join and run_has_filled_some and outputs <= self._unfilled

    def _enter_run(self, run: Run, restart: bool) -> list[Result]:
        """Without `restart`, a stream that has no run yet just takes this one as its name."""
        flow = self._flow
        if flow.run is None and not restart:
            flow.run = run
            return []
        # A reset that no measurement has followed yet is meant for this new run.
        pending_reset = flow.reset if flow.newest < 0 else None
        return self._restart(run, pending_reset)

    def _restart(self, run: Run, reset: Reset | None = None) -> list[Result]:
        flow = self._flow
        results = flow.restart(reset)
        if run != flow.run:
            self._old_runs.append(flow.run)
        flow.run = run
        flow.companions = ()
        return results


def _are_strays(last: _Suspect, suspect: _Suspect) -> bool:
    return last.flag is Flag.STRAY and suspect.flag is Flag.STRAY


def _continues(last: _Suspect, suspect: _Suspect) -> bool:
    """Whether two suspects could be one sender's messages in a row."""
    rise = suspect.message.k - last.message.k
    if _are_strays(last, suspect):
        return 0 < rise <= MAX_USUAL_GAP
    return 0 < rise <= _RESTART_STRIDE and suspect.message.run == last.message.run
