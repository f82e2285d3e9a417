"""What is known of each source of reports: a sensor, the inputs, or the modes."""

from collections import Counter, deque
from collections.abc import Sequence
from dataclasses import dataclass, field

from ...gains_store.model import Model
from ..estimator.estimate import ALL
from .wire import INPUT, MODE, Run

SILENT_GAPS = 8  # of a source's own gaps, after which it is no longer expected
KEPT_GAPS = 16  # the latest, which tell what gap is usual
_KEPT_RUNS = 16  # the latest, which tell a restart from a late message


@dataclass(eq=False)
class Source:
    """One source's beat and clock, as its reports have shown them.

    Times are in steps, but for `heard`. A restart of the stream forgets `last`, and nothing else.
    """

    name: str
    period: float | None = None  # as the model states it
    delay: float = 0.0  # by which its values are older than their stamps
    # Of its messages: "received", "restarts", and the word of each flag that one has got.
    counts: Counter[str] = field(default_factory=Counter)
    runs: deque[Run] = field(default_factory=lambda: deque(maxlen=_KEPT_RUNS))
    gaps: deque[int] = field(default_factory=lambda: deque(maxlen=KEPT_GAPS))
    first: int = 0  # the step of its first report in this run
    last: int | None = None  # the highest step of a report that was in line
    heard: int = 0  # when such a report last came, in nanoseconds
    newest_then: int = 0  # the stream's newest step, when any report of its own last came
    offset: float = 0.0  # by which its latest stamp was ahead of the stream
    shift: float = 0.0  # the seconds by which its clock is ahead of the stream's
    has_own_clock: bool = False  # and not just until the others have made its step too
    casts_doubt: bool = False  # its clock may put the estimates wrong
    may_be_right: bool = False  # it is astray, but the stream's clock is the likelier to be wrong
    age: float = 0.0  # of its latest report's value, when that came
    astray: int = 0  # reports in a row that were far from the stream
    crowded: int = 0  # reports to go, until its alarm for two in one step ends
    last_crowded: int | None = None  # its count of reports, when two last fell in one step

    @property
    def usual_gap(self) -> float:
        """The median of its latest gaps. Before there are any, what the model says."""
        if not self.gaps:
            return self.period or 1.0
        return sorted(self.gaps)[len(self.gaps) // 2]

    @property
    def long_gap(self) -> float:
        """The second longest of its latest gaps, since one long gap does not make them usual."""
        second_longest = sorted(self.gaps)[-2] if len(self.gaps) > 1 else 1
        return max(second_longest, self.usual_gap)

    def note_received(self, run: Run) -> None:
        """A report has come, whatever becomes of it. A new run is a restart of this source only."""
        self.counts["received"] += 1
        if run not in self.runs:
            if self.runs:
                self.counts["restarts"] += 1
            self.runs.append(run)

    def note_offset(self, k: int, newest: int, numbered: bool) -> None:
        """A report for step k has come, while the stream was at step `newest`."""
        ahead = k - newest if newest >= 0 else 0
        self.newest_then = newest if newest >= 0 else k
        # A stamp lies its source's delay after its step. A number names the step itself.
        delay = 0.0 if numbered else self.delay
        self.offset = ahead + delay

    def note_clock(self, is_far: bool) -> None:
        self.astray = self.astray + 1 if is_far else 0

    def note_step(self, k: int, now: int) -> None:
        """A report for step k was in line."""
        self.heard = now
        if self.last is None:
            self.first = k
            self.last = k
        elif k > self.last:
            self.gaps.append(k - self.last)
            self.last = k

    def renumber(self, shift: int) -> None:
        """The step that was `shift` is now step 0."""
        self.first -= shift
        self.newest_then -= shift
        if self.last is not None:
            self.last -= shift

    def is_alive(self, newest: int) -> bool:
        """Whether it is keeping up with a stream that is at step `newest`."""
        if self.last is None:
            return False
        return newest - self.last <= SILENT_GAPS * self.long_gap + self.delay

    def is_due(self, k: int, age: int) -> bool:
        """Whether a report is expected for step k, which is `age` steps into the run."""
        period = self.period or self.usual_gap
        if self.last is None:
            return age < period  # its first report may come at any step of its first period
        steps_since = k - self.last
        beats = round(steps_since / period)
        is_on_beat = abs(steps_since - beats * period) < 1
        return is_on_beat and 1 <= beats <= SILENT_GAPS


def latest_steps(ks: Sequence[int]) -> list[int]:
    """The last of these steps, as many as it takes to give all the gaps that are kept."""
    return [int(k) for k in ks[-KEPT_GAPS - 1 :]]


def sources_of(model: Model) -> dict[str, Source]:
    """Each sensor, and then the sources that every model has, by name."""
    sources = {}
    for sensor in model.sensors:
        period = sensor.period(model.dt) if sensor.rate else None
        delay = sensor.delay / model.dt if model.dt else 0.0
        sources[sensor.name] = Source(sensor.name, period, delay)
    for name in (ALL, INPUT, MODE):
        sources[name] = Source(name)
    return sources
