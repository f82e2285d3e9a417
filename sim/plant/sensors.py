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
        self._outputs = {
            spell.sensor: model.sensor_outputs(spell.sensor)
            for spell in (*faults.stuck, *faults.silent)
        }
        self._dt = model.dt or 1
        self._last_sent: list[float | None] = [None] * len(model.outputs)

    def __call__(self, sample: Sample) -> Sample:
        if not self._outputs:
            return sample
        y = list(sample.y)
        time = (sample.k + _NUDGE) * self._dt
        for i in self._outputs_under(self._faults.stuck, time):
            if y[i] is not None and self._last_sent[i] is not None:
                y[i] = self._last_sent[i]
        for i in self._outputs_under(self._faults.silent, time):
            y[i] = None
        for i, value in enumerate(y):
            if value is not None:
                self._last_sent[i] = value
        return sample._replace(y=y)

    def _outputs_under(self, spells: Sequence[Spell], time: float) -> list[int]:
        outputs: list[int] = []
        for spell in spells:
            if spell.start <= time < spell.end:
                outputs.extend(self._outputs[spell.sensor])
        return outputs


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
        self._sensor = next(sensor for sensor in model.sensors if sensor.name == name)
        self._dt = model.dt or 1
        self._faults = faults
        self._epoch = epoch
        self._random = Random(f"{seed} {name}")
        self._run = new_run_name()
        self._reports_to_miss = 0
        self._on_the_way: deque[_Report] = deque()

    def put(self, sample: Sample, mode: str | None) -> None:
        """Make a report of the sample, if it has any of this sensor's outputs."""
        y = [sample.y[i] for i in self._outputs]
        if y.count(None) == len(y):
            return
        faults = self._faults
        if faults.restarts and self._random.random() < faults.restarts:
            self._run = new_run_name()
            self._reports_to_miss = _RESTART_REPORTS
        if self._reports_to_miss:
            self._reports_to_miss -= 1
            return

        sensor = self._sensor
        fields: dict[str, Any] = {"sensor": sensor.name, "y": y, "mode": mode, "run": self._run}
        if self._epoch is None:
            fields["k"] = sample.k
        else:
            jitter = self._random.uniform(-faults.jitter, faults.jitter)
            fields["t"] = self._epoch + (sample.k * self._dt + sensor.delay + jitter)
        due = sample.k + round(sensor.delay / self._dt)
        self._on_the_way.append(_Report(due, fields))

    def take(self, k: float) -> list[dict[str, Any]]:
        """The fields of the messages that are sent by step k."""
        ready = []
        while self._on_the_way and self._on_the_way[0].due <= k:
            ready.append(self._on_the_way.popleft().fields)
        return ready
