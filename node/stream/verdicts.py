"""Whether a report's time fits the stream. Nothing here changes anything: stamped.py acts."""

from enum import Enum, auto

from .flow import Flow
from .joining import rival
from .rules import MAX_GAP
from .sources import SILENT_GAPS, Source
from .wire import MODE, Measurement, Report

# A clock is far from the rest only beyond both of these, so that dt may be fine or coarse.
_FAR_SECONDS = 1.0
_FAR_STEPS = 20
_LONE_SECONDS = 10.0  # a gap that a source needs no one to confirm, if it is alone
_ON_BEAT_GAPS = 1.5  # of a source's long gaps, within which its next report is on its beat
SLACK_GAPS = 4  # of a source's usual gaps, by which another may overtake it


class Verdict(Enum):
    """The fate of a report. The last three are out of line."""

    IN_LINE = auto()
    BEFORE_PRIOR = auto()  # it was on its way when a reset came, and is older than its prior
    EARLY = auto()  # plausible, but past steps at which a quicker source is still expected
    STRAY = auto()  # too far ahead to be believed on its own
    TOO_LATE = auto()  # older than the history
    OF_ANOTHER_RUN = auto()  # it goes back to a step that another run of its source has filled


class Judge:
    """Holds a report's step against the stream and the other sources. It only reads them."""

    def __init__(self, flow: Flow, dt: float) -> None:
        self._flow = flow
        self.dt = dt
        self.far_steps = max(_FAR_SECONDS / dt, _FAR_STEPS)
        self.lone_steps = max(_LONE_SECONDS / dt, MAX_GAP)

    @property
    def newest(self) -> int:
        return self._flow.newest

    @property
    def has_sources(self) -> bool:
        """Whether any has been in line in this run."""
        return any(source.last is not None for source in self._flow.sources.values())

    def verdict(self, source: Source, report: Report, k: int, now: int) -> Verdict:
        """The fate of a report for step k."""
        flow = self._flow
        if flow.newest < 0:
            return Verdict.IN_LINE  # there is nothing yet to hold it against
        if flow.timeline.precedes_prior(k):
            return self._verdict_before_prior(source, k)
        if k < flow.timeline.head:
            if k < flow.timeline.oldest:
                return Verdict.TOO_LATE
            if self._repeats_another_run(source, report, k):
                return Verdict.OF_ANOTHER_RUN
        # A gap is at least one step, so a report within the slack overtakes nobody.
        if k - flow.newest > SLACK_GAPS:
            if not report.vouched and not self._is_plausible(source, k, now):
                return Verdict.STRAY
            # A mode moves the stream nowhere, so it need not wait for anyone.
            if source.name != MODE and self.overtaken(source, k, now):
                return Verdict.EARLY
        return Verdict.IN_LINE

    def _verdict_before_prior(self, source: Source, k: int) -> Verdict:
        flow = self._flow
        if flow.newest - k > flow.rules.reach(flow.model):
            return Verdict.TOO_LATE
        goes_far_back = source.last is not None and source.last - k > self.far_steps
        return Verdict.TOO_LATE if goes_far_back else Verdict.BEFORE_PRIOR

    def overtaken(self, source: Source, k: int, now: int) -> list[Source]:
        """The other sources that a report for step k would leave too far behind."""
        lead = self._lead(k, now)
        return [
            other
            for other in self.witnesses(source)
            if min(lead, k - (other.last or 0)) > SLACK_GAPS * other.usual_gap
        ]

    def is_far_ahead(self, source: Source, k: int, now: int) -> bool:
        """Whether an early report shows that its source's clock is far ahead of the rest."""
        # If no other source has moved the stream since this one was heard, they may have stopped.
        others_go_on = (self._flow.last_heard or 0) > source.heard
        return others_go_on and self._lead(k, now) > self.far_steps

    def witnesses(self, source: Source) -> list[Source]:
        """The other sources that can move the stream on, and are keeping up with it."""
        flow = self._flow
        return [
            other
            for other in flow.sources.values()
            if other is not source and other.name != MODE and other.is_alive(flow.newest)
        ]

    def _lead(self, k: int, now: int) -> float:
        """The steps by which k is ahead of the stream. A pause of all the sources is no lead."""
        flow = self._flow
        paused_seconds = (now - (flow.last_heard or 0)) / 1e9
        return k - flow.newest - paused_seconds / self.dt

    def _repeats_another_run(self, source: Source, report: Report, k: int) -> bool:
        """Whether the source seems to have started again, with a clock that has gone back."""
        message = report.message
        goes_back = source.last is not None and k < source.last
        if not (goes_back and isinstance(message, Measurement)):
            return False
        stored = rival(self._flow.timeline.measurements.get(k, ()), message)
        return stored is not None and stored.run != message.run

    def _is_plausible(self, source: Source, k: int, now: int) -> bool:
        """Whether a report that is ahead of the stream needs nothing more to confirm it."""
        others = self.witnesses(source)
        lone_limit = max(self.lone_steps, SILENT_GAPS * source.long_gap)
        limit = self.far_steps if others else lone_limit
        if self._lead(k, now) <= limit:
            return True
        # Another source may be as far ahead, with reports that are held as early.
        if any(abs(k - (other.last or 0)) <= self.far_steps for other in others):
            return True
        return self._keeps_its_beat(source, k)

    def _keeps_its_beat(self, source: Source, k: int) -> bool:
        """Whether step k follows the source's own last report as its reports usually do."""
        if source.last is None:
            return False
        is_ahead_already = source.last > self._flow.newest
        gaps = SILENT_GAPS if is_ahead_already else _ON_BEAT_GAPS
        return k - source.last <= gaps * source.long_gap
