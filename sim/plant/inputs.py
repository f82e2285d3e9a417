"""The inputs that a simulated plant's sensors give: how they move, and when they are reported."""

from collections.abc import Sequence
from dataclasses import replace
from math import exp, sqrt

import numpy as np

from ...gains_store.model import Model, Sensor
from .arrivals import Beat

_WANDER_SECONDS = 1.0  # over which an input forgets where it was; without a dt, each is new


class InputSensor:
    """One sensor's inputs. They wander with an sd of 1, and move only when a sample is due.

    So holding a sample is exact, and any error comes from those that are missing.
    """

    def __init__(self, model: Model, sensor: Sensor, random: np.random.Generator) -> None:
        self.places = model.sensor_inputs(sensor.name)
        self._outputs = model.sensor_outputs(sensor.name)
        self._random = random
        # The mean of several samples in a step is lost too seldom to matter.
        is_quick = sensor.period(model.dt) < 1
        self._beat = Beat(
            replace(sensor, rate=None, loss=0) if is_quick else sensor, model.dt, random
        )
        seconds = max(sensor.period(model.dt), 1) * (model.dt or np.inf)
        self._kept = exp(-seconds / _WANDER_SECONDS)
        self.values = [0.0] * len(self.places)
        self.reports = False  # at this step

    def begin_step(self, arrived: Sequence[bool]) -> None:
        """`arrived` marks the outputs of this step. A sensor that has any reports with those."""
        if self._outputs:
            is_due = arrived[self._outputs[0]]
            self.reports = is_due
        else:
            is_due, self.reports = self._beat.next_step()
        if is_due:
            news = sqrt(1 - self._kept**2) * self._random.standard_normal(len(self.places))
            self.values = (self._kept * np.array(self.values) + news).tolist()
