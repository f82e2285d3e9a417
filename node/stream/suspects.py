"""Reports that were out of line, and when to believe them rather than the stream.

One source with a wild clock must not drag the others. But when all the clocks have jumped, or all
the sources have started again, every report is out of line, and it is the stream that is wrong.
"""

from collections import deque
from typing import NamedTuple

from ..estimator.flags import Flag
from .rules import MAX_GAP, MAX_USUAL_GAP
from .sources import Source
from .verdicts import Judge
from .wire import Report

_YOUNG_REPORTS = 3  # below which a run may rest on one wild stamp
# The sources in line have stopped once they have been silent for both of these.
_STOPPED_SECONDS = 0.5
_STOPPED_GAPS = 4  # of the slowest one's long gaps
_ENOUGH_UNOPPOSED = 3  # suspects of one source in a row, with no report in line between them
_CATCHING_UP = 1.1  # times the pace of real time, above which late reports are a backlog
_OTHER_BASE_SECONDS = 24 * 3600  # no source that was never in line may leap so far
_LATEST = 3  # suspects of each source, among which there must be two different steps


class Suspect(NamedTuple):
    """A report that was out of line. Suspects sort by their step, and then as they came."""

    k: int
    number: int  # counts the suspects, of all sources, as they come
    arrived: int  # in nanoseconds
    source: Source
    report: Report
    flag: Flag  # under which it is counted, unless it comes to be believed

    @property
    def is_ahead(self) -> bool:
        return self.flag is Flag.STRAY


Series = deque[Suspect]  # of one source, as they came
Party = list[Series]  # of the sources whose latest suspects agree on the time


class Suspects:
    """Keeps each source's series of suspects, and weighs them against the reports in line.

    A series is never empty, and a report in line from its source ends it.
    """

    def __init__(self, judge: Judge) -> None:
        self._judge = judge
        self._series: dict[Source, Series] = {}
        self._next_number = 0
        self._first_unopposed = 0  # the number of the first suspect since the last report in line
        self.accepted = 0  # reports in line in this run

    def forget(self) -> None:
        self._series.clear()
        self.accepted = 0

    def trust_run(self) -> None:
        """The run began at a time that was stated, so it rests on no wild stamp."""
        self.accepted = _YOUNG_REPORTS

    def dismiss_all(self) -> None:
        self._series.clear()

    def of(self, source: Source) -> list[Suspect]:
        return list(self._series.get(source, ()))

    def note_in_line(self, source: Source) -> None:
        """A report in line clears its own source, and speaks against the suspects of the others."""
        self._series.pop(source, None)
        self._first_unopposed = self._next_number
        self.accepted += 1

    def add(self, source: Source, report: Report, k: int, now: int, flag: Flag) -> None:
        series = self._series.setdefault(source, deque(maxlen=MAX_GAP))
        if series and not self._continues(series, k):
            series.clear()
        series.append(Suspect(k, self._next_number, now, source, report, flag))
        self._next_number += 1

    def believed(self, source: Source, now: int) -> list[Suspect]:
        """The suspects that the source's latest has shown to be right, in order. Usually none."""
        party = self._party_of(source)
        if not self._prevails(source, party, now):
            return []
        return sorted(suspect for series in party for suspect in series)

    def show_a_jump(self, believed: list[Suspect]) -> bool:
        """Whether the run can go on to these suspects. If not, it must start again with them."""
        if not believed[0].is_ahead or self._outweigh_the_run(len(believed)):
            return False
        # A new source that is very far ahead has another time base, and no time has passed.
        are_new = all(suspect.source.last is None for suspect in believed)
        seconds = (believed[0].k - self._judge.newest) * self._judge.dt
        return not (are_new and self._judge.has_sources and seconds > _OTHER_BASE_SECONDS)

    def _continues(self, series: Series, k: int) -> bool:
        """Whether step k could come from the same clock as the series."""
        gap = k - series[-1].k
        return -self._judge.far_steps <= gap <= max(MAX_USUAL_GAP, self._judge.lone_steps)

    def _party_of(self, source: Source) -> Party:
        """The series that end on the same side of the stream as this source's, and near it."""
        latest = self._series[source][-1]
        return [
            series
            for series in self._series.values()
            if series[-1].is_ahead == latest.is_ahead
            and abs(series[-1].k - latest.k) <= self._judge.lone_steps
        ]

    def _prevails(self, source: Source, party: Party, now: int) -> bool:
        """Whether the source's party is right, and the stream is not."""
        if not _spans_two_steps(party):
            return False
        members = {series[-1].source for series in party}
        opponents = [other for other in self._judge.witnesses(source) if other not in members]
        if _outvotes(party, opponents) or self._overturns_a_young_run(party, opponents):
            return True
        unopposed = [each for each in self._series[source] if each.number >= self._first_unopposed]
        if self._may_be_a_backlog(source, unopposed, now):
            return False
        if opponents:
            return self._opponents_have_stopped(unopposed, opponents, now)
        return self._confirms_itself(unopposed)

    def _may_be_a_backlog(self, source: Source, unopposed: list[Suspect], now: int) -> bool:
        """Whether reports that are too late go on from their source's last, and are catching up."""
        first = self._series[source][0]
        if first.is_ahead or source.last is None or first.k <= source.last:
            return False
        recent = [each for each in unopposed if now - each.arrived <= 1e9 * _STOPPED_SECONDS]
        if len(recent) == len(unopposed):
            return True  # it is too soon to tell
        since = unopposed[-len(recent) - 1]
        gained = (unopposed[-1].k - since.k) * self._judge.dt
        return gained > _CATCHING_UP * (now - since.arrived) / 1e9

    def _overturns_a_young_run(self, party: Party, opponents: list[Source]) -> bool:
        """A wild first stamp puts all the good reports out of line, so here a tie is enough."""
        suspects = sum(len(series) for series in party)
        # One suspect more than the run has reports is not yet enough.
        return self._outweigh_the_run(suspects - 1) and len(party) >= len(opponents)

    def _outweigh_the_run(self, suspects: int) -> bool:
        """Whether the run is young, and rests on fewer reports than there are suspects."""
        return self.accepted < min(suspects, _YOUNG_REPORTS)

    def _opponents_have_stopped(
        self, unopposed: list[Suspect], opponents: list[Source], now: int
    ) -> bool:
        """Sources that have stopped look alive for ever, since the stream stands still too."""
        if len(unopposed) < _ENOUGH_UNOPPOSED:
            return False
        longest_gap = max(other.long_gap for other in opponents)
        patience = max(_STOPPED_SECONDS, _STOPPED_GAPS * self._judge.dt * longest_gap)
        # The silence counts from the second suspect, since the first alone shows nothing.
        return now - unopposed[1].arrived > 1e9 * patience

    def _confirms_itself(self, unopposed: list[Suspect]) -> bool:
        """With nobody against them, two close reports show a jump. Anything else takes three."""
        if len(unopposed) == 2:
            first, second = unopposed
            return second.is_ahead and second.k - first.k <= self._judge.lone_steps
        return len(unopposed) >= _ENOUGH_UNOPPOSED


def _spans_two_steps(party: Party) -> bool:
    """One wild stamp confirms nothing, however often it is repeated."""
    steps = {suspect.k for series in party for suspect in list(series)[-_LATEST:]}
    return len(steps) >= 2


def _outvotes(party: Party, opponents: list[Source]) -> bool:
    """Several sources that leap ahead together win if they are the most.

    If opposed, each must say it twice. Reports that are behind may just be late, and those of new
    sources may have another time base, so neither kind outvotes a source that goes on.
    """
    latest = [series[-1] for series in party]
    have_leapt = all(each.is_ahead and each.source.last is not None for each in latest)
    go_back = all(each.source.last is not None and each.k <= each.source.last for each in latest)
    if not (have_leapt or (go_back and not opponents)):
        return False
    is_majority = len(party) >= 2 and len(party) > len(opponents)
    each_has_repeated = all(len(series) >= 2 for series in party)
    return is_majority and (each_has_repeated or not opponents)
