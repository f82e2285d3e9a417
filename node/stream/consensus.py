"""The stream's clock, which is the one that most sources keep, and each source's offset from it.

So a step of all the clocks is just a step of each, which moves the grid once most have made it.
Sources are compared by their lags. Those of one clock differ only by their latencies.
"""

from collections import Counter
from collections.abc import Collection

from ..estimator.flags import Flag
from .breaks import Clock
from .flow import Flow
from .wire import MODE

# Three sizes of a difference in latency, in seconds.
_ORDINARY = 0.1  # within which two sources show the same time
_NEAR = 1.0  # within which they may well share a clock
LONGEST_LATENCY = 10.0  # beyond which one has another time base


class Consensus:
    """Alone changes the offsets of the clocks, and the `shift` that each gives its source."""

    def __init__(self, flow: Flow, dt: float, clocks: Collection[Clock]) -> None:
        self._flow = flow
        self._dt = dt
        self._clocks = clocks
        self._history = flow.rules.reach(flow.model) * dt
        self.least_step = dt / 2  # a smaller one is lost in the rounding to steps
        self.common = 0.0  # the offset of the stream's clock

    def heard(self, but: Clock | None = None) -> list[Clock]:
        """Those of the sources that have been heard. A mode is no witness of the time."""
        clocks = (clock for clock in self._clocks if clock is not but)
        return [clock for clock in clocks if clock.pace.recent and clock.source.name != MODE]

    def in_line(self, but: Clock | None = None) -> list[Clock]:
        heard = self.heard(but)
        return [each for each in heard if each.source.last is not None and not each.source.astray]

    def set_offset(self, clock: Clock, offset: float, error: float) -> None:
        clock.offset = offset
        clock.error = error
        clock.source.shift = offset - self.common

    def known_offset(self, clock: Clock, step: float, error: float) -> float:
        """The offset after a step. One that another clock has, or nearly, is taken to be that."""
        offset = clock.offset + step
        known = [self.common, *(other.offset for other in self.heard(but=clock))]
        nearest = min(known, key=lambda other: abs(other - offset))
        reach = max(error + clock.error, self.least_step)
        is_same = abs(nearest - offset) <= reach and nearest != clock.offset
        return nearest if is_same else offset

    def _rebase(self, clock: Clock, offset: float, error: float = 0.0) -> None:
        """Give a clock an offset that does not follow from its own past, which is thus void."""
        clock.offer = None
        clock.step = None
        self._move(clock, offset, error)

    def _move(self, clock: Clock, offset: float, error: float = 0.0) -> None:
        clock.pace.move(clock.offset - offset)
        clock.last += clock.offset - offset
        self.set_offset(clock, offset, error)

    def _latency(self, clock: Clock) -> float:
        """But for a constant that all share, if its offset is right."""
        return clock.pace.lag - clock.behind * self._dt

    # The vote

    def vote(self) -> None:
        """Move the grid to the clock that most sources keep, and name those that keep another."""
        flow = self._flow
        placed = [clock for clock in self.heard() if clock.source.last is not None or clock.offset]
        # One that has been silent since another's step may have made it too.
        voters = [each for each in placed if not each.offer or each.source.is_alive(flow.newest)]
        self._move_grid(self._winner(voters))
        is_decided = not any(clock.offer and clock.heard <= clock.offer.noticed for clock in voters)
        for clock in self._clocks:
            self._align(clock)
            self._mark_own_clock(clock, clock in placed, is_decided)

    def _move_grid(self, offset: float) -> None:
        flow = self._flow
        if offset == self.common:
            return
        if flow.origin is not None:
            flow.origin += offset - self.common
        flow.note(Flag.CLOCK_STEP)
        self.common = offset

    def _align(self, clock: Clock) -> None:
        """Give a source its shift from the stream's clock."""
        # A source with a period below its jitter may have counted one beat too many.
        is_near = abs(clock.offset - self.common) <= max(clock.pace.jitter, self.least_step)
        if is_near and not clock.doubt:
            self._move(clock, self.common)
        clock.source.shift = clock.offset - self.common

    def _mark_own_clock(self, clock: Clock, is_placed: bool, is_decided: bool) -> None:
        """is_decided: each voter has been heard since the latest step, so the vote will stand."""
        source = clock.source
        is_apart = clock.offset != self.common and not clock.offer and clock.first_stamp is not None
        if not is_apart:
            source.has_own_clock = False
        elif is_decided and (is_placed or source.name == MODE):
            source.has_own_clock = True

    def _winner(self, voters: list[Clock]) -> float:
        votes = Counter(clock.offset for clock in voters)
        dates = {clock.offset for clock in voters if clock.tells_the_date}
        return max(
            votes,
            key=lambda offset: (votes[offset], offset in dates, offset == self.common),
            default=self.common,
        )

    # Clocks that have come to agree

    def reconcile(self, clock: Clock) -> None:
        """Give two sources one offset if their stamps agree, and their offsets hold them apart.

        One of them was wrong before it was known, and the step that it has made was its correction.
        """
        for other in self.in_line(but=clock):
            if other.offset != clock.offset and self._show_one_time(clock, other):
                self._unite(clock, other)
                return

    def _show_one_time(self, clock: Clock, other: Clock) -> bool:
        if not (clock.is_settled and other.is_settled):
            return False
        by_offsets = self._latency(clock) - self._latency(other)
        by_stamps = by_offsets - (clock.offset - other.offset)
        return abs(by_stamps) < min(abs(by_offsets), _ORDINARY)

    def _unite(self, clock: Clock, other: Clock) -> None:
        """The stream cannot go back, so a source that has led it far ahead keeps its offset."""
        ahead, behind = sorted((clock, other), key=self._latency)
        lead = self._latency(behind) - self._latency(ahead)
        has_led = ahead in self.in_line() and lead > max(_ORDINARY, self._dt)
        kept = ahead if has_led or ahead.offset == self.common else behind
        dropped = behind.offset if kept is ahead else ahead.offset
        for each in self.heard():
            if each.offset == dropped and each.doubt is None:
                self._rebase(each, kept.offset)

    # Clocks that are far from the rest

    def lags_far(self, clock: Clock) -> bool:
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

    def undecided(self) -> list[Clock]:
        """The clocks to doubt, while a source that is new has been heard but cannot be placed yet.

        As in the vote, one that tells the date is likelier to be right than an uptime.
        """
        unplaced = [
            each for each in self.heard() if each.source.astray and each.source.last is None
        ]
        uptimes = [each for each in self.in_line() if not each.tells_the_date]
        for clock in self._clocks:
            is_excused = bool(uptimes) and clock in unplaced and clock.tells_the_date
            clock.source.may_be_right = is_excused
        if any(clock.source.may_be_right for clock in unplaced):
            return uptimes
        return [clock for clock in unplaced if not clock.pace.period]

    def find_known_base(self, clock: Clock, stamp: float, now: float) -> None:
        """A source that is new or astray may have the clock of another."""
        promptest = self._promptest_other(clock)
        lag = clock.point(stamp, now, clock.offset).lag
        if promptest is None or not self._is_off_base(clock, lag, promptest):
            return
        reach = _NEAR + abs(clock.source.delay) * self._dt
        for offset in (self.common, *(other.offset for other in self.in_line())):
            if abs(clock.point(stamp, now, offset).lag - promptest.pace.lag) <= reach:
                self._rebase(clock, offset)
                self.vote()
                return

    def guess_base(self, clock: Clock) -> None:
        """A source that is astray, and keeps real time, is placed by its arrivals."""
        pace = clock.pace
        promptest = self._promptest_other(clock)
        if promptest is None or not self._is_off_base(clock, pace.lag, promptest):
            return
        goes_on = clock.heard - promptest.heard <= _NEAR + 2 * promptest.pace.period
        may_be_a_restart = clock.source.last is not None and not goes_on
        if pace.is_steady and promptest.pace.is_real_time and not may_be_a_restart:
            # Its latency is unknown, and is taken to be that of the promptest source.
            offset = clock.offset + self._latency(promptest) - self._latency(clock)
            self._rebase(clock, offset, error=_NEAR)
            self.vote()

    def _promptest_other(self, clock: Clock) -> Clock | None:
        return min(self.in_line(but=clock), key=lambda other: other.pace.lag, default=None)

    def _is_off_base(self, clock: Clock, lag: float, promptest: Clock) -> bool:
        """Whether neither a latency nor the source's delay can explain its lag."""
        delay = abs(clock.source.delay) * self._dt
        return abs(lag - promptest.pace.lag) > max(LONGEST_LATENCY, self._history) + delay
