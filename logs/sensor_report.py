"""One sensor's health over a whole log, with the alarms that a node would have raised."""

from typing import Any

import numpy as np

from ..gains_store.model import Model
from ..gains_store.riccati import Bools, Floats
from ..node.stream.sensor_health import OF_LAST, REJECTIONS, longest_silence
from .track import Track, reports_of


class SensorReport:
    """Is given each part of a track in order, none of them empty.

    Its clock counts steps over all runs, and a restart takes one step.
    """

    def __init__(self, model: Model, number: int) -> None:
        self._model = model
        self._sensor = model.sensors[number]
        self._number = number
        self._dt = model.dt

        self._last_run = -1  # of the last row
        self._last_k = 0
        self._clock = 0.0
        self._last_heard = 0.0  # on that clock
        self._longest_gap = 0.0  # before a report

        self._reports = 0
        self._rejected = 0
        self._recent = np.zeros(0, np.bool_)  # whether each of the last reports was rejected
        self._rejection_alarm = False

    def add(self, track: Track) -> None:
        if self._sensor.outputs:
            reported = track.nis[:, self._number] >= 0
            rejected = track.rejected[reported, self._number]
        else:
            reported = reports_of(self._model, self._sensor, track)
            rejected = np.zeros(reported.sum(), np.bool_)
        clock = self._advance_clock(track)
        self._add_gaps(clock[reported])
        self._add_verdicts(rejected)

    def _advance_clock(self, track: Track) -> Floats:
        """What it shows at each row."""
        same_run = np.diff(track.run, prepend=self._last_run) == 0
        steps = np.where(same_run, np.diff(track.k, prepend=self._last_k), 1.0)
        clock: Floats = self._clock + np.cumsum(steps)
        self._clock = float(clock[-1])
        self._last_run = int(track.run[-1])
        self._last_k = int(track.k[-1])
        return clock

    def _add_gaps(self, report_times: Floats) -> None:
        heard = np.append(self._last_heard, report_times)
        self._longest_gap = max(self._longest_gap, float(np.diff(heard).max(initial=0)))
        self._last_heard = float(heard[-1])

    def _add_verdicts(self, rejected: Bools) -> None:
        self._reports += len(rejected)
        self._rejected += int(rejected.sum())
        recent = np.append(self._recent, rejected)
        if len(recent):
            rejections_by_window = np.convolve(recent, np.ones(OF_LAST))
            if rejections_by_window.max() >= REJECTIONS:
                self._rejection_alarm = True
        self._recent = recent[1 - OF_LAST :]

    def fields(self, nis: float | None, misfits: bool) -> dict[str, Any]:
        """Its part of the report. Rates and times need the model's dt."""
        dt = self._dt
        age = self._clock - self._last_heard
        silence = max(self._longest_gap, age)
        alarms = {
            "silent": silence > longest_silence(self._sensor, self._period(), dt),
            "rejected": self._rejection_alarm,
            "nis": misfits,
        }
        return {
            "used": self._reports - self._rejected,
            "rejected": self._rejected,
            "rate": self._reports / (self._clock * dt) if dt else None,
            "age": age * dt if dt else None,
            "longest_silence": silence * dt if dt else None,
            "nis": nis,
            "alarms": [name for name, raised in alarms.items() if raised],
        }

    def _period(self) -> float:
        """The steps from one report to the next. With no stated rate, twice their mean gap."""
        if self._sensor.rate or not self._reports:
            return self._sensor.period(self._dt)
        return 2 * (self._clock / self._reports)
