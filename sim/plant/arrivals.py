"""The steps at which a simulated sensor reports: on a steady beat, less its losses."""

import numpy as np

from ...gains_store.model import Model, Sensor
from ...gains_store.riccati import Bools


class Beat:
    """Of one sensor. It starts at a random step of its first period."""

    def __init__(self, sensor: Sensor, dt: float | None, random: np.random.Generator) -> None:
        self._sensor, self._period, self._random = sensor, sensor.period(dt), random
        self._due = float(np.floor(self._period * random.random())) + 0.5  # steps from now
        self._lost = random.random() < sensor.loss

    def take(self, steps: int) -> Bools:
        """Whether a report arrives, for each of the next steps."""
        due = np.arange(self._due, steps, self._period)
        self._due += len(due) * self._period - steps
        draws = self._random.random(len(due))
        lost = draws < self._sensor.loss
        if self._sensor.burst:
            chances = [self._sensor.chance_of_loss(after) for after in (False, True)]
            for i, draw in enumerate(draws.tolist()):
                lost[i] = self._lost = draw < chances[self._lost]
        arrived = np.zeros(steps, np.bool_)
        arrived[np.minimum(due[~lost].astype(np.intp), steps - 1)] = True
        return arrived


class Arrivals:
    def __init__(self, model: Model, random: np.random.Generator) -> None:
        self._owners = model.owners
        self._beats = [Beat(sensor, model.dt, random) for sensor in model.sensors]

    def take(self, steps: int) -> Bools:
        """(steps, outputs): those whose sensors report in the next steps."""
        return np.column_stack([beat.take(steps) for beat in self._beats])[:, self._owners]
