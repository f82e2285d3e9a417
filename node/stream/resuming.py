"""Taking a snapshot of a stream, and going on from one in another stream.

The new run's prior is the snapshot's estimate, at the snapshot's own step. The timeline crosses the
outage from there like any other gap, in which the inputs are silent. Reports of earlier steps come
too late, and are not missed: the snapshot's covariance does not count on them.
"""

from collections.abc import Iterator

import numpy as np

from ...gains_store.model import Model
from ..estimator.estimate import ALL
from ..estimator.flags import Flag
from ..estimator.inputs import Holding
from ..estimator.sensed import Spread, Trace
from ..estimator.silences import NOTICE_SECONDS
from .driving import Handed
from .flow import Flow
from .outage import Outage, Start, added_variances, motion_depends_on_mode, timed_outage
from .overdue import Commanded
from .snapshot import Resumption, SavedInput, Snapshot
from .timeline import EARLY, Held, Timeline
from .trial import Trial
from .wire import MODE, Measurement, Message, Report, Reset, Values

_SECOND = 10**9
_LONGEST_OUTAGE = 1e10  # seconds, or three centuries; it keeps the steps within 64 bits
_REACH_SAMPLES = 500  # of the latest steps, which show how far the inputs move


# Taking one


def take_snapshot(flow: Flow, now: int, real_time: bool) -> Snapshot | None:
    """None if the run has no estimate yet. This changes nothing."""
    timeline = flow.timeline
    # A numbered step that has not gone out is waiting for its mode.
    k = max(flow.newest, timeline.head - 1) if flow.sparse else timeline.head - 1
    if flow.newest < 0 or timeline.begin is None or k < max(timeline.begin, 0):
        return None
    computed, held = timeline.look_at(k)
    model = flow.model
    reporting = (each for each in model.output_sensors if _is_reporting(flow, each.name))
    return Snapshot(
        states=list(model.states),
        x=computed.estimate.x.tolist(),
        cov=computed.estimate.cov.tolist(),
        doubtful=Flag.DOUBTFUL.word in flow.words_for(k, computed),
        mode=computed.mode,
        inputs=_saved_inputs(model, timeline, held),
        sensors=[sensor.name for sensor in reporting],
        k=k,
        t=None if flow.origin is None else flow.time_of(k),
        age=_age(flow, k, now),
        real_time=real_time,
        runs=[run for run in (flow.run, *flow.companions) if run is not None],
        varying=held.varying,
    )


def _is_reporting(flow: Flow, sensor: str) -> bool:
    """One that is not heard by name may send its outputs along with the others'."""
    if flow.trial is not None and flow.trial.awaits(sensor):
        return True
    sources = (flow.sources[sensor], flow.sources[ALL])
    return not flow.sparse or any(source.is_alive(flow.newest) for source in sources)


def _age(flow: Flow, k: int, now: int) -> float:
    """The seconds since step k. Each source's last report tells, and the promptest is believed."""
    dt = flow.model.dt or 0.0
    ages = [(now - (flow.last_heard or now)) / _SECOND + (flow.newest - k) * dt]
    for source in flow.sources.values():
        if source.last is not None and source.last <= flow.newest and source.name != MODE:
            ages.append((now - source.heard) / _SECOND + (source.last + source.delay - k) * dt)
    return max(ages[1:] or ages)


def _saved_inputs(model: Model, timeline: Timeline, held: Held) -> dict[str, SavedInput]:
    if not model.inputs:
        return {}
    u = np.array(held.inputs.u, np.float64)
    recent = np.array([u, *_recent_inputs(timeline)], np.float64)  # with NaN for None
    reaches = np.nanmax(abs(recent - u), axis=0)
    saved = dict(zip(model.inputs, map(SavedInput, u.tolist(), reaches.tolist()), strict=True))
    dt = model.dt or 1.0
    beat = timeline.driving.overdue.beat(held.inputs.commanded) if held.inputs.commanded else None
    if beat is not None:
        for name in _commands(model):
            saved[name] = saved[name]._replace(period=beat.usual * dt)
    traces = held.inputs.holding.traces if held.inputs.holding else ()
    for name, trace in zip(_sensed_inputs(model), traces, strict=True):
        saved[name] = saved[name]._replace(
            samples=trace.spread.samples,
            mean=trace.spread.mean,
            variance=trace.spread.variance,
            noise=trace.spread.noise,
            period=trace.period * dt,
            age=max(-trace.heard, 0) * dt,
        )
    return saved


def _recent_inputs(timeline: Timeline) -> Iterator[Values]:
    for samples in list(timeline.inputs.values())[-_REACH_SAMPLES:]:
        yield samples[-1].u
    for parts in list(timeline.measurements.values())[-_REACH_SAMPLES:]:
        given = parts[0].u or parts[0].u_prev
        if given is not None:
            yield given


def _commands(model: Model) -> list[str]:
    return [model.inputs[place] for place in model.commands]


def _sensed_inputs(model: Model) -> list[str]:
    """In the order of a Holding's traces."""
    return [name for sensor in model.input_sensors for name in sensor.inputs]


# Going on from one


class Resuming:
    """A snapshot that waits for the first report, which shows how long the outage was.

    The flow must be new, and is not touched until then.
    """

    def __init__(self, flow: Flow, resumption: Resumption, now: int) -> None:
        self._flow = flow
        self._model = flow.model
        self._resumption = resumption
        self._since = now
        snapshot = resumption.snapshot
        snapshot.check_states(self._model)
        self._mode = snapshot.mode if snapshot.mode in self._model.modes else None
        unsaved = SavedInput(0.0, 0.0)
        saved = [snapshot.inputs.get(name, unsaved) for name in self._model.inputs]
        self._start = Start(
            x=np.array(snapshot.x),
            P=np.array(snapshot.cov),
            u=np.array([each.value for each in saved]),
            # An input that has lately kept still has only its own size for a scale.
            input_sd=np.array([max(each.reach, abs(each.value)) for each in saved]),
        )
        inputs = Handed(self._start.u, self._holding(), self._commanded(saved))
        self._held = Held(self._mode, inputs, snapshot.varying)

    def handed_on(self, now: int) -> Resumption:
        """For yet another stream, which takes over before any report has come."""
        snapshot, pause = self._resumption
        waited = (now - self._since) / _SECOND
        return Resumption(snapshot, pause._replace(seconds=pause.seconds + waited))

    def go_on(self, message: Message, now: int) -> bool:
        """Begin the run if this message shows how, and say if it did. The stream takes it next."""
        if isinstance(message, Reset):  # which is about the state, so the mode and inputs hold
            self._flow.timeline.assume(None, self._held)
        elif isinstance(message, Measurement) and self._is_of_another_run(message):
            self._flow.note(Flag.RESET)
        elif isinstance(message, Measurement):
            self._flow.run = message.run if self._flow.run is None else self._flow.run
            self._begin(message, now)
        elif not isinstance(message, Report) or message.source == MODE:
            return False
        elif message.numbered and self._counts_afresh(message.message.k):
            self._flow.note(Flag.RESET)
        else:
            self._begin(message, now)
        return True

    def _is_of_another_run(self, message: Measurement) -> bool:
        """A sender that has started again gets the model's prior, as it would have all along."""
        if message.run is not None:
            return message.run not in self._resumption.snapshot.runs
        return self._counts_afresh(message.k)

    def _counts_afresh(self, k: int) -> bool:
        behind = self._resumption.snapshot.k - k
        return behind > self._flow.rules.reach(self._model) or (k <= EARLY and behind > 0)

    def _begin(self, first: Measurement | Report, now: int) -> None:
        flow = self._flow
        snapshot = self._resumption.snapshot
        dt = self._model.dt or 1.0
        if isinstance(first, Measurement):
            outage = self._counted_outage(first.k, first.run, now)
        elif first.numbered:
            outage = self._counted_outage(first.message.k, None, now)
        else:
            outage = self._timed_outage(first, now)
        is_deaf = self._resumption.pause.deaf
        steps = (outage.seconds + outage.error) / dt if is_deaf else 0.0
        has_u_prev = isinstance(first, Measurement) and first.u_prev is not None
        lacks_commands = is_deaf and bool(self._model.commands) and (steps > 1.5 or not has_u_prev)

        prior = self._prior(outage.error / dt, steps if lacks_commands else 0)
        flow.begin_from(prior, self._held, snapshot.k)
        self._fill_first_step(speaks_for_all=isinstance(first, Measurement))
        flow.move_to(snapshot.k, now - round(max(outage.seconds, 0) * _SECOND))
        flow.timeline.rewind()  # to the prior
        flow.timeline.pass_to(snapshot.k + 1)  # which has gone out already
        flow.note(Flag.RESUMED)
        is_blind = lacks_commands or (steps > 1.5 and self._cannot_predict())
        may_have_turned = self._model.moves_by_equations and outage.error > NOTICE_SECONDS
        if snapshot.doubtful or is_blind or may_have_turned or not outage.is_sure:
            flow.trial = Trial(self._witnesses())

    def _counted_outage(self, k: int, run: object, now: int) -> Outage:
        """Numbers are exact, unless their sender has started again and has counted up to them."""
        snapshot, pause = self._resumption
        dt = self._model.dt
        longest = snapshot.age + pause.seconds + pause.error + (now - self._since) / _SECOND
        may_have_restarted = k * dt <= longest if dt else k > snapshot.k + 1
        is_sure = run is not None or not pause.deaf or not may_have_restarted
        return Outage(min((k - snapshot.k) * (dt or 1.0), _LONGEST_OUTAGE), is_sure=is_sure)

    def _timed_outage(self, first: Report, now: int) -> Outage:
        """This also fixes the grid, if the report has a stamp."""
        flow = self._flow
        snapshot = self._resumption.snapshot
        dt = self._model.dt or 1.0
        delay = flow.sources[first.source].delay * dt
        stamp = None if first.message.t is None else first.message.t - delay
        waited = (now - self._since) / _SECOND - delay
        outage = timed_outage(self._resumption, stamp, waited, flow.rules.reach(self._model) * dt)
        if outage.seconds > _LONGEST_OUTAGE:
            outage = Outage(_LONGEST_OUTAGE, _LONGEST_OUTAGE, is_sure=False)
        if stamp is not None:
            # If the clock may have been set, the report falls on a step, as a run's first does.
            t = stamp - round(outage.seconds / dt) * dt
            if snapshot.t is not None and outage.keeps_stamps and outage.error <= dt:
                t = snapshot.t
            flow.origin = t - snapshot.k * dt
        return outage

    def _prior(self, unknown_wait: float, uncommanded: float) -> Reset:
        """Both are in steps, as for `added_variances`."""
        model = self._model
        mode = model.mode_index(self._mode or model.modes[model.initial_mode.argmax()])
        if unknown_wait <= 1:  # which is no more than the rounding of any two stamps
            unknown_wait = 0
        added = added_variances(
            self._flow.runner, mode, self._start, unknown_wait=unknown_wait, uncommanded=uncommanded
        )
        return Reset(self._start.x, self._start.P + np.diag(added))

    def _fill_first_step(self, speaks_for_all: bool) -> None:
        """The snapshot's step was not lost, and a sender of whole steps must not fill it twice."""
        timeline = self._flow.timeline
        k = self._resumption.snapshot.k
        if speaks_for_all:
            nothing = [None] * len(self._model.outputs)
            has_only_commands = self._model.inputs and not self._model.input_sensors
            u = self._start.u.tolist() if has_only_commands else None
            timeline.add_measurement(Measurement(k, nothing, u=u, commands_held=True))
        if self._mode is not None and not self._flow.runner.infers:
            timeline.add_mode(k, self._mode)

    def _cannot_predict(self) -> bool:
        """Whether the covariance across an outage leaves out something that may have happened."""
        runner = self._flow.runner
        return runner.table_only or (motion_depends_on_mode(self._model) and not runner.infers)

    def _witnesses(self) -> list[str]:
        """The sensors that must bear a prior out. One that had stopped is not waited for."""
        sensors = [sensor.name for sensor in self._model.output_sensors]
        reporting = [name for name in sensors if name in self._resumption.snapshot.sensors]
        return reporting or sensors or [ALL]

    def _commanded(self, saved: list[SavedInput]) -> Commanded | None:
        """None unless the commands came on a beat, and so are due again."""
        model = self._model
        places = list(model.commands)
        period = max((saved[place].period for place in places), default=0.0)
        if not period:
            return None
        beat = max(round(min(period, _LONGEST_OUTAGE) / (model.dt or 1.0)), 1)
        start = self._start
        overdue = self._flow.timeline.driving.overdue
        return overdue.resumed(start.u[places].tolist(), start.input_sd[places].tolist(), beat)

    def _holding(self) -> Holding | None:
        model = self._model
        if not model.input_sensors:
            return None
        dt = model.dt or 1.0
        unheard = self._flow.timeline.driving.rules.unheard
        traces = []
        for name, trace in zip(_sensed_inputs(model), unheard.traces, strict=True):
            saved = self._resumption.snapshot.inputs.get(name)
            if saved is not None and saved.samples:
                spread = Spread(saved.samples, saved.mean, saved.variance, saved.noise)
                heard = -round(min(saved.age, _LONGEST_OUTAGE) / dt)
                period = max(min(saved.period, _LONGEST_OUTAGE) / dt, 1)
                trace = Trace(heard, saved.value, spread, period)
            traces.append(trace)
        return unheard._replace(u=self._start.u.tolist(), traces=tuple(traces))
