"""A stream that stands still, while a source goes over steps again that it has already passed.

Its clock has gone back in a way that clocks.py could not follow: before its pace was known, or just
as a sender's does that starts again. If the steps are within the history, each report is merely
late, and no estimate would come until the clock had caught up.
"""

from collections import deque
from typing import NamedTuple

from .flow import Flow
from .sources import Source
from .wire import MODE, Report

# So many reports in a row, over so long, must keep real time within this share. Copies come at
# random, and a backlog comes faster.
_REPORTS = 4
_SECONDS = 0.3
_REAL_TIME = 0.1
_KEPT_REPORTS = 1000


class _Behind(NamedTuple):
    """A report whose stamp has gone back. Both are in seconds."""

    stamp: float
    arrival: float


class Standstill:
    """Keeps each source's reports that have gone back, since the stream last moved on."""

    def __init__(self, flow: Flow) -> None:
        self._flow = flow
        self._since: int | None = None
        self._series: dict[Source, deque[_Behind]] = {}

    def shows_a_rerun(self, source: Source, report: Report, k: int, now: int) -> bool:
        """Take note of a report for a step before the newest."""
        flow = self._flow
        stamp = report.message.t
        if stamp is None or report.numbered or source.name == MODE:
            return False
        if source.last is None or k >= source.last:
            return False
        if self._since != flow.last_heard:
            self._since = flow.last_heard
            self._series.clear()
        series = self._series.setdefault(source, deque(maxlen=_KEPT_REPORTS))
        if series and stamp <= series[-1].stamp:
            series.clear()
        series.append(_Behind(stamp, (now - (self._since or 0)) / 1e9))
        return _keeps_real_time(series)


def _keeps_real_time(series: deque[_Behind]) -> bool:
    latest = series[-1]
    for count, earlier in enumerate(reversed(series), start=1):
        seconds = latest.arrival - earlier.arrival
        if count >= _REPORTS and seconds >= _SECONDS:
            return abs(latest.stamp - earlier.stamp - seconds) <= _REAL_TIME * seconds
    return False
