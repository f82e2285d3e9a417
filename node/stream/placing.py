"""The step of the model's grid to which a report belongs."""

from dataclasses import dataclass

from .flow import Flow, whole_steps
from .sources import Source
from .wire import Report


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

    def renumber(self, shift: int) -> None:
        """The step that was `shift` is now step 0."""
        self._anchor.place -= shift
        self._anchor.newest -= shift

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
            flow.origin = stamp - self._place_of_arrival(source, now) * self._dt
        return whole_steps((stamp - flow.origin) / self._dt - source.delay)

    def _place_of_arrival(self, source: Source, now: int) -> float:
        """Where the present moment lies on the grid, in steps."""
        flow = self._flow
        if flow.newest < 0:
            # The first report of a run is of step 0, so it arrives its source's delay after that.
            self._anchor = _Anchor(place=source.delay, time=now, newest=0)
        elif flow.newest > self._anchor.newest:
            # A source that knows the time has moved the stream on, and arrivals follow it.
            moved_at = flow.last_heard or now
            self._anchor = _Anchor(place=flow.newest, time=moved_at, newest=flow.newest)
        seconds_since = (now - self._anchor.time) / 1e9
        return self._anchor.place + seconds_since / self._dt
