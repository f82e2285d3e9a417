"""Each source's clock, held against the node's steady one.

This stage comes before a report is placed. It follows each source's clock on its own, across steps
(breaks.py) and from another time base, and gives the source the `shift` that puts its stamps on the
stream's clock. The stream's clock is the one that most sources keep. So a step of all the clocks is
just a step of each, which moves the grid once most have made it.

Only a source that has been keeping real time (pace.py) is ever shifted on its own evidence.
"""

from collections import Counter
from typing import NamedTuple

from ..estimator.flags import Flag
from .breaks import (
    Break,
    Cause,
    Clock,
    Finding,
    Step,
    find_cause,
    is_straggler,
    open_break,
    takes_offer,
)
from .flow import Flow
from .pace import Pace, Point
from .sources import Source
from .wire import MODE, Report

_LARGEST_STAMP = 1e12  # seconds; a larger one is no time, and too coarse to have a beat
_CALENDAR = 1e9  # seconds; a clock that shows more tells the date, and no uptime
_LONGEST_LATENCY = 10.0  # seconds; a source that is further from the rest has another time base
_NEAR = 1.0  # seconds of latency, within which two sources may well share a clock
_OFFER_SECONDS = 1.0  # after another's step, for which reports from before it may still come
_NOTICE_SECONDS = 0.25  # for which a break may stay open without casting doubt
_HELD_BEATS = 2.5  # for which a report is held for the next, so that one may be lost


class Cleared(NamedTuple):
    """A report that may now be placed."""

    source: Source
    report: Report
    is_isolated: bool = False  # its source has gone on without it, so it begins nothing


class Clocks:
    """Takes the stamped reports as they come, and gives each back once its clock is known.

    A report is held only while its source has a break, and stands under `in_order` meanwhile.
    """

    def __init__(self, flow: Flow, dt: float) -> None:
        self._flow = flow
        self._dt = dt
        self._least_step = dt / 2  # a smaller one is lost in the rounding to steps
        self._history = flow.rules.reach(flow.model) * dt
        self._other_base = max(_LONGEST_LATENCY, self._history)
        self._clocks = {source: Clock(source) for source in flow.sources.values()}
        self._common = 0.0  # the offset of the stream's clock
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
        lags = [clock.pace.lag for clock in self._in_line() if clock.pace.is_real_time]
        return self._seconds(now) - min(lags) + self._common if lags else None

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
        is_first = clock.first_stamp is None
        if is_first and not clock.pace.recent and not source.has_own_clock:
            self._set_offset(clock, self._common, 0.0)
        if clock.doubt is None and (is_first or source.astray):
            self._find_known_base(clock, stamp, seconds)
        if is_first:
            clock.first_stamp = stamp
        elif self._follows_offer(clock, stamp, seconds):
            return self._settle_by_offer(clock, report, stamp, seconds)

        point = clock.point(stamp, seconds, clock.offset)
        is_next = clock.pace.is_next(point.time - clock.last)
        if not (is_first or is_next) and self._is_straggler(clock, stamp, seconds):
            return [self._cleared(clock, report, seconds, is_isolated=True)]
        if clock.doubt is None and not (is_first or is_next):
            has_company = bool(clock.lags_then)
            clock.doubt = open_break(clock, point, has_company, self._least_step)
        if clock.doubt is None:
            self._note_any(clock, point)
            if source.astray:
                self._guess_base(clock)
            return [Cleared(source, report)]
        clock.doubt.points.append(point)
        clock.doubt.held.append(report)
        self._flow.counters["in_order"] += 1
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

    def _heard(self) -> list[Clock]:
        """Those of the sources that have been heard. A mode is no witness of the time."""
        clocks = self._clocks.values()
        return [clock for clock in clocks if clock.pace.recent and clock.source.name != MODE]

    def _in_line(self) -> list[Clock]:
        heard = self._heard()
        return [each for each in heard if each.source.last is not None and not each.source.astray]

    # Reports that need no holding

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
        others = [other for other in self._heard() if other is not clock]
        clock.lags_then = {other: other.pace.lag for other in others if other.pace.is_real_time}
        clock.restarts = clock.source.counts["restarts"]
        lags_far = self._lags_far(clock)
        if lags_far != clock.lags_far:
            clock.lags_far = lags_far
            self._take_stock()
        if any(each.offset != self._common for each in (clock, *others)):
            self._vote()

    def _lags_far(self, clock: Clock) -> bool:
        """Whether its reports are used, at stamps so old that its clock may well be behind."""
        pace = clock.pace
        if not pace.is_real_time:
            return False
        # A delay may stand for a clock that is off, either way.
        own = min(pace.lag, pace.latest.lag) - clock.behind * self._dt
        far = max(_NEAR, 2 * self._dt)
        for other in clock.lags_then:
            theirs = max(other.pace.lag, other.pace.latest.lag)
            behind = own - theirs - max(other.source.delay, 0) * self._dt
            # One that has not been heard lately may have shared a pause.
            is_heard = clock.lags_far or clock.heard - other.heard < far
            if is_heard and not other.source.astray and behind > far:
                return behind <= self._history
        return False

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
        others = [other for other in self._heard() if other is not clock]
        finding = find_cause(clock, doubt, others, self._least_step)
        if finding.cause is Cause.UNKNOWN:
            return []
        if finding.cause is Cause.STEP:
            return self._follow_step(clock, self._known_offset(clock, finding), finding.error)
        return self._end_break(clock, doubt, is_passing=finding.cause is Cause.PASSING)

    def _end_break(self, clock: Clock, doubt: Break, is_passing: bool) -> list[Cleared]:
        """It was no step."""
        clock.doubt = None
        for point in doubt.points:
            leads_to_last = clock.last < point.time <= doubt.points[-1].time
            if leads_to_last or not is_passing or point is doubt.points[-1]:
                self._note(clock, *point)
        clock.restarts = clock.source.counts["restarts"]
        return self._take_held(clock, doubt, is_isolated=is_passing)

    def _known_offset(self, clock: Clock, finding: Finding) -> float:
        """The offset after a step. One that another clock has, or nearly, is taken to be that."""
        offset = clock.offset + finding.seconds
        known = [self._common, *(other.offset for other in self._heard() if other is not clock)]
        nearest = min(known, key=lambda other: abs(other - offset))
        reach = max(finding.error + clock.error, self._least_step)
        is_same = abs(nearest - offset) <= reach and nearest != clock.offset
        return nearest if is_same else offset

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
        clock.doubt.held.append(report)
        self._flow.counters["in_order"] += 1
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
        clock.doubt = None
        clock.offer = None
        clock.step = step
        clock.restarts = clock.source.counts["restarts"]
        self._set_offset(clock, offset, error)
        last = doubt.points[-1].time
        for point in doubt.points:
            moved = clock.point(point.time + step.before, point.arrival, offset)
            if (moved.time > clock.last and point.time <= last) or point.time == last:
                self._note(clock, *moved)
        self._vote()
        return self._take_held(clock, doubt, is_isolated=True)

    def _take_held(self, clock: Clock, doubt: Break, is_isolated: bool) -> list[Cleared]:
        held = doubt.held
        doubt.held = []
        self._flow.counters["in_order"] -= len(held)
        now = doubt.points[-1].arrival
        return [self._cleared(clock, report, now, is_isolated) for report in held]

    def _is_straggler(self, clock: Clock, stamp: float, now: float) -> bool:
        step = clock.step
        is_recent = step is not None and now - step.noticed <= _LONGEST_LATENCY
        return step is not None and is_recent and is_straggler(clock, step, stamp, now)

    def _cleared(self, clock: Clock, report: Report, now: float, is_isolated: bool) -> Cleared:
        """A report from before its clock's step gets the stamp that it would have had after it."""
        stamp = report.message.t
        assert stamp is not None
        if clock.step is not None and self._is_straggler(clock, stamp, now):
            stamp += clock.offset - clock.step.before
            report = report._replace(message=report.message._replace(t=stamp))
        return Cleared(clock.source, report, is_isolated)

    def _due(self, clock: Clock, doubt: Break) -> int:
        seconds = doubt.points[-1].arrival + _HELD_BEATS * clock.pace.period + clock.pace.jitter
        return (self._started or 0) + round(seconds * 1e9)

    def _take_stock(self) -> None:
        """Renew the deadline, and the sources that cast doubt on the estimates."""
        clocks = self._clocks.values()
        for clock in clocks:
            clock.source.casts_doubt = self._casts_doubt(clock)
        self._flow.doubts_a_clock = any(clock.source.casts_doubt for clock in clocks)
        dues = (self._due(each, each.doubt) for each in clocks if each.doubt and each.doubt.held)
        self.deadline = min(dues, default=None)

    def _casts_doubt(self, clock: Clock) -> bool:
        """Whether its reports may be at the wrong steps, or the steps may have the wrong times."""
        if clock.source.name == MODE:
            return False
        is_slow = clock.pace.period > _NOTICE_SECONDS
        may_have_stepped = clock.doubt is not None and clock.doubt.is_plain and is_slow
        return clock.lags_far or may_have_stepped

    # Other time bases

    def _promptest_other(self, clock: Clock) -> Clock | None:
        others = (other for other in self._in_line() if other is not clock)
        return min(others, key=lambda other: other.pace.lag, default=None)

    def _is_off_base(self, clock: Clock, lag: float, promptest: Clock) -> bool:
        """Whether neither a latency nor the source's delay can explain its lag."""
        delay = abs(clock.source.delay) * self._dt
        return abs(lag - promptest.pace.lag) > self._other_base + delay

    def _find_known_base(self, clock: Clock, stamp: float, now: float) -> None:
        """A source that is new or astray may have the clock of another."""
        promptest = self._promptest_other(clock)
        lag = clock.point(stamp, now, clock.offset).lag
        if promptest is None or not self._is_off_base(clock, lag, promptest):
            return
        reach = _NEAR + abs(clock.source.delay) * self._dt
        for offset in (self._common, *(other.offset for other in self._in_line())):
            if abs(clock.point(stamp, now, offset).lag - promptest.pace.lag) <= reach:
                self._rebase(clock, offset, 0.0)
                return

    def _guess_base(self, clock: Clock) -> None:
        """A source that is astray, and keeps real time, is placed by its arrivals."""
        pace = clock.pace
        promptest = self._promptest_other(clock)
        if promptest is None or not self._is_off_base(clock, pace.lag, promptest):
            return
        is_steady = pace.is_real_time and abs(pace.latest.lag - pace.lag) <= pace.jitter
        goes_on = clock.heard - promptest.heard <= _NEAR + 2 * promptest.pace.period
        may_be_a_restart = clock.source.last is not None and not goes_on
        if is_steady and promptest.pace.is_real_time and not may_be_a_restart:
            # Its latency is unknown, and is taken to be that of the promptest source.
            lag = promptest.pace.lag + (clock.behind - promptest.behind) * self._dt
            self._rebase(clock, clock.offset + lag - pace.lag, _NEAR)

    def _rebase(self, clock: Clock, offset: float, error: float) -> None:
        """Give a clock an offset that does not follow from its own past, which is thus void."""
        clock.pace.move(clock.offset - offset)
        clock.last += clock.offset - offset
        clock.offer = None
        clock.step = None
        self._set_offset(clock, offset, error)
        self._vote()

    # The stream's clock

    def _set_offset(self, clock: Clock, offset: float, error: float) -> None:
        clock.offset = offset
        clock.error = error
        clock.source.shift = offset - self._common

    def _vote(self) -> None:
        """Move the grid to the clock that most sources keep, and name those that keep another."""
        flow = self._flow
        heard = [clock for clock in self._heard() if clock.source.last is not None or clock.offset]
        # One that has been silent since another's step may have made it too.
        voters = [each for each in heard if not each.offer or each.source.is_alive(flow.newest)]
        votes = Counter(clock.offset for clock in voters)
        dates = {clock.offset for clock in voters if clock.last + clock.offset > _CALENDAR}
        best = max(
            votes,
            key=lambda offset: (votes[offset], offset in dates, offset == self._common),
            default=self._common,
        )
        if best != self._common:
            if flow.origin is not None:
                flow.origin += best - self._common
            flow.note(Flag.CLOCK_STEP)
            self._common = best
        is_decided = not any(clock.offer and clock.heard <= clock.offer.noticed for clock in voters)
        for clock in self._clocks.values():
            # A source with a period below its jitter may have counted one beat too many.
            is_near = abs(clock.offset - best) <= max(clock.pace.jitter, self._least_step)
            if is_near and not clock.doubt:
                clock.pace.move(clock.offset - best)
                clock.last += clock.offset - best
                clock.offset = best
                clock.error = 0.0
            clock.source.shift = clock.offset - best
            is_apart = clock.offset != best and not clock.offer and clock.first_stamp is not None
            clock.source.has_own_clock = is_apart and (is_decided or clock.source.has_own_clock)
