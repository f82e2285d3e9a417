"""Each source's clock, held against the node's steady one.

This stage comes before a report is placed. It follows each source's clock on its own, across steps
(breaks.py). consensus.py then holds the clocks against each other, and gives each source the
`shift` that puts its stamps on the stream's clock.

Only a source that has been keeping real time (pace.py) is ever shifted on its own evidence.
"""

from typing import NamedTuple

from .breaks import (
    Break,
    Cause,
    Clock,
    Step,
    find_cause,
    is_a_copy,
    is_straggler,
    open_break,
    takes_offer,
)
from .consensus import LONGEST_LATENCY, Consensus
from .flow import Flow
from .pace import Pace, Point
from .sources import Source
from .wire import MODE, Report

_LARGEST_STAMP = 1e12  # seconds; a larger one is no time, and too coarse to have a beat
_OFFER_SECONDS = 1.0  # after another's step, for which reports from before it may still come
_NOTICE_SECONDS = 0.25  # for which a break may stay open without casting doubt
_HELD_BEATS = 2.5  # for which a report is held for the next, so that one may be lost


class Cleared(NamedTuple):
    """A report that may now be placed."""

    source: Source
    report: Report
    is_isolated: bool = False  # its source has gone on without it, so it begins nothing
    is_premature: bool = False  # it came before its own time, so its stamp is wrong


class Clocks:
    """Takes the stamped reports as they come, and gives each back once its clock is known.

    A report is held only while its source has a break, and stands under `in_order` meanwhile.
    """

    def __init__(self, flow: Flow, dt: float) -> None:
        self._flow = flow
        self._dt = dt
        self._clocks = {source: Clock(source) for source in flow.sources.values()}
        self._consensus = Consensus(flow, dt, self._clocks.values())
        self._started: int | None = None  # replay counts its nanoseconds from elsewhere
        self.deadline: int | None = None  # when a held report will have waited long enough

    def forget(self) -> None:
        """For a new grid. The sources' clocks are still as far apart as they were."""
        for clock in self._clocks.values():
            clock.pace = Pace()
            clock.first_stamp = None
            clock.offer = None
            clock.step = None
            clock.lags_then = {}
            clock.lags_far = False
        self._take_stock()

    def time_at(self, now: int) -> float | None:
        """The stamp of the promptest report that could come now, if any source keeps real time."""
        consensus = self._consensus
        lags = [clock.pace.lag for clock in consensus.in_line() if clock.pace.is_real_time]
        return self._seconds(now) - min(lags) + consensus.common if lags else None

    def lateness(self, source: Source) -> float:
        """The steps by which a source's latest report was held up, beyond its jitter."""
        pace = self._clocks[source].pace
        if not pace.is_real_time:
            return 0.0
        return max(pace.recent[-1][1] - pace.lag - pace.jitter, 0.0) / self._dt

    def is_usual(self, source: Source, stamp: float, now: int) -> bool:
        """Take note of a report that is the next on its beat. Any other must go to `screen`."""
        clock = self._clocks[source]
        time = stamp - clock.offset
        if clock.doubt or clock.offer or source.astray or clock.first_stamp is None:
            return False
        if not clock.pace.is_next(time - clock.last) or stamp > _LARGEST_STAMP:
            return False
        self._note(clock, time, self._seconds(now) - time)
        return True

    def screen(self, source: Source, report: Report, stamp: float, now: int) -> list[Cleared]:
        """The reports, of any source, that this one clears."""
        clock = self._clocks[source]
        seconds = self._seconds(now)
        if abs(stamp) > _LARGEST_STAMP:
            return [Cleared(source, report)]
        self._find_base(clock, stamp, seconds)
        is_first = clock.first_stamp is None
        if is_first:
            clock.first_stamp = stamp
        elif self._follows_offer(clock, stamp, seconds):
            return self._settle_by_offer(clock, report, stamp, seconds)

        point = clock.point(stamp, seconds, clock.offset)
        is_off_beat = not (is_first or clock.pace.is_next(point.time - clock.last))
        if is_off_beat and self._is_straggler(clock, stamp, seconds):
            return [self._cleared(clock, report, seconds, is_isolated=True)]

        doubt = clock.doubt
        if doubt is None:
            if is_off_beat:
                has_company = bool(clock.lags_then)
                doubt = open_break(clock, point, has_company, self._consensus.least_step)
            if doubt is None:
                self._pass(clock, point, is_first)
                return [Cleared(source, report)]
            clock.doubt = doubt
        elif doubt.repeats_a_stamp and point.time > clock.last:
            return self._dismiss_copies(clock, doubt) + self.screen(source, report, stamp, now)
        elif is_a_copy(clock, doubt, point):
            self._hold(doubt, report)
            self._take_stock()
            return []
        doubt.points.append(point)
        self._hold(doubt, report)
        return self._judge_breaks(clock)

    def release(self, now: int | None) -> list[Cleared]:
        """Give up on the reports that no other has followed. None waits for nothing."""
        cleared = []
        for clock in self._clocks.values():
            doubt = clock.doubt
            if doubt is None or (now is not None and now < self._due(clock, doubt)):
                continue
            # The break stays open, since a later report may yet show what it was.
            cleared += self._take_held(clock, doubt, is_isolated=False)
            if now is None:
                clock.doubt = None
        self._take_stock()
        return cleared

    def _seconds(self, now: int) -> float:
        if self._started is None:
            self._started = now
        return (now - self._started) / 1e9

    def _find_base(self, clock: Clock, stamp: float, now: float) -> None:
        """A new source has the stream's clock, unless its stamp shows that of another source."""
        consensus = self._consensus
        is_first = clock.first_stamp is None
        if is_first and not clock.pace.recent and not clock.source.has_own_clock:
            consensus.set_offset(clock, consensus.common, 0.0)
        if clock.doubt is None and (is_first or clock.source.astray):
            consensus.find_known_base(clock, stamp, now)

    # Reports that need no holding

    def _pass(self, clock: Clock, point: Point, is_first: bool) -> None:
        """A report that was screened, and opens no break."""
        source = clock.source
        self._note_any(clock, point)
        if source.astray:
            self._consensus.guess_base(clock)
        if is_first or source.last is None or source.casts_doubt:
            self._take_stock()

    def _note(self, clock: Clock, time: float, lag: float) -> None:
        clock.last = time
        clock.heard = time + lag
        if clock.pace.note(time, lag):
            self._review(clock)

    def _note_any(self, clock: Clock, point: Point) -> None:
        """A late report says nothing about the beat."""
        pace = clock.pace
        is_late = point.time <= clock.last and point.lag > pace.lag + pace.jitter
        if not (is_late and pace.is_real_time and pace.fills_a_hole(point.time)):
            self._note(clock, *point)
        clock.restarts = clock.source.counts["restarts"]

    def _review(self, clock: Clock) -> None:
        """Hold a source against the others, now that its figures are new."""
        consensus = self._consensus
        others = consensus.heard(but=clock)
        clock.lags_then = {other: other.pace.lag for other in others if other.pace.is_real_time}
        clock.restarts = clock.source.counts["restarts"]
        if any(each.offset != consensus.common for each in (clock, *others)):
            consensus.reconcile(clock)
            consensus.vote()
        clock.lags_far = consensus.lags_far(clock)
        self._take_stock()

    # Breaks

    def _judge_breaks(self, clock: Clock) -> list[Cleared]:
        """Of the source that has just reported. What it shows may settle those of the others."""
        doubt = clock.doubt
        assert doubt is not None
        goes_back = doubt.needs_witness and doubt.points[0].time <= clock.last
        cleared = self._judge_break(clock)
        if clock.doubt is None:
            begins_again = goes_back and not cleared[-1].is_isolated
            for other in self._clocks.values():
                cleared += self._judge_again(other, begins_again)
        self._take_stock()
        return cleared

    def _judge_again(self, clock: Clock, begins_again: bool) -> list[Cleared]:
        """begins_again: another source has gone back, and no witness showed that to be a step."""
        if clock.doubt is None:
            return []
        if begins_again and clock.doubt.needs_witness:
            return self._end_break(clock, clock.doubt, is_passing=False)
        point = clock.doubt.points[0]
        if self._follows_offer(clock, point.time + clock.offset, point.arrival):
            return self._accept_offer(clock)
        return self._judge_break(clock)

    def _judge_break(self, clock: Clock) -> list[Cleared]:
        doubt = clock.doubt
        assert doubt is not None
        consensus = self._consensus
        finding = find_cause(clock, doubt, consensus.heard(but=clock), consensus.least_step)
        if finding.cause is Cause.UNKNOWN:
            return []
        if finding.cause is Cause.STEP:
            offset = consensus.known_offset(clock, finding.seconds, finding.error)
            return self._follow_step(clock, offset, finding.error + clock.error)
        return self._end_break(clock, doubt, is_passing=finding.cause is Cause.PASSING)

    def _dismiss_copies(self, clock: Clock, doubt: Break) -> list[Cleared]:
        """The source has gone on from where it was, so the stamps that it repeated were copies."""
        copies = self._take_held(clock, doubt, is_isolated=True)
        clock.doubt = None
        self._take_stock()
        return copies

    def _end_break(self, clock: Clock, doubt: Break, is_passing: bool) -> list[Cleared]:
        """It was no step."""
        for point in doubt.points:
            leads_to_last = clock.last < point.time <= doubt.points[-1].time
            if leads_to_last or not is_passing or point is doubt.points[-1]:
                self._note(clock, *point)
        clock.doubt = None
        clock.restarts = clock.source.counts["restarts"]
        return self._take_held(clock, doubt, is_isolated=is_passing)

    def _follows_offer(self, clock: Clock, stamp: float, now: float) -> bool:
        offer = clock.offer
        if offer is None:
            return False
        if takes_offer(clock, offer, stamp, now):
            return True
        is_prompt = abs(now - (stamp - clock.offset) - clock.pace.lag) <= _OFFER_SECONDS / 2
        if now - offer.noticed > _OFFER_SECONDS and is_prompt and clock.doubt is None:
            clock.offer = None
        return False

    def _settle_by_offer(
        self, clock: Clock, report: Report, stamp: float, now: float
    ) -> list[Cleared]:
        if clock.doubt is None:
            clock.doubt = Break(clock.pace.lag, began=now)
        clock.doubt.points.append(clock.point(stamp, now, clock.offset))
        self._hold(clock.doubt, report)
        cleared = self._accept_offer(clock)
        self._take_stock()
        return cleared

    def _accept_offer(self, clock: Clock) -> list[Cleared]:
        assert clock.offer is not None
        return self._follow_step(clock, clock.offer.after, clock.pace.jitter / 2)

    def _follow_step(self, clock: Clock, offset: float, error: float) -> list[Cleared]:
        """End a source's break: its clock has this offset now."""
        doubt = clock.doubt
        assert doubt is not None
        step = Step(clock.offset, offset, clock.last, noticed=doubt.points[-1].arrival)
        for other in self._clocks.values():
            offered = other.offer.after if other.offer else None
            if other.pace.recent and step.before in (other.offset, offered):
                other.offer = None if other.offset == offset else step
        clock.offer = None
        clock.step = step
        clock.restarts = clock.source.counts["restarts"]
        self._consensus.set_offset(clock, offset, error)
        last = doubt.points[-1].time
        for point in doubt.points:
            moved = clock.point(point.time + step.before, point.arrival, offset)
            if (moved.time > clock.last and point.time <= last) or point.time == last:
                self._note(clock, *moved)
        clock.doubt = None
        self._consensus.reconcile(clock)
        self._consensus.vote()
        return self._take_held(clock, doubt, is_isolated=True)

    def _hold(self, doubt: Break, report: Report) -> None:
        doubt.held.append(report)
        self._flow.counters["in_order"] += 1

    def _take_held(self, clock: Clock, doubt: Break, is_isolated: bool) -> list[Cleared]:
        held = doubt.held
        doubt.held = []
        self._flow.counters["in_order"] -= len(held)
        now = doubt.points[-1].arrival
        return [self._cleared(clock, report, now, is_isolated) for report in held]

    def _is_straggler(self, clock: Clock, stamp: float, now: float) -> bool:
        step = clock.step
        is_recent = step is not None and now - step.noticed <= LONGEST_LATENCY
        return step is not None and is_recent and is_straggler(clock, step, stamp, now)

    def _cleared(self, clock: Clock, report: Report, now: float, is_isolated: bool) -> Cleared:
        """A report from before its clock's step gets the stamp that it would have had after it."""
        stamp = report.message.t
        assert stamp is not None
        if clock.step is not None and self._is_straggler(clock, stamp, now):
            stamp += clock.offset - clock.step.before
            report = report._replace(message=report.message._replace(t=stamp))
        is_premature = is_isolated and self._is_premature(clock, stamp, now)
        return Cleared(clock.source, report, is_isolated, is_premature)

    def _is_premature(self, clock: Clock, stamp: float, now: float) -> bool:
        """Whether a report is ahead of its source's latest, and could not yet have come."""
        point = clock.point(stamp, now, clock.offset)
        margin = max(clock.pace.jitter, self._consensus.least_step)
        return point.time > clock.last + margin and point.lag < clock.pace.lag - margin

    def _due(self, clock: Clock, doubt: Break) -> int:
        latest = doubt.points[-1]
        wait = _HELD_BEATS * clock.pace.period + clock.pace.jitter
        # One that is early would take the stream ahead, from where there is no way back.
        if latest.lag < doubt.lag:
            wait = max(wait, min(doubt.lag - latest.lag, LONGEST_LATENCY))
        seconds = latest.arrival + wait
        return (self._started or 0) + round(seconds * 1e9)

    def _take_stock(self) -> None:
        """Renew the deadline, and the sources that cast doubt on the estimates."""
        clocks = self._clocks.values()
        undecided = self._consensus.undecided()
        for clock in clocks:
            clock.source.casts_doubt = clock in undecided or self._casts_doubt(clock)
        self._flow.doubts_a_clock = any(clock.source.casts_doubt for clock in clocks)
        dues = (self._due(each, each.doubt) for each in clocks if each.doubt and each.doubt.held)
        self.deadline = min(dues, default=None)

    def _casts_doubt(self, clock: Clock) -> bool:
        """Whether its reports may be at the wrong steps, or the steps may have the wrong times."""
        if clock.source.name == MODE:
            return False
        is_slow = clock.pace.period > _NOTICE_SECONDS
        may_have_stepped = is_slow and clock.doubt is not None and clock.doubt.looks_like_a_step
        return clock.lags_far or may_have_stepped
