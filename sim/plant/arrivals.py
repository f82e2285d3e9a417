"""The steps at which a simulated sensor reports: on a steady beat, less its losses."""

import numpy as np

from ...gains_store.model import Model, Sensor
from ...gains_store.riccati import Bools


class Beat:
    """The reports of one sensor. They start at a random step of its first period."""

    def __init__(self, sensor: Sensor, dt: float | None, random: np.random.Generator) -> None:
        self._sensor = sensor
        self._period = sensor.period(dt)
        self._random = random
        # In steps from the next one. The half makes cutting off a fraction round to the nearest.
        self._next_due = float(np.floor(self._period * random.random())) + 0.5
        self._last_was_lost = random.random() < sensor.loss

    def take(self, steps: int) -> Bools:
        """Whether a report arrives, for each of the next steps."""
        due = np.arange(self._next_due, steps, self._period)
        self._next_due += len(due) * self._period - steps
        kept = due[~self._losses(len(due))].astype(np.intp)
        arrived = np.zeros(steps, np.bool_)
        arrived[np.minimum(kept, steps - 1)] = True  # rounding may put the last one at `steps`
        return arrived

    def next_step(self) -> tuple[bool, bool]:
        """In place of `take`, for one step: whether a report is due, and whether it arrives."""
        is_due = self._next_due < 1
        self._next_due += (self._period if is_due else 0) - 1
        return is_due, is_due and not self._losses(1)[0]

    def _losses(self, reports: int) -> Bools:
        draws = self._random.random(reports)
        if not self._sensor.burst:
            return draws < self._sensor.loss

        after_a_loss = self._sensor.chance_of_loss(True)
        after_an_arrival = self._sensor.chance_of_loss(False)
        lost = np.empty(reports, np.bool_)
        for i, draw in enumerate(draws.tolist()):
            chance = after_a_loss if self._last_was_lost else after_an_arrival
            self._last_was_lost = draw < chance
            lost[i] = self._last_was_lost
        return lost


class Arrivals:
    """The beats of all of a model's sensors."""

    def __init__(self, model: Model, random: np.random.Generator) -> None:
        self._owners = model.owners
        self._beats = [Beat(sensor, model.dt, random) for sensor in model.output_sensors]

    def take(self, steps: int) -> Bools:
        """(steps, outputs): those whose sensors report in the next steps."""
        by_sensor = np.column_stack([beat.take(steps) for beat in self._beats])
        return by_sensor[:, self._owners]
