"""Putting a report that is in line into the timeline, and counting it."""

from ..estimator.flags import Flag
from .flow import Flow
from .joining import rival
from .sources import Source
from .wire import Input, Measurement, ModeReport, Report

_CROWDED_REPORTS = 200  # for which a source's alarm stands, after two of them fell in one step


def store(flow: Flow, source: Source, report: Report, k: int, now: int) -> None:
    """Store a report at step k. A measurement or an input moves the stream on; a mode does not."""
    flow.sparse = True
    if source.crowded > 0:
        source.crowded -= 1
    message = report.message
    if isinstance(message, ModeReport):
        flow.counters["modes"] += 1
        flow.timeline.add_mode(k, message.mode)
        return
    if not flow.timeline.can_reach(k):
        # While it was held, as early or as a suspect, the stream has gone far past it.
        count(flow, source, Flag.TOO_LATE)
        return
    if isinstance(message, Input):
        _store_input(flow, source, message._replace(k=k), now)
    else:
        _store_measurement(flow, source, message._replace(k=k), now)
    if k > flow.newest:
        flow.move_to(k, now)


def count(flow: Flow, source: Source, flag: Flag) -> None:
    """Count a report under this flag, for the stream and for its source."""
    source.counts[flag.word] += 1
    flow.count(flag)


def uncount(flow: Flow, source: Source, flag: Flag) -> None:
    source.counts[flag.word] -= 1
    flow.uncount(flag)


def _store_measurement(flow: Flow, source: Source, message: Measurement, now: int) -> None:
    timeline = flow.timeline
    k = message.k
    if k in timeline.measurements:
        stored = rival(timeline.measurements[k], message)
        if stored is not None:
            _store_second_measurement(flow, source, message, stored)
            return
        flow.counters["joined"] += 1
    timeline.add_measurement(message)
    if k < timeline.head:
        count(flow, source, Flag.LATE)
    else:
        flow.counters["in_order"] += 1
        flow.want(k, now)


def _store_second_measurement(
    flow: Flow, source: Source, message: Measurement, stored: Measurement
) -> None:
    """Of two from one sensor in a step, the one with the earlier stamp counts."""
    count(flow, source, Flag.DUPLICATE)
    is_a_copy = message.t == stored.t and message.y == stored.y
    if is_a_copy:
        return
    _note_crowding(flow, source)
    if _is_earlier(message, stored):
        flow.timeline.add_measurement(message, instead_of=stored)


def _store_input(flow: Flow, source: Source, message: Input, now: int) -> None:
    """An input holds from then on, so of two in a step the later counts."""
    timeline = flow.timeline
    k = message.k
    flow.counters["inputs"] += 1
    stored = timeline.inputs.get(k)
    if stored is not None and stored.u != message.u:
        _note_crowding(flow, source)
    if stored is None or not _is_earlier(message, stored):
        timeline.add_input(message)
    if timeline.begin is None or k < timeline.begin:
        timeline.begin_at(k)
    # An input ends the step before its own, so that an IMU can drive the stream.
    if k > timeline.head:
        flow.want(k - 1, now)


def _is_earlier(message: Measurement | Input, stored: Measurement | Input) -> bool:
    """Unless both have stamps, the one that came first is taken to be the earlier."""
    return message.t is not None and stored.t is not None and message.t < stored.t


def _note_crowding(flow: Flow, source: Source) -> None:
    count(flow, source, Flag.CROWDED)
    source.crowded = _CROWDED_REPORTS
