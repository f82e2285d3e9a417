"""A plant's samples as its sensors send them: each apart, late, and sometimes broken."""

import os
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from random import Random
from typing import Any, NamedTuple

from ...gains_store.errors import InputError
from ...gains_store.model import Model
from .plant import Sample

_RESTART_REPORTS = 5  # that a sensor misses while it restarts
_NUDGE = 1e-6  # steps; so rounding cannot put a step just before a spell that begins at it


class Spell(NamedTuple):
    """The time for which a sensor is broken: in seconds, or in steps if the plant has no dt."""

    sensor: str
    start: float
    end: float


@dataclass(frozen=True)
class SensorFaults:
    """What goes wrong in the sensors themselves, before the link."""

    jitter: float = 0.0  # seconds, at most, by which a stamp is wrong either way
    restarts: float = 0.0  # the chance at each report
    stuck: Sequence[Spell] = ()
    silent: Sequence[Spell] = ()


def new_run_name() -> str:
    """It is never seeded, since a node must see a repeated simulation as a new run."""
    return os.urandom(6).hex()


class Breaker:
    """Sticks and silences the sensors of samples. It must see every sample, in order."""

    def __init__(self, model: Model, faults: SensorFaults) -> None:
        if not model.sensors and faults != SensorFaults():
            raise InputError("faults of sensors need a model with [[sensor]]")
        self._faults = faults
        self._m = len(model.outputs)
        # Where each broken sensor's values stand, among the outputs and then the inputs.
        self._places = {
            name: [*model.sensor_outputs(name), *(self._m + i for i in model.sensor_inputs(name))]
            for name in (spell.sensor for spell in (*faults.stuck, *faults.silent))
        }
        self._dt = model.dt or 1
        self._last_sent: list[float | None] = [None] * (self._m + len(model.inputs))

    def __call__(self, sample: Sample) -> Sample:
        if not self._places:
            return sample
        values = [*sample.y, *sample.u]
        time = (sample.k + _NUDGE) * self._dt
        for i in self._places_under(self._faults.stuck, time):
            if values[i] is not None and self._last_sent[i] is not None:
                values[i] = self._last_sent[i]
        for i in self._places_under(self._faults.silent, time):
            values[i] = None
        for i, value in enumerate(values):
            if value is not None:
                self._last_sent[i] = value
        return sample._replace(y=values[: self._m], u=values[self._m :])

    def _places_under(self, spells: Sequence[Spell], time: float) -> list[int]:
        places: list[int] = []
        for spell in spells:
            if spell.start <= time < spell.end:
                places.extend(self._places[spell.sensor])
        return places


class _Report(NamedTuple):
    """A message that waits out its sensor's delay."""

    due: int  # the step at which it is sent
    fields: dict[str, Any]


class Sender:
    """One sensor's messages. `epoch` is the stamp of step 0, or None to number the steps."""

    def __init__(
        self, model: Model, name: str, faults: SensorFaults, epoch: float | None, seed: int
    ) -> None:
        self._outputs = model.sensor_outputs(name)
        self._inputs = model.sensor_inputs(name)
        self._sensor = next(sensor for sensor in model.sensors if sensor.name == name)
        self._dt = model.dt or 1
        # Within a step, at which it has a sample, in steps. They all have that step's value.
        period = self._sensor.period(model.dt)
        self._moments = [i * period for i in range(max(round(1 / period), 1))]
        self._faults = faults
        self._epoch = epoch
        self._random = Random(f"{seed} {name}")
        self._run = new_run_name()
        self._reports_to_miss = 0
        self._on_the_way: deque[_Report] = deque()

    def put(self, sample: Sample, mode: str | None) -> None:
        """Make a report of the sample, if it has any of this sensor's values."""
        y = [sample.y[i] for i in self._outputs]
        u = [sample.u[i] for i in self._inputs]
        if all(value is None for value in (*y, *u)):
            return
        faults = self._faults
        if faults.restarts and self._random.random() < faults.restarts:
            self._run = new_run_name()
            self._reports_to_miss = _RESTART_REPORTS
        if self._reports_to_miss:
            self._reports_to_miss -= 1
            return

        sensor = self._sensor
        fields: dict[str, Any] = {"sensor": sensor.name}
        if y:
            fields |= {"y": y, "mode": mode}
        fields |= {"u": u or None, "run": self._run}
        due = sample.k + round(sensor.delay / self._dt)
        if self._epoch is None:
            self._on_the_way.append(_Report(due, fields | {"k": sample.k}))
            return
        for moment in self._moments:
            jitter = self._random.uniform(-faults.jitter, faults.jitter)
            t = self._epoch + ((sample.k + moment) * self._dt + sensor.delay + jitter)
            self._on_the_way.append(_Report(due, fields | {"t": t}))

    def take(self, k: float) -> list[dict[str, Any]]:
        """The fields of the messages that are sent by step k."""
        ready = []
        while self._on_the_way and self._on_the_way[0].due <= k:
            ready.append(self._on_the_way.popleft().fields)
        return ready
