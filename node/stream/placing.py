"""The step of the model's grid to which a report belongs."""

from collections import defaultdict
from dataclasses import dataclass, field
from math import inf

from .flow import Flow, whole_steps
from .sources import Source
from .wire import Report

# A source with one report a step may stay on its course up to this far from a step. Otherwise its
# jitter would put two reports in one step again and again, while it passes a boundary.
_COURSE_STEPS = 0.7
_BEAT_ERROR = 0.25  # steps by which its gap may then differ from one
_KEPT_MOVES = 256


@dataclass(slots=True)
class _Course:
    """Where a source's latest report was placed."""

    place: float = -inf  # in steps
    k: int = 0
    # By their place, the reports that did not go to the nearest step. A copy must go there too.
    moved: dict[float, int] = field(default_factory=dict)

    def step_of(self, place: float) -> int:
        k = whole_steps(place)
        if k != self.k + 1 and (self.moved or abs(place - self.k - 1) <= _COURSE_STEPS):
            k = self._keep_course(place, k)
        if not self.k - _KEPT_MOVES < k < self.k:  # and so it is not just late
            self.place = place
            self.k = k
        return k

    def _keep_course(self, place: float, nearest: int) -> int:
        if place in self.moved:
            return self.moved[place]
        is_next = abs(place - self.place - 1) <= _BEAT_ERROR
        if not is_next or abs(place - self.k - 1) > _COURSE_STEPS:
            return nearest
        self.moved[place] = self.k + 1
        if len(self.moved) > _KEPT_MOVES:
            del self.moved[next(iter(self.moved))]
        return self.k + 1


@dataclass(slots=True)
class _Anchor:
    """A moment of the node's own clock whose place on the grid is known."""

    place: float  # in steps
    time: int  # in nanoseconds
    newest: int  # the highest step that this anchor accounts for


class Placer:
    """Finds a report's step: by its number, or else by its stamp, or else by its arrival.

    The first stamp of a run fixes the grid, `flow.origin`, which then stays until a restart.
    """

    def __init__(self, flow: Flow, dt: float) -> None:
        self._flow = flow
        self._dt = dt
        self.forget()

    def forget(self) -> None:
        self._anchor = _Anchor(place=0.0, time=0, newest=-1)
        self._courses: defaultdict[Source, _Course] = defaultdict(_Course)

    def renumber(self, shift: int) -> None:
        """The step that was `shift` is now step 0."""
        self._anchor.place -= shift
        self._anchor.newest -= shift
        self._courses.clear()

    def place(self, source: Source, report: Report, now: int) -> int:
        """The step at which the report's value held, which is its source's delay before it."""
        if report.numbered:
            return report.message.k
        stamp = report.message.t
        if stamp is None:
            k = round(self._place_of_arrival(source, now) - source.delay)
            self._anchor.newest = max(self._anchor.newest, k)
            return k
        flow = self._flow
        if flow.origin is None:
            flow.origin = stamp - source.shift - self._place_of_arrival(source, now) * self._dt
        steps = (stamp - source.shift - flow.origin) / self._dt - source.delay
        if source.period is not None and source.period < 1:
            # Each of its samples stands for its period, and those within a step are averaged.
            return whole_steps(steps - (1 - source.period) / 2)
        return self._courses[source].step_of(steps)

    def _place_of_arrival(self, source: Source, now: int) -> float:
        """Where the present moment lies on the grid, in steps."""
        flow = self._flow
        if flow.newest < 0:
            # The first report of a run is of step 0, so it arrives its source's delay after that.
            self._anchor = _Anchor(place=source.delay, time=now, newest=0)
        elif flow.newest > self._anchor.newest:
            # A source that knows the time has moved the stream on, and arrivals follow it.
            moved_at = flow.last_heard or now
            self._anchor = _Anchor(place=flow.newest + flow.age, time=moved_at, newest=flow.newest)
        seconds_since = (now - self._anchor.time) / 1e9
        return self._anchor.place + seconds_since / self._dt
