"""The rules for sources that keep their own time, so that none can reset or drag the others.

Once its clock is known (clocks.py), a report is placed on the model's grid (placing.py), and gets a
verdict (verdicts.py). This file then does one of three things with it:

- In line. It goes into the timeline (storing.py).
- Early: plausible, but past steps at which a quicker source is still expected. It is held until
  the stream gets there, or has stood still for a while.
- Out of line. It is counted, and kept as a suspect (suspects.py). Suspects are believed, as a jump
  or a restart of the whole stream, only when the sources in line are outvoted or have stopped.
"""

import itertools
from collections.abc import Sequence
from heapq import heappop, heappush
from typing import NamedTuple

from ..estimator.estimate import ALL
from ..estimator.flags import Flag
from .clocks import Cleared, Clocks
from .flow import Flow
from .placing import Placer
from .resets import Sequel, sequel
from .rules import MAX_WAITING
from .sources import Source, latest_steps
from .standstill import Standstill
from .storing import count, store, uncount
from .suspects import Suspect, Suspects
from .verdicts import SLACK_GAPS, Judge, Verdict
from .wire import MODE, Measurement, Report, Reset, Result

# A model without a dt has no stamps, but the waits of its numbered sensors still need a length.
_ASSUMED_DT = 0.01
_LEAST_PATIENCE = 0.05  # seconds that an early report is held, however quick the other sources
_OUT_OF_LINE_FLAGS = {
    Verdict.STRAY: Flag.STRAY,
    Verdict.TOO_LATE: Flag.TOO_LATE,
    Verdict.OF_ANOTHER_RUN: Flag.DUPLICATE,
}


class _Early(NamedTuple):
    """A report that waits for the stream. These sort by their step, and then as they came."""

    k: int
    number: int
    arrived: int  # in nanoseconds
    source: Source
    report: Report


class Stamped:
    """Takes the reports of sensors, inputs and modes, and acts on the verdict of each.

    Every report stands under one of the message counters from the moment that it comes. One that
    is held, as early or as a suspect, is taken off that counter if it is stored after all.
    """

    def __init__(self, flow: Flow) -> None:
        self._flow = flow
        self._dt = flow.model.dt or _ASSUMED_DT
        self.clocks = Clocks(flow, self._dt)
        self._placer = Placer(flow, self._dt)
        self._judge = Judge(flow, self._dt)
        self._suspects = Suspects(self._judge)
        self._standstill = Standstill(flow)
        self._early: list[_Early] = []  # a heap
        self._early_numbers = itertools.count()
        self._patience = 0  # nanoseconds for which the stream may stand still before the early
        self._has_numbers = False  # a source of this run numbers its steps
        self.waiting_reset: Reset | None = None  # for the report that shows where it belongs
        flow.on_restart.append(self._forget)

    def _forget(self) -> None:
        self._early.clear()
        self._suspects.forget()
        self._placer.forget()
        self.clocks.forget()
        self._has_numbers = False
        for source in self._flow.sources.values():
            source.last = None

    def report(self, report: Report, now: int) -> list[Result]:
        flow = self._flow
        source = flow.sources[report.source]
        source.note_received(report.message.run)
        if source.name == MODE and (report.numbered or flow.newest < 0):
            # A mode must not be the stamp that fixes the grid, and a numbered one has no clock.
            store(flow, source, report, report.message.k, now)
            return []
        results = []
        if self.waiting_reset and source.name != MODE:
            results = self._meet_reset(self.waiting_reset, source, report, now)
        stamp = report.message.t
        if report.numbered or stamp is None or self.clocks.is_usual(source, stamp, now):
            return results + self._take(source, report, now)
        return results + self._take_all(self.clocks.screen(source, report, stamp, now), now)

    def _take_all(self, cleared: list[Cleared], now: int) -> list[Result]:
        results = []
        for source, report, is_isolated, is_premature in cleared:
            if is_premature:
                count(self._flow, source, Flag.STRAY)
            else:
                results += self._take(source, report, now, is_isolated)
        return results

    def _take(
        self, source: Source, report: Report, now: int, is_isolated: bool = False
    ) -> list[Result]:
        flow = self._flow
        if flow.newest < 0 and not self._place_prior(report, now):
            count(flow, source, Flag.TOO_LATE)
            return []
        self._has_numbers |= report.numbered
        k = self._placer.place(source, report, now)
        source.note_offset(k, flow.newest, report.numbered)
        source.age = max(source.delay, 0.0)
        if flow.rules.free_run:
            source.age += self.clocks.lateness(source)
        verdict = self._judge.verdict(source, report, k, now)
        if k < flow.newest and self._standstill.shows_a_rerun(source, report, k, now):
            return self.begin_again() + self._take(source, report, now)
        if verdict is Verdict.IN_LINE:
            if source.astray:
                self._acquit(source, now)
            return self._take_in_line(source, report, k, now)
        if verdict is Verdict.EARLY:
            return self._take_early(source, report, k, now)
        if verdict is Verdict.BEFORE_PRIOR:
            return self._take_before_prior(source, report, k, now)
        if is_isolated:
            count(flow, source, _OUT_OF_LINE_FLAGS[verdict])
            return []
        return self._take_suspect(source, report, k, now, _OUT_OF_LINE_FLAGS[verdict])

    @property
    def deadline(self) -> int | None:
        """When some of the reports that are held will have waited long enough."""
        if not self._early:
            return self.clocks.deadline
        return min(self._early_deadline(), self.clocks.deadline or self._early_deadline())

    def _early_deadline(self) -> int:
        still_since = max(self._early[0].arrived, self._flow.last_heard or 0)
        return still_since + self._patience

    def tick(self, now: int | None) -> list[Result]:
        """Let in the reports that have been held for long enough. None does not wait."""
        results = []
        if self.clocks.deadline is not None or now is None:
            heard = self._flow.last_heard or 0
            results = self._take_all(self.clocks.release(now), heard if now is None else now)
        return results + self._let_early_in(now)

    def _let_early_in(self, now: int | None) -> list[Result]:
        """If the stream has not come to meet them."""
        if not self._early:
            return []
        if now is None:
            now = max(early.arrived for early in self._early)
        elif now < self._early_deadline():
            return []
        self._admit_early(max(early.k for early in self._early), now)
        return self._flow.release(now)

    def bypass(self, ks: Sequence[int]) -> None:
        """As Stream.bypass."""
        self._suspects.accepted += len(ks)
        if self._flow.sparse:
            source = self._flow.sources[ALL]
            for k in latest_steps(ks):
                source.note_step(k, source.heard)

    # Resets

    def reset(self, reset: Reset) -> list[Result]:
        flow = self._flow
        results = self.tick(None) + flow.release(None)
        self.waiting_reset = reset
        if not flow.sparse or flow.newest < 0:
            return results + self.begin_again()
        if not flow.rules.free_run:
            return results
        # A free run cannot wait for a report.
        newest = max(flow.newest, flow.timeline.head - 1)
        k = newest if reset.t is None else flow.step_at(reset.t)
        if flow.timeline.oldest <= k <= newest + self._judge.far_steps:
            return results + self._go_on_from(reset, k)
        return results + self.begin_again()

    def begin_again(self) -> list[Result]:
        """Begin a run on a new grid, from the reset that waits if there is one."""
        reset = self.waiting_reset
        self.waiting_reset = None
        return self._flow.restart(reset)

    def _meet_reset(self, reset: Reset, source: Source, report: Report, now: int) -> list[Result]:
        flow = self._flow
        k = self._placer.place(source, report, now)
        verdict = self._judge.verdict(source, report, k, now)
        shown = sequel(self._judge, flow, reset, source, k, verdict)
        if shown is Sequel.BEGINS_AGAIN:
            return self.begin_again()
        if shown is Sequel.GOES_ON:
            return self._go_on_from(reset, k if reset.t is None else flow.step_at(reset.t))
        return []

    def _go_on_from(self, reset: Reset, k: int) -> list[Result]:
        """Begin a run at step k, which becomes step 0 unless the sources number the steps."""
        shift = 0 if self._has_numbers else k
        self.waiting_reset = None
        self._suspects.dismiss_all()
        self._placer.renumber(shift)
        return self._flow.restart_at(reset, k, shift)

    def _place_prior(self, report: Report, now: int) -> bool:
        """As Flow.place_prior, before any first report. The time of a prior fixes the grid."""
        flow = self._flow
        message = report.message
        if report.numbered:
            return flow.place_prior(message.k, message.t)
        if flow.reset is not None and flow.reset.t is not None and message.t is not None:
            flow.origin = flow.reset.t
            flow.timeline.begin_at(0)
            flow.move_to(0, now)
            self._suspects.trust_run()
        return True

    def _take_before_prior(self, source: Source, report: Report, k: int, now: int) -> list[Result]:
        """Such a measurement is of no use, but an input or a mode may still hold."""
        source.note_step(k, now)
        if isinstance(report.message, Measurement):
            count(self._flow, source, Flag.TOO_LATE)
        else:
            store(self._flow, source, report, k, now)
        return []

    # In line

    def _take_in_line(self, source: Source, report: Report, k: int, now: int) -> list[Result]:
        source.note_clock(is_far=source.offset < -self._judge.far_steps)
        source.note_step(k, now)
        if source.name == MODE:
            # A mode is no witness of the time, and releases no step.
            store(self._flow, source, report, k, now)
            return []
        self._suspects.note_in_line(source)
        return self._admit(source, report, k, now)

    def _acquit(self, source: Source, now: int) -> None:
        """Store the suspects of a source that are in line, now that its clock is known."""
        for suspect in self._suspects.of(source):
            if suspect.report.message.t is None:
                continue
            k = self._placer.place(source, suspect.report, suspect.arrived)
            verdict = self._judge.verdict(source, suspect.report, k, now)
            if k != suspect.k and verdict is Verdict.IN_LINE:
                uncount(self._flow, source, suspect.flag)
                store(self._flow, source, suspect.report, k, now)

    def _admit(self, source: Source, report: Report, k: int, now: int) -> list[Result]:
        flow = self._flow
        if self._early:
            self._admit_early(k, now)
        store(flow, source, report, k, now)
        if k < flow.timeline.head:
            flow.catch_up()
        return flow.release(now)

    # Early

    def _take_early(self, source: Source, report: Report, k: int, now: int) -> list[Result]:
        source.note_clock(is_far=self._judge.is_far_ahead(source, k, now))
        source.note_step(k, now)
        self._suspects.note_in_line(source)
        if len(self._early) >= MAX_WAITING:
            return self._admit(source, report, k, now)
        quickest_gap = min(other.usual_gap for other in self._judge.overtaken(source, k, now))
        patience = max(_LEAST_PATIENCE, SLACK_GAPS * quickest_gap * self._dt)
        self._patience = round(1e9 * patience)
        self._flow.counters["in_order"] += 1
        heappush(self._early, _Early(k, next(self._early_numbers), now, source, report))
        return []

    def _admit_early(self, k: int, now: int) -> None:
        """Store the early reports up to step k."""
        while self._early and self._early[0].k <= k:
            early = heappop(self._early)
            self._flow.counters["in_order"] -= 1
            store(self._flow, early.source, early.report, early.k, now)

    # Out of line

    def _take_suspect(
        self, source: Source, report: Report, k: int, now: int, flag: Flag
    ) -> list[Result]:
        count(self._flow, source, flag)
        source.note_clock(is_far=True)
        if source.name == MODE:
            return []
        self._suspects.add(source, report, k, now, flag)
        believed = self._suspects.believed(source, now)
        return self._follow(believed, now) if believed else []

    def _follow(self, believed: list[Suspect], now: int) -> list[Result]:
        """Finish what the stream holds, and move it to the time of these suspects."""
        flow = self._flow
        results = self._let_early_in(None) + flow.release(None)
        for suspect in believed:
            uncount(flow, suspect.source, suspect.flag)
        is_jump = not self.waiting_reset and self._suspects.show_a_jump(believed)
        if is_jump:
            flow.note(Flag.JUMP)
            self._suspects.dismiss_all()
        else:
            results += self.begin_again()
        for suspect in believed:
            source = suspect.source
            k = suspect.k
            if not is_jump:
                # A restart drops the grid, so the step must be found again on the new one.
                k = self._placer.place(source, suspect.report, suspect.arrived)
            source.note_clock(is_far=False)
            source.note_step(k, now)
            self._suspects.note_in_line(source)
            store(flow, source, suspect.report, k, now)
        return results + flow.release(now)
