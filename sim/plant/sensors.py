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


class Spell(NamedTuple):
    """In seconds of the plant's time, or in steps if it has no dt."""

    sensor: str
    start: float
    end: float


@dataclass(frozen=True)
class SensorFaults:
    jitter: float = 0.0  # seconds, at most, by which a stamp is wrong either way
    restarts: float = 0.0  # the chance at each report
    stuck: Sequence[Spell] = ()
    silent: Sequence[Spell] = ()


class Breaker:
    """Sticks and silences the sensors of samples."""

    def __init__(self, model: Model, faults: SensorFaults) -> None:
        if not model.sensors and faults != SensorFaults():
            raise InputError("faults of sensors need a model with [[sensor]]")
        spells = [(spell, True) for spell in faults.stuck] + [(s, False) for s in faults.silent]
        self._spells = [(s, model.sensor_outputs(s.sensor), stuck) for s, stuck in spells]
        self._dt = model.dt or 1
        self._last: list[float | None] = [None] * len(model.outputs)

    def __call__(self, sample: Sample) -> Sample:
        if not self._spells:
            return sample
        y, time = list(sample.y), (sample.k + 1e-6) * self._dt
        for spell, outputs, stuck in self._spells:
            for i in outputs if spell.start <= time < spell.end else ():
                if not stuck:
                    y[i] = None
                elif y[i] is not None and self._last[i] is not None:
                    y[i] = self._last[i]
        self._last = [old if new is None else new for old, new in zip(self._last, y, strict=True)]
        return sample._replace(y=y)


class Sender:
    """One sensor's messages. `epoch` is the stamp of step 0, or None to number the steps."""

    def __init__(
        self, model: Model, name: str, faults: SensorFaults, epoch: float | None, seed: int
    ) -> None:
        self._outputs = model.sensor_outputs(name)
        self._sensor = next(sensor for sensor in model.sensors if sensor.name == name)
        self._dt, self._faults, self._epoch = model.dt or 1, faults, epoch
        self._random = Random(f"{seed} {name}")
        self._run, self._down = os.urandom(6).hex(), 0
        self._on_the_way: deque[tuple[float, dict[str, Any]]] = deque()

    def put(self, sample: Sample, mode: str | None) -> None:
        y, sensor, faults = [sample.y[i] for i in self._outputs], self._sensor, self._faults
        if y.count(None) == len(y):
            return
        if faults.restarts and self._random.random() < faults.restarts:
            self._run, self._down = os.urandom(6).hex(), _RESTART_REPORTS
        if self._down:
            self._down -= 1
            return
        fields: dict[str, Any] = {"sensor": sensor.name, "y": y, "mode": mode, "run": self._run}
        if self._epoch is None:
            fields["k"] = sample.k
        else:
            error = self._random.uniform(-faults.jitter, faults.jitter)
            fields["t"] = self._epoch + (sample.k * self._dt + sensor.delay + error)
        self._on_the_way.append((sample.k + round(sensor.delay / self._dt), fields))

    def take(self, k: float) -> list[dict[str, Any]]:
        """The fields of the messages that are sent by step k."""
        ready = []
        while self._on_the_way and self._on_the_way[0][0] <= k:
            ready.append(self._on_the_way.popleft()[1])
        return ready
