"""Whether a break in one source's stamps is a step of its clock. Nothing here changes anything.

Each cause leaves its own trace, in the stamps and in their lag behind the node's steady clock:

| cause                                | the stamps     | the lag                        |
| ------------------------------------ | -------------- | ------------------------------ |
| loss, or silence                     | skip beats     | stays                          |
| a stall                              | keep the beat  | leaps, and falls back          |
| a pause, or a link that gets slower  | keep the beat  | leaps, and stays               |
| a sender that does not keep the time | keep the beat  | never settles                  |
| a step of the clock                  | leap           | leaps back as far, and stays   |

A pause during a silence looks like a step backwards. Only another source can tell those apart.
"""

from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple

from .pace import Pace, Point
from .sources import Source
from .wire import Report

_CALENDAR = 1e9  # seconds; a clock that shows more tells the date, and no uptime
_SILENT_BEATS = 4  # a shorter gap that is on the beat is a loss, however late its end
_WITNESS_BEATS = 1.5  # for which another source's next report is awaited
_SETTLING_SECONDS = 0.25  # of steady lag, where a backlog that drains slowly could explain it
# A lag that has not settled after both of these is that of a sender which has changed its pace.
_LONGEST_SECONDS = 1.0
_LONGEST_REPORTS = 4
_MOST_REPORTS = 1000


@dataclass(eq=False)
class Clock:
    """One source's clock. Its times are its stamps less `offset`, so they run on across a step."""

    source: Source
    offset: float = 0.0
    error: float = 0.0  # by which the offset may be wrong
    pace: Pace = field(default_factory=Pace)
    first_stamp: float | None = None
    last: float = 0.0  # the time from which its beat goes on
    heard: float = 0.0  # when its last report came
    restarts: int = 0  # of its sender, by then
    lags_far: bool = False  # it keeps real time, but far behind the rest
    doubt: "Break | None" = None
    offer: "Step | None" = None  # which another source has made from this clock's offset
    step: "Step | None" = None  # its own last
    # The lags of the other sources at its own last reports.
    lags_then: dict["Clock", float] = field(default_factory=dict)

    @property
    def behind(self) -> float:
        """The steps by which the model says that it is behind, with a negative delay."""
        return max(-self.source.delay, 0.0)

    @property
    def is_settled(self) -> bool:
        """Whether its lag is known, and nothing suggests that it is about to change."""
        return self.pace.is_steady and self.doubt is None

    @property
    def tells_the_date(self) -> bool:
        return self.last + self.offset > _CALENDAR

    def point(self, stamp: float, now: float, offset: float) -> Point:
        time = stamp - offset
        return Point(time, now - time)


class Step(NamedTuple):
    """A change of a clock's offset."""

    before: float
    after: float
    time: float  # of the last report before it
    noticed: float


@dataclass
class Break:
    """Reports that have left their source's beat and its lag, while the cause is not known."""

    lag: float  # as it was before
    began: float
    points: list[Point] = field(default_factory=list)
    held: list[Report] = field(default_factory=list)
    needs_witness: bool = False
    repeats_a_stamp: bool = False
    is_plain: bool = False  # its first report came just when the next was due

    @property
    def looks_like_a_step(self) -> bool:
        """Neither a pause, nor a restart, nor a copy is as likely."""
        return not self.needs_witness and not self.repeats_a_stamp


class Cause(Enum):
    """What a break turns out to be."""

    UNKNOWN = auto()  # as yet
    PASSING = auto()  # the source is back at its lag, so the reports between were late, or wild
    LASTING = auto()  # the source goes on from them, but not because its clock has stepped
    STEP = auto()


class Finding(NamedTuple):
    """A cause, and for a step its size."""

    cause: Cause
    seconds: float = 0.0  # by which the clock has stepped
    error: float = 0.0


def open_break(clock: Clock, point: Point, has_company: bool, least_step: float) -> Break | None:
    """The break that a report off its beat begins, if that may be a step."""
    pace = clock.pace
    gap = point.time - clock.last
    tolerance = max(pace.tolerance(point.arrival - clock.heard), least_step)
    if not pace.is_real_time or abs(point.lag - pace.lag) <= tolerance:
        return None
    lag = pace.present_lag()
    if _lag_had_changed(clock, point, lag, tolerance) or pace.fills_a_hole(point.time):
        return None

    latest = pace.latest
    doubt = Break(lag, began=point.arrival)
    if gap <= 0:
        doubt.needs_witness = _begins_again(clock, point)
        doubt.repeats_a_stamp = any(point.time == time for time, _ in pace.recent)
    elif point.lag > lag:
        # A step back by one period leaves a gap of no beats, which neither loss nor pause does.
        keeps_the_beat = gap > pace.period / 2 and pace.is_on_beat(gap)
        is_loss = keeps_the_beat and gap < _SILENT_BEATS * pace.period
        if is_loss:
            return None
        came_on_beat = pace.is_on_beat(point.arrival - latest.arrival, allowance=tolerance)
        doubt.needs_witness = keeps_the_beat or not came_on_beat
    was_due = abs(point.arrival - latest.arrival - pace.period) <= tolerance
    doubt.is_plain = was_due and doubt.looks_like_a_step
    return doubt if has_company or not doubt.needs_witness else None


def _lag_had_changed(clock: Clock, point: Point, present_lag: float, tolerance: float) -> bool:
    """Whether the reports before this one had left the usual lag already, as in a pause."""
    latest = clock.pace.latest
    fits_the_present = abs(point.lag - present_lag) <= tolerance
    fits_the_latest = point.time > clock.last and abs(point.lag - latest.lag) <= tolerance
    has_sped_up = latest.lag < present_lag - tolerance
    return fits_the_present or fits_the_latest or has_sped_up


def is_a_copy(clock: Clock, doubt: Break, point: Point) -> bool:
    """Whether a report during a break has come before, and so shows nothing of its cause."""
    if doubt.repeats_a_stamp or len(doubt.held) >= _MOST_REPORTS:  # a log that is played again
        return False
    return any(point.time == time for time, _ in (*doubt.points, *clock.pace.recent))


def _begins_again(clock: Clock, point: Point) -> bool:
    """Whether a stamp that goes back may be that of a simulator or a log that has started again."""
    if clock.source.counts["restarts"] > clock.restarts:
        return True
    stamp = point.time + clock.offset
    near = 2 * clock.pace.period
    since_first = stamp - (clock.first_stamp or 0)
    return (abs(since_first) <= near and clock.pace.is_on_beat(since_first)) or 0 <= stamp <= near


def find_cause(clock: Clock, doubt: Break, others: list[Clock], least_step: float) -> Finding:
    """As far as the break's reports so far, and those of the other sources, show it."""
    pace = clock.pace
    if not pace.is_real_time:  # the stream has begun again meanwhile
        return Finding(Cause.LASTING)
    points = _last_series(doubt.points)
    latest = points[-1]
    tolerance = max(pace.tolerance(latest.arrival - clock.heard), least_step)
    if abs(latest.lag - doubt.lag) <= tolerance and not _is_in_backlog(points):
        return Finding(Cause.PASSING)
    if len(doubt.points) >= _MOST_REPORTS:
        return Finding(Cause.LASTING)

    change = latest.lag - doubt.lag
    if change < 0 and any(_has_slipped(clock, other, change) for other in others):
        return Finding(Cause.LASTING)  # they have all got faster
    if any(_break_alike(clock, other) for other in others):
        return _measured(clock, doubt.points, doubt.lag - doubt.points[0].lag)
    return _find_by_new_lag(clock, doubt, others, tolerance)


def _find_by_new_lag(clock: Clock, doubt: Break, others: list[Clock], tolerance: float) -> Finding:
    """No other source has settled it, so the source's own reports must first keep a steady lag."""
    points = _last_series(doubt.points)
    lag = clock.pace.steady_lag(points, _SETTLING_SECONDS if doubt.needs_witness else 0)
    # Two copies in a row are too likely to show anything.
    may_be_copies = doubt.repeats_a_stamp and len(points) < 3
    if lag is None or may_be_copies:
        is_overdue = points[-1].arrival - doubt.began > _LONGEST_SECONDS
        gives_up = is_overdue and len(doubt.points) >= _LONGEST_REPORTS
        return Finding(Cause.LASTING if gives_up else Cause.UNKNOWN)
    if abs(lag - doubt.lag) <= tolerance:
        return Finding(Cause.PASSING)

    cause = _testimony(clock, doubt, others, lag - doubt.lag)
    return _measured(clock, points, doubt.lag - lag) if cause is Cause.STEP else Finding(cause)


def _break_alike(clock: Clock, other: Clock) -> bool:
    """Whether two sources confirm each other, which slow ones do sooner than each does itself."""
    if not (clock.doubt and clock.doubt.is_plain and other.doubt and other.doubt.is_plain):
        return False
    change = clock.doubt.points[0].lag - clock.doubt.lag
    others_change = other.doubt.points[0].lag - other.doubt.lag
    jitter = clock.pace.jitter + other.pace.jitter
    is_sharp = jitter < min(clock.pace.period, abs(change)) / 2
    return is_sharp and abs(change - others_change) <= jitter


def _last_series(points: list[Point]) -> list[Point]:
    """The last of these points whose stamps rise."""
    start = len(points) - 1
    while start and points[start - 1].time < points[start].time:
        start -= 1
    return points[start:]


def _is_in_backlog(points: list[Point]) -> bool:
    """Whether the last report follows the one before it, and came far too soon after it."""
    if len(points) < 2:
        return False
    before, last = points[-2:]
    was_late = before.lag > last.lag
    return was_late and last.arrival - before.arrival < (last.time - before.time) / 2


def _testimony(clock: Clock, doubt: Break, others: list[Clock], change: float) -> Cause:
    """What the other sources say of a lag that has changed by so much."""
    now = doubt.points[-1].arrival
    has_witness = False
    is_awaited = False
    for other in others:
        if other not in clock.lags_then:
            continue
        pace = other.pace
        if other.heard < doubt.began or other.doubt is not None:
            shares_doubt = other.doubt is not None and other.doubt.needs_witness
            patience = (_WITNESS_BEATS + (other.doubt is not None)) * pace.period + pace.jitter
            is_awaited |= not shares_doubt and now - doubt.began < patience
            continue
        if _has_slipped(clock, other, change):
            return Cause.LASTING
        slip = pace.latest.lag - clock.lags_then[other]
        has_witness |= abs(slip) <= pace.tolerance(now - clock.heard)
    if has_witness or not doubt.needs_witness:
        return Cause.STEP
    return Cause.UNKNOWN if is_awaited else Cause.LASTING


def _has_slipped(clock: Clock, other: Clock, change: float) -> bool:
    """Whether another source's lag has changed by about so much too, with no break."""
    if other not in clock.lags_then:
        return False
    slip = other.pace.latest.lag - clock.lags_then[other]
    return abs(slip - change) < abs(change) / 2 and abs(slip) > other.pace.jitter


def _measured(clock: Clock, points: list[Point], by_arrivals: float) -> Finding:
    """The size of a step. The beat tells it more finely than arrivals, but for whole periods."""
    pace = clock.pace
    usual_error = pace.jitter / 2
    leap = points[0].time - clock.last
    beats = max(round((leap - by_arrivals) / pace.period), 1)
    none_was_lost = abs(leap - pace.period - by_arrivals) <= usual_error
    by_beat = leap - (1 if none_was_lost else beats) * pace.period
    wobble = pace.wobble * beats**0.5
    beat_is_finer = wobble < min(pace.period / 2, pace.jitter)
    if beat_is_finer and abs(by_beat - by_arrivals) <= pace.jitter:
        return Finding(Cause.STEP, by_beat, wobble)
    return Finding(Cause.STEP, by_arrivals, usual_error)


def takes_offer(clock: Clock, offer: Step, stamp: float, now: float) -> bool:
    """Whether a report shows that its clock has made the step that another has made."""
    pace = clock.pace
    stays = clock.point(stamp, now, clock.offset)
    follows = clock.point(stamp, now, offer.after)
    beat_can_tell = pace.slack < abs(offer.after - clock.offset) / 2
    if beat_can_tell and pace.is_next(stays.time - clock.last):
        return False
    tolerance = pace.tolerance(now - clock.heard)
    lag = pace.present_lag()
    # After a loss, a step of whole periods fits the beat too.
    keeps_its_lag = abs(stays.lag - lag) <= tolerance < abs(follows.lag - lag)
    if beat_can_tell and pace.is_next(follows.time - clock.last) and not keeps_its_lag:
        return True
    if abs(follows.lag - lag) <= tolerance and follows.time > clock.last:
        return True
    return not pace.is_real_time and abs(follows.lag - lag) < abs(stays.lag - lag)


def is_straggler(clock: Clock, step: Step, stamp: float, now: float) -> bool:
    """Whether a report that is out of its order was stamped before its clock's step."""
    pace = clock.pace
    by_old = clock.point(stamp, now, step.before)
    by_new = clock.point(stamp, now, clock.offset)
    fits_new = by_new.time > step.time and by_new.lag >= pace.lag - pace.jitter
    fits_old = by_old.time <= step.time + 2 * pace.period and by_old.time >= pace.recent[0][0]
    is_off_beat = not pace.is_on_beat(by_new.time - clock.last)
    return fits_old and (not fits_new or (is_off_beat and pace.fills_a_hole(by_old.time)))
