"""One sensor's health over a whole log, with the alarms that a node would have raised."""

from typing import Any

import numpy as np

from ..gains_store.model import Model
from ..node.stream.sensor_health import OF_LAST, REJECTIONS, longest_silence
from .track import Track


class SensorReport:
    def __init__(self, model: Model, number: int) -> None:
        self._sensor, self._dt, self._number = model.sensors[number], model.dt, number
        self._reports = self._rejected = 0
        self._last: tuple[int, int] | None = None  # the run and the step of the last row
        self._span = self._heard = self._longest = 0.0  # steps, over all runs
        self._recent, self._refused = np.zeros(0, np.bool_), False

    def add(self, track: Track) -> None:
        run, k = self._last or (-1, 0)
        follows = np.diff(track.run, prepend=run) == 0
        clock = self._span + np.cumsum(np.where(follows, np.diff(track.k, prepend=k), 1.0))
        present = track.nis[:, self._number] >= 0
        heard = np.append(self._heard, clock[present])
        rejected = track.rejected[present, self._number]
        self._longest = max(self._longest, float(np.diff(heard).max(initial=0)))
        self._span, self._heard = float(clock[-1]), float(heard[-1])
        self._last = (int(track.run[-1]), int(track.k[-1]))
        self._reports += len(rejected)
        self._rejected += int(rejected.sum())
        if len(recent := np.append(self._recent, rejected)):
            self._refused |= bool(np.convolve(recent, np.ones(OF_LAST)).max() >= REJECTIONS)
        self._recent = recent[1 - OF_LAST :]

    def fields(self, nis: float | None, misfits: bool) -> dict[str, Any]:
        dt, age = self._dt, self._span - self._heard
        gap = self._span / max(self._reports, 1)
        period = self._sensor.period(dt) if self._sensor.rate or not self._reports else 2 * gap
        allowed = longest_silence(self._sensor, period, dt)
        silence = max(self._longest, age)
        alarms = {"silent": silence > allowed, "rejected": self._refused, "nis": misfits}
        return {
            "used": self._reports - self._rejected,
            "rejected": self._rejected,
            "rate": dt and self._reports / (self._span * dt),
            "age": dt and age * dt,
            "longest_silence": dt and silence * dt,
            "nis": nis,
            "alarms": [name for name, raised in alarms.items() if raised],
        }
