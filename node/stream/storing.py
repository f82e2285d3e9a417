"""Putting a report that is in line into the timeline, and counting it."""

from ...gains_store.model import Model
from ...gains_store.model.sensors import MAX_SAMPLES_A_STEP
from ..estimator.flags import Flag
from .flow import Flow
from .joining import rival
from .sources import Source
from .wire import Input, Measurement, ModeReport, Report

SAMPLES = "samples"  # the count of a source's inputs that were used
_CROWDED_REPORTS = 16  # for which a source's alarm stands, after two of them fell in one step
_NEARLY_A_STEP = 0.6
_RARE_SLIPS = 20  # reports from one to the next, at least
_MOST_SAMPLES = 2 * MAX_SAMPLES_A_STEP  # of a source in a step, with room for jitter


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
        _store_input(flow, source, message._replace(k=k), report.numbered, now)
    else:
        _store_measurement(flow, source, message.at(k), now)
    if k > flow.newest:
        flow.move_to(k, now, source.age)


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
    _note_crowding(flow, source, _are_a_step_apart(flow, message, stored))
    if _is_earlier(message, stored):
        flow.timeline.add_measurement(message, instead_of=stored)


def _store_input(flow: Flow, source: Source, message: Input, numbered: bool, now: int) -> None:
    timeline = flow.timeline
    k = message.k
    if _is_sample(flow.model, message):
        _store_sample(flow, source, message, numbered)
    else:
        _store_command(flow, source, message)
    if timeline.begin is None or k < timeline.begin:
        timeline.begin_at(k)
    # An input ends the step before its own, so that an IMU can drive the stream.
    if k > timeline.head:
        flow.want(k - 1, now)


def _is_sample(model: Model, message: Input) -> bool:
    """Whether it has any input that a sensor gives, and not only commands."""
    if not model.input_sensors:
        return False
    given = (place for place, value in enumerate(message.u) if value is not None)
    return any(place not in model.commands for place in given)


def _store_sample(flow: Flow, source: Source, message: Input, numbered: bool) -> None:
    """All those of a step count, but for copies. Without a time, no copy can be told."""
    timeline = flow.timeline
    others = [part for part in timeline.inputs.get(message.k, ()) if part.sensor == message.sensor]
    has_time = numbered or message.t is not None
    if has_time and any(part.t == message.t and part.u == message.u for part in others):
        count(flow, source, Flag.DUPLICATE)
    elif len(others) >= _MOST_SAMPLES:
        count(flow, source, Flag.DUPLICATE)
        _note_crowding(flow, source)
    else:
        flow.counters["inputs"] += 1
        source.counts[SAMPLES] += 1
        flow.sample_steps[source.name].append(message.k)
        timeline.add_input(message)


def _store_command(flow: Flow, source: Source, message: Input) -> None:
    """A command holds from then on, so of two in a step the later counts."""
    timeline = flow.timeline
    flow.counters["inputs"] += 1
    parts = timeline.inputs.get(message.k, ())
    stored = next((part for part in parts if not _is_sample(flow.model, part)), None)
    if stored is not None and stored.u != message.u:
        _note_crowding(flow, source, _are_a_step_apart(flow, message, stored))
    if stored is None or not _is_earlier(message, stored):
        timeline.add_input(message, instead_of=stored)


def _is_earlier(message: Measurement | Input, stored: Measurement | Input) -> bool:
    """Unless both have stamps, the one that came first is taken to be the earlier."""
    return message.t is not None and stored.t is not None and message.t < stored.t


def _are_a_step_apart(
    flow: Flow, message: Measurement | Input, stored: Measurement | Input
) -> bool:
    if message.t is None or stored.t is None or flow.model.dt is None:
        return False
    return abs(message.t - stored.t) > _NEARLY_A_STEP * flow.model.dt


def _note_crowding(flow: Flow, source: Source, may_be_a_slip: bool = False) -> None:
    """A source whose crystal is a little fast must slip a step now and then, which is no fault."""
    count(flow, source, Flag.CROWDED)
    received = source.counts["received"]
    is_rare = source.last_crowded is None or received - source.last_crowded > _RARE_SLIPS
    source.last_crowded = received
    if not (may_be_a_slip and is_rare):
        source.crowded = _CROWDED_REPORTS
