"""Whether the recent stream fits the model, and how fast it is being served."""

from collections import Counter, deque
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from ...gains_store.riccati import Floats
from ..estimator.estimate import Estimate
from ..estimator.flags import Flag
from ..estimator.off_table import by_cause
from .blame import Blame
from .flow import Flow
from .revisions import late_verdicts
from .sensor_health import (
    ADVICE,
    NIS_CAP,
    STOPPED_SECONDS,
    InputHealth,
    SensorHealth,
    input_alarms,
    last_heard,
    nis_is_in_band,
    source_fields,
)
from .transitions import transitions_misfit
from .undefined import Undefined
from .wire import INPUT, Result

_WINDOW = 1000  # recent steps that the figures are taken over
_ENOUGH = 200  # measured steps before the NIS can raise an alarm
# The alarm `mode_held` needs more than this share of the recent steps, and more than this many.
_HELD_SHARE = 0.1
_HELD_STEPS = 20
_GUESSED = {Flag.MODE_HELD.word, Flag.INFERRED.word}  # a step's mode was not reported
_TROUBLED = {Flag.DOUBTFUL.word, Flag.INPUT_HELD.word}  # a misfit may be the filter's own
_PERCENTILES = {"p50": 0.5, "p90": 0.9, "p99": 0.99, "max": 1.0}
_ALARMS = {
    "nis": "the innovations do not fit the model's noise",
    "rejected": "the gate keeps rejecting the measurements; look for outliers or a wrong model",
    "lost_track": "the filter was far from its sensors; wait until its estimates are not doubtful",
    "transitions": "the modes do not switch as the model says",
    "mode_held": "many steps had no mode, and held the last; --infer-mode estimates it instead",
}


def explained(alarm: str) -> str:
    """An alarm, such as `nis` or `silent:gps`, in words for the user."""
    kind, _, sensor = alarm.partition(":")
    if sensor:
        return f"{sensor}: {ADVICE.get(kind, kind)}"
    return _ALARMS.get(alarm, alarm)


@dataclass(slots=True)
class _Step:
    """What is kept of a recent result."""

    k: int
    mode: str
    flags: tuple[str, ...]


class Health:
    """Watches the results that go out, and gives the figures and alarms of a `status` message.

    It only reads the flow, so no alarm changes an estimate.
    """

    def __init__(self, flow: Flow) -> None:
        model = flow.model
        self._flow = flow
        self._model = model
        self._output_counts = model.output_counts  # of each mode
        self._recent: deque[_Step] = deque(maxlen=_WINDOW)
        self._fits: deque[float] = deque(maxlen=_WINDOW)  # the NIS per output, without sensors
        self._latencies: deque[int] = deque(maxlen=_WINDOW)  # in nanoseconds
        self._sensors = {each.name: SensorHealth(each, model.dt) for each in model.output_sensors}
        self._input_sensors = {
            each.name: InputHealth(each, model.dt) for each in model.sensors if not each.outputs
        }
        self._was_troubled = False
        self._blame = Blame(model)
        self._undefined = Undefined(model)
        self.published = 0
        self._off_table = Counter[int]()  # the exact steps, by their hindrances

    def observe(self, result: Result, nanoseconds: int, now: int = 0) -> None:
        """Take note of a result that went out `nanoseconds` after the event that released it."""
        estimate = result.estimate
        self._recent.append(_Step(result.k, result.mode, result.flags))
        self._latencies.append(nanoseconds)
        self.published += 1
        if estimate.source != "table":
            self._off_table[estimate.hindrances()] += 1
        if self._sensors:
            self._observe_sensors(result, now)
        elif result.flags:
            for revision in result.revised:
                self._observe_fit(revision.estimate)
            self._observe_fit(estimate)
        elif estimate.nis >= 0:  # which NaN is not
            # A short cut for the usual step: without a flag, it used all its mode's outputs.
            self._fits.append(estimate.nis / self._output_counts[result.mode])
        if self._was_troubled or result.flags:
            self._observe_trouble(result)
            self._observe_expressions(result)

    def _observe_expressions(self, result: Result) -> None:
        if Flag.RESET.word in result.flags:
            self._undefined.restart()
        if result.undefined is not None:
            self._undefined.observe(result.k, result.undefined)

    def _observe_trouble(self, result: Result) -> None:
        """Once it is over, or the filter starts again, earlier fits say nothing of the sensors."""
        is_troubled = not _TROUBLED.isdisjoint(result.flags)
        has_ended = self._was_troubled and not is_troubled
        self._was_troubled = is_troubled
        if has_ended:
            self._blame.forget()
        if has_ended or (is_troubled and Flag.REACQUIRED.word in result.flags):
            self._fits.clear()
            for sensor in self._sensors.values():
                sensor.forget_fits()

    def _observe_fit(self, estimate: Estimate) -> None:
        for verdict in estimate.verdicts():
            if verdict.nis >= 0:
                self._fits.append(verdict.nis / verdict.outputs)

    def _observe_sensors(self, result: Result, now: int) -> None:
        if result.flags and Flag.RESET.word in result.flags:
            for sensor in self._sensors.values():
                sensor.restart()
        for revision in result.revised:
            for verdict in late_verdicts(self._model, revision):
                self._sensors[verdict.name].observe(revision.k, verdict, now)
        for verdict in result.estimate.verdicts():
            self._sensors[verdict.name].observe(result.k, verdict, now)

    def fields(self, now: int = 0) -> dict[str, Any]:
        """The health part of a `status` message."""
        nis = self._nis_per_output()
        sensors = self._sensor_fields(now)
        by_source = {name: sensor["alarms"] for name, sensor in sensors.items()}
        doubts = self._flow.runner.doubts()
        if not self._was_troubled:
            self._blame.forget()
        by_source, unnamed = self._blame.assign(by_source, doubts, self._flow.doubts_a_clock)
        alarms = list(dict.fromkeys([*self._stream_alarms(nis), *unnamed]))
        for name, sensor in sensors.items():
            sensor["alarms"] = by_source[name]
            alarms += [f"{alarm}:{name}" for alarm in sensor["alarms"]]
        return {
            "k": self._recent[-1].k if self._recent else None,
            "published": self.published,
            "table_share": 1 - self._off_table.total() / self.published if self.published else None,
            "off_table": by_cause(self._off_table),
            "latency_us": self._latency_percentiles(),
            "nis": nis,
            "alarms": alarms,
            "undefined": self._undefined.latest,
            "sensors": sensors,
        }

    def _stream_alarms(self, nis: float | None) -> list[str]:
        """The alarms that are about no one sensor."""
        alarms = []
        if nis is not None and not nis_is_in_band(nis) and not self._blame.was_misled:
            alarms.append("nis")
        if transitions_misfit(self._model.transition, self._transition_counts()):
            alarms.append("transitions")
        if self._holds_many_modes():
            alarms.append("mode_held")
        if self._recent:
            alarms += self._undefined.alarms(self._recent[-1].k)
        return alarms

    def _holds_many_modes(self) -> bool:
        mode_held = Flag.MODE_HELD.word
        held = [step for step in self._recent if mode_held in step.flags]
        return len(held) > max(_HELD_SHARE * len(self._recent), _HELD_STEPS)

    def _sensor_fields(self, now: int) -> dict[str, dict[str, Any]]:
        """The fields of every sensor, and of each other source that has been heard."""
        flow = self._flow
        first = self._first_heard()
        fields = {}
        for name, source in flow.sources.items():
            if name in self._sensors:
                fields[name] = self._sensors[name].fields(source, first, flow.newest, now)
            elif name in self._input_sensors:
                fields[name] = self._input_sensors[name].fields(
                    source, flow.sample_steps[name], now
                )
            elif source.counts["received"]:
                fields[name] = source_fields(source, self._model.dt)
        for name, alarms in self._input_alarms(first, now).items():
            of_source = fields.setdefault(name, source_fields(flow.sources[name], self._model.dt))
            of_source["alarms"] = list(dict.fromkeys([*alarms, *of_source["alarms"]]))
        return fields

    def _first_heard(self) -> int:
        """The step at which this run began to listen. One that was resumed has an earlier first."""
        flow = self._flow
        begin = flow.timeline.begin or 0
        firsts = [source.first for source in flow.sources.values() if source.last is not None]
        return max(begin, min(firsts, default=begin))

    def _commands_have_stopped(self, first: int, now: int) -> bool:
        flow = self._flow
        commands = flow.timeline.driving.commands
        source = flow.sources[INPUT]
        k = flow.timeline.head - 1
        if source.last is None or flow.model.dt is None:
            outage = first - (flow.timeline.begin or 0) if flow.sparse else 0
            return commands.have_stopped(k - outage)
        # When all the sources stop, so do the steps, and only the node's own clock shows it.
        seconds = (now - source.heard) / 1e9
        if seconds > STOPPED_SECONDS:
            k = max(k, source.last + int(seconds / flow.model.dt))
        unheard = k - last_heard(source, first)
        return unheard > 0 and commands.have_stopped(source.last + unheard)

    def _input_alarms(self, first: int, now: int) -> dict[str, list[str]]:
        """By source, of the inputs that the last step went without."""
        timeline = self._flow.timeline
        k = timeline.head - 1
        alarms = {INPUT: ["silent"]} if self._commands_have_stopped(first, now) else {}
        for sensor in self._model.input_sensors if timeline.begin is not None else ():
            source = self._flow.sources[sensor.name]
            traces = timeline.driving.rules.traces_of(timeline.driving.holding, sensor.name)
            alarms[sensor.name] = input_alarms(sensor, source, traces, k, first, self._model.dt)
        return alarms

    def _latency_percentiles(self) -> dict[str, float]:
        """In microseconds."""
        if not self._latencies:
            return {}
        ordered = sorted(self._latencies)
        last = len(ordered) - 1
        return {name: ordered[round(share * last)] / 1e3 for name, share in _PERCENTILES.items()}

    def _nis_per_output(self) -> float | None:
        fits = [min(fit, NIS_CAP) for fit in self._fits]
        for sensor in self._sensors.values():
            fits += sensor.fits
        return sum(fits) / len(fits) if len(fits) >= _ENOUGH else None

    def _transition_counts(self) -> Floats:
        """(modes, modes): how often each mode has lately led to each."""
        model = self._model
        counts = np.zeros(model.transition.shape)
        if len(model.modes) > 1:
            for (before, after), count in self._recent_jumps().items():
                counts[model.mode_index(before), model.mode_index(after)] = count
        return counts

    def _recent_jumps(self) -> Counter[tuple[str, str]]:
        """The pairs of modes at steps in a row. Those that were held or inferred show nothing."""
        missing = self._model.missing
        jumps: list[tuple[str, str]] = []
        stays: Counter[tuple[str, str]] = Counter()
        for before, after in pairwise(self._recent):
            skipped = after.k - before.k - 1
            is_reported = _GUESSED.isdisjoint(before.flags + after.flags)
            if not (is_reported and 0 <= skipped <= _WINDOW):
                continue
            if skipped == 0:
                jumps.append((before.mode, after.mode))
            elif missing is not None:
                # The steps between them were lost, which the model has a mode for.
                jumps += pairwise([before.mode, *[missing] * skipped, after.mode])
            elif self._flow.sparse:
                # Nothing was due between them, and a mode holds until the next.
                stays[before.mode, before.mode] += skipped
                jumps.append((before.mode, after.mode))
        return Counter(jumps) + stays
