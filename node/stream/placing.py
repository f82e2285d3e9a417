"""The step of the model's grid to which a report belongs."""

from dataclasses import dataclass, field
from math import inf

from .flow import Flow, whole_steps
from .sources import Source
from .wire import Report

# A source with one report a step may stay on its course up to this far from a step. Otherwise its
# jitter would put two reports in one step again and again, while it passes a boundary.
_COURSE_STEPS = 0.7
_BEAT_ERROR = 0.4  # steps by which its gap may then differ from one
_KEPT_CHOICES = 256


@dataclass(slots=True)
class _Course:
    """Where a source's latest report was placed."""

    source: Source
    place: float = -inf  # in steps
    k: int = 0
    # By their place, the steps of the reports that had a choice. A copy must go there too.
    chosen: dict[float, int] = field(default_factory=dict)

    def step_of(self, place: float) -> int:
        k = whole_steps(place)
        if 1 - _COURSE_STEPS <= abs(place - k) <= _COURSE_STEPS:
            k = self._choose(place, k)
        if not self.k - _KEPT_CHOICES < k < self.k:  # and so it is not just late
            self.place = place
            self.k = k
        return k

    def _choose(self, place: float, nearest: int) -> int:
        if place not in self.chosen:
            self.chosen[place] = self._on_course(place, nearest)
            if len(self.chosen) > _KEPT_CHOICES:
                del self.chosen[next(iter(self.chosen))]
        return self.chosen[place]

    def _on_course(self, place: float, nearest: int) -> int:
        """As many steps from the latest as it is beats, even if it is late or follows a loss."""
        since = place - self.place
        if abs(since) > _KEPT_CHOICES:
            return nearest
        beats = round(since)
        k = self.k + beats
        is_on_course = abs(since - beats) <= _BEAT_ERROR and abs(place - k) <= _COURSE_STEPS
        return k if is_on_course and (beats == 1 or self.source.usual_gap == 1) else nearest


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
        self._forget_courses()

    def _forget_courses(self) -> None:
        self._courses = {source: _Course(source) for source in self._flow.sources.values()}

    def renumber(self, shift: int) -> None:
        """The step that was `shift` is now step 0."""
        self._anchor.place -= shift
        self._anchor.newest -= shift
        self._forget_courses()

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
