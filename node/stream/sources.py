"""What is known of each source of reports: a sensor, the inputs, or the modes."""

from collections import Counter, deque
from dataclasses import dataclass, field

from ...gains_store.model import Model
from ..estimator.estimate import ALL
from .wire import INPUT, MODE, Run

SILENT = 8  # of its usual gaps, after which a source is no longer expected


@dataclass(eq=False)
class Source:
    """Times are in steps, but for `heard`."""

    name: str
    period: float | None = None  # as the model states it
    delay: float = 0.0
    counts: Counter[str] = field(default_factory=Counter)
    runs: deque[Run] = field(default_factory=lambda: deque(maxlen=16))
    gaps: deque[int] = field(default_factory=lambda: deque(maxlen=16))
    last: int | None = None  # the highest step of a report that was in line
    heard: int = 0  # when such a report last came
    offset: float = 0.0  # by which its latest stamp was ahead of the stream
    astray: int = 0  # reports in a row that were far from the stream
    crowded: int = 0  # reports to go, until two in one step are forgotten

    @property
    def usual_gap(self) -> float:
        return sorted(self.gaps)[len(self.gaps) // 2] if self.gaps else self.period or 1.0

    @property
    def long_gap(self) -> float:
        """One long gap alone does not make them usual."""
        return max(sorted(self.gaps)[-2] if len(self.gaps) > 1 else 1, self.usual_gap)

    def note_run(self, run: Run) -> None:
        if run not in self.runs:
            self.counts["restarts"] += bool(self.runs)
            self.runs.append(run)

    def note_step(self, k: int, now: int) -> None:
        if self.last is None or k > self.last:
            if self.last is not None:
                self.gaps.append(k - self.last)
            self.last = k
        self.heard = now

    def is_alive(self, newest: int) -> bool:
        return self.last is not None and newest - self.last <= SILENT * self.long_gap + self.delay

    def is_due(self, k: int, age: int) -> bool:
        """Whether a report is expected for step k, which is `age` steps into the run."""
        period = self.period or self.usual_gap
        if self.last is None:
            return age < period
        turns = round((k - self.last) / period)
        return 1 <= turns <= SILENT and abs(k - self.last - turns * period) < 1


def sources_of(model: Model) -> dict[str, Source]:
    dt = model.dt
    sensors = [
        Source(s.name, s.period(dt) if s.rate else None, s.delay / dt if dt else 0.0)
        for s in model.sensors
    ]
    return {source.name: source for source in (*sensors, *map(Source, (ALL, INPUT, MODE)))}
