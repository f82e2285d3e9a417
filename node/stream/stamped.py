"""The rules for sources that keep their own time, so that none can reset or drag the others.

A report is placed on the model's grid, and is then one of three things:

- In line. It goes into the timeline.
- Early: plausible, but past steps at which a quicker source is still expected. It is held until
  the stream gets there, or has stood still for a while.
- Out of line. It is counted, and kept as a suspect. Suspects are believed, as a jump or a restart
  of the whole stream, only when the sources in line are outvoted or have fallen silent.
"""

from collections import deque
from heapq import heappop, heappush
from itertools import count
from typing import NamedTuple

from ..estimator.estimate import ALL
from .flow import Flow
from .joining import rival
from .rules import MAX_GAP, MAX_STEPS_APART, MAX_USUAL_GAP, MAX_WAITING
from .sources import SILENT, Source
from .wire import MODE, Input, Measurement, ModeReport, Report, Result

_FAR_SECONDS, _FAR_STEPS = 1.0, 20  # a clock is far from the rest beyond both
_LONE_SECONDS = 10.0  # a gap that a source needs no one to confirm, if it is alone
_SILENT_SECONDS = 0.5  # at least, before the others are taken to have stopped
_SLACK = 4  # of a source's gaps, by which another may overtake it
_YOUNG = 100  # reports, below which a run may rest on one wild stamp
_CROWDED_FOR = 200  # reports


class _Held(NamedTuple):
    k: int
    order: int
    now: int
    report: Report
    counter: str  # under which it stands for the time being


class Stamped:
    def __init__(self, flow: Flow) -> None:
        self._flow, self._order = flow, count()
        self._dt = flow.model.dt or 0.01  # without a dt there are no stamps, but still patience
        self.far = max(_FAR_SECONDS / self._dt, _FAR_STEPS)
        self._near = max(_LONE_SECONDS / self._dt, MAX_GAP)
        self._early: list[_Held] = []  # a heap
        self._patience = 0  # nanoseconds for which the stream may stand still before them
        self._forget()
        flow.on_restart.append(self._forget)

    def _forget(self) -> None:
        self._early.clear()
        self._suspects: dict[Source, deque[_Held]] = {}
        self._accepted = 0
        self._last_in_line = -1  # in `order`
        self._anchor = (0.0, 0, -1)  # for arrivals: a place, its time, and the last step they got
        for source in self._flow.sources.values():
            source.last = None

    @property
    def deadline(self) -> int | None:
        if not self._early:
            return None
        return max(self._early[0].now, self._flow.last_heard or 0) + self._patience

    def tick(self, now: int | None) -> list[Result]:
        """Let the early reports in, if the stream has not come to meet them."""
        if not self._early or (now is not None and now < (self.deadline or 0)):
            return []
        now = max(held.now for held in self._early) if now is None else now
        self._admit_early(max(self._early).k, now)
        return self._flow.release(now)

    def bypass(self, k: int, steps: int) -> None:
        self._accepted += steps
        self._flow.sources[ALL].last = k if self._flow.sparse else None

    def report(self, report: Report, now: int) -> list[Result]:
        flow, source = self._flow, self._flow.sources[report.source]
        source.counts["received"] += 1
        source.note_run(report.message.run)
        if source.name == MODE and (report.numbered or flow.newest < 0):
            self._store(source, report, report.message.k, now)  # it must not set the grid's phase
            return []
        k = self._place(source, report, now)
        ahead: float = k - flow.newest if flow.newest >= 0 else 0
        source.offset = ahead + source.delay * (not report.numbered)
        if flow.newest >= 0 and k < flow.timeline.head and (counter := self._behind(report, k)):
            return self._suspect(source, report, k, now, counter)
        pace = None  # of the quickest source that this report would overtake
        if ahead > _SLACK:
            paused = (now - (flow.last_heard or 0)) / 1e9 / self._dt  # a pause of all is no lead
            ahead, others = ahead - paused, self._others(source)
            if not self._plausible(source, k, ahead, others):
                return self._suspect(source, report, k, now, "stray")
            leads = ((min(ahead, k - (o.last or 0)), o.usual_gap) for o in others)
            pace = min((gap for lead, gap in leads if lead > _SLACK * gap), default=None)
        early = pace is not None and source.name != MODE
        opposed = (flow.last_heard or 0) > source.heard  # or the others may just have stopped
        far = source.offset < -self.far or (early and opposed and ahead > self.far)
        source.astray = source.astray + 1 if far else 0
        source.note_step(k, now)
        self._suspects.pop(source, None)
        if source.name == MODE:
            self._store(source, report, k, now)
            return []
        self._accepted, self._last_in_line = self._accepted + 1, next(self._order)
        if early and len(self._early) < MAX_WAITING:
            self._patience = round(1e9 * max(0.05, _SLACK * (pace or 1) * self._dt))
            self._count(source, "in_order")
            heappush(self._early, _Held(k, self._last_in_line, now, report, "in_order"))
            return []
        self._admit_early(k, now)
        self._store(source, report, k, now)
        if k < flow.timeline.head:
            flow.catch_up()
        return flow.release(now)

    def _place(self, source: Source, report: Report, now: int) -> int:
        """The report's step. The first stamp fixes the grid."""
        flow, t, dt = self._flow, report.message.t, self._dt
        if report.numbered:
            return report.message.k
        if t is None or flow.origin is None:
            if flow.newest < 0:
                self._anchor = (source.delay, now, 0)
            elif flow.newest > self._anchor[2]:  # a source that knows the time has moved on
                self._anchor = (flow.newest, flow.last_heard or now, flow.newest)
            place = self._anchor[0] + (now - self._anchor[1]) / 1e9 / dt
            if t is None:
                k = round(place - source.delay)
                self._anchor = (*self._anchor[:2], max(self._anchor[2], k))
                return k
            flow.origin = t - place * dt
        steps = (t - flow.origin) / dt - source.delay
        return round(max(-MAX_STEPS_APART, min(steps, MAX_STEPS_APART)))

    def _others(self, source: Source) -> list[Source]:
        """Those that can move the stream on, and are keeping up with it."""
        flow = self._flow
        sources = (s for s in flow.sources.values() if s is not source and s.name != MODE)
        return [other for other in sources if other.is_alive(flow.newest)]

    def _plausible(self, source: Source, k: int, ahead: float, others: list[Source]) -> bool:
        if ahead <= (self.far if others else max(self._near, SILENT * source.long_gap)):
            return True
        if any(abs(k - (other.last or 0)) <= self.far for other in others):
            return True
        if source.last is None:
            return False
        leads = source.last > self._flow.newest
        return k - source.last <= (SILENT if leads else 1.5) * source.long_gap

    def _behind(self, report: Report, k: int) -> str | None:
        """The counter for a report that may show that its source's clock has gone back."""
        timeline, message = self._flow.timeline, report.message
        if k < timeline.oldest:
            return "too_late"
        last = self._flow.sources[report.source].last
        if last is None or k >= last or not isinstance(message, Measurement):
            return None
        other = rival(timeline.measurements.get(k, ()), message)
        return "duplicate" if other and other.run != message.run else None

    def _count(self, source: Source, counter: str, flag: bool = False) -> None:
        source.counts[counter] += 1
        self._flow.counters[counter] += 1
        if flag:
            self._flow.notes[counter] = None

    def _uncount(self, held: _Held) -> Source:
        source = self._flow.sources[held.report.source]
        source.counts[held.counter] -= 1
        self._flow.uncount(held.counter)
        return source

    def _admit_early(self, k: int, now: int) -> None:
        while self._early and self._early[0].k <= k:
            held = heappop(self._early)
            self._store(self._uncount(held), held.report, held.k, now)

    def _store(self, source: Source, report: Report, k: int, now: int) -> None:
        """Put a report that is in line into the timeline."""
        flow, timeline, message = self._flow, self._flow.timeline, report.message
        flow.sparse, source.crowded = True, max(source.crowded - 1, 0)
        if isinstance(message, ModeReport):
            self._count(source, "modes")
            timeline.add_mode(k, message.mode)
            return
        if isinstance(message, Input):
            self._store_input(source, message._replace(k=k), now)
        else:
            self._store_measurement(source, message._replace(k=k), now)
        if k > flow.newest:
            flow.move_to(k, now)

    def _store_measurement(self, source: Source, message: Measurement, now: int) -> None:
        """Of two from one sensor in a step, the one with the earlier stamp counts."""
        flow, timeline, k = self._flow, self._flow.timeline, message.k
        if other := rival(timeline.measurements.get(k, ()), message):
            self._count(source, "duplicate", flag=True)
            if (other.t, other.y) != (message.t, message.y):
                self._crowd(source)
                if message.t is not None and other.t is not None and message.t < other.t:
                    timeline.add_measurement(message, instead_of=other)
            return
        flow.counters["joined"] += k in timeline.measurements
        timeline.add_measurement(message)
        self._count(source, "late" if k < timeline.head else "in_order", flag=k < timeline.head)
        if k >= timeline.head:
            flow.want(k, now)

    def _store_input(self, source: Source, message: Input, now: int) -> None:
        """An input holds from then on, so the later of two counts. It ends the step before."""
        timeline, k = self._flow.timeline, message.k
        self._count(source, "inputs")
        other = timeline.inputs.get(k)
        if other and other.u != message.u:
            self._crowd(source)
        if other is None or message.t is None or other.t is None or message.t >= other.t:
            timeline.add_input(message)
        if timeline.begin is None or k < timeline.begin:
            timeline.begin_at(k)
        if k > timeline.head:
            self._flow.want(k - 1, now)

    def _crowd(self, source: Source) -> None:
        self._count(source, "crowded", flag=True)
        source.crowded = _CROWDED_FOR

    def _suspect(
        self, source: Source, report: Report, k: int, now: int, counter: str
    ) -> list[Result]:
        self._count(source, counter, flag=True)
        source.astray += 1
        if source.name == MODE:
            return []
        series = self._suspects.setdefault(source, deque(maxlen=MAX_GAP))
        if series and not -self.far <= k - series[-1].k <= max(MAX_USUAL_GAP, self._near):
            series.clear()
        series.append(_Held(k, next(self._order), now, report, counter))
        party = [
            held
            for held in self._suspects.values()
            if (held[-1].counter == "stray") == (counter == "stray")
            and abs(held[-1].k - k) <= self._near
        ]
        return self._believe(party, now) if self._prevails(source, party, now) else []

    def _prevails(self, source: Source, party: list[deque[_Held]], now: int) -> bool:
        """Whether the suspects that agree with this source are right, and the stream is not."""
        series, reports = self._suspects[source], sum(map(len, party))
        names = {held[-1].report.source for held in party}
        others = [other for other in self._others(source) if other.name not in names]
        if reports < 2 or len({held.k for each in party for held in list(each)[-3:]}) < 2:
            return False
        if len(party) > max(len(others), 1) and all(len(each) > 1 or not others for each in party):
            return True
        if self._accepted < min(reports - 1, _YOUNG) and len(party) >= len(others):
            return True
        # With nobody in line since, two reports show a jump. Anything else takes three.
        unopposed = [held for held in series if held.order > self._last_in_line]
        if not others:
            close = len(unopposed) == 2 and unopposed[1].k - unopposed[0].k <= self._near
            return len(unopposed) > 2 or (close and series[-1].counter == "stray")
        patience = max(_SILENT_SECONDS, 4 * self._dt * max(other.long_gap for other in others))
        return len(unopposed) > 2 and now - unopposed[1].now > 1e9 * patience

    def _believe(self, party: list[deque[_Held]], now: int) -> list[Result]:
        flow, believed = self._flow, sorted(held for each in party for held in each)
        results = self.tick(None) + flow.release(None)
        sources = [self._uncount(held) for held in believed]
        restart = believed[0].counter != "stray" or self._accepted < min(len(believed), _YOUNG)
        if restart:
            results += flow.restart()
        else:
            flow.notes["jump"] = None
        self._suspects.clear()
        for source, held in zip(sources, believed, strict=True):
            k = self._place(source, held.report, held.now) if restart else held.k
            source.astray, self._accepted = 0, self._accepted + 1
            source.note_step(k, now)
            self._store(source, held.report, k, now)
        self._last_in_line = next(self._order)
        return results + flow.release(now)
