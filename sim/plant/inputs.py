"""The inputs that a simulated plant's sensors give: how they move, and when they are reported."""

from collections.abc import Sequence
from dataclasses import replace
from math import exp, sqrt

import numpy as np

from ...gains_store.model import Model, Sensor
from ...gains_store.riccati import Floats
from .arrivals import Beat

_WANDER_SECONDS = 1.0  # over which an input forgets where it was; without a dt, each is new


class InputSensor:
    """One sensor's inputs. They follow the manoeuvre, or else wander with an sd of 1.

    They move only when a sample is due, so holding one is exact but for its noise. Where the motion
    is affine that noise is in Q, and a reading is the true value.
    """

    def __init__(
        self, model: Model, sensor: Sensor, random: np.random.Generator, copies: tuple[int, ...]
    ) -> None:
        self.places = list(model.sensor_inputs(sensor.name))
        self._outputs = model.sensor_outputs(sensor.name)
        self._random = random
        # The mean of several samples in a step is lost too seldom to matter.
        is_quick = sensor.period(model.dt) < 1
        self._beat = Beat(
            replace(sensor, rate=None, loss=0) if is_quick else sensor, model.dt, random
        )
        steps_held = max(sensor.period(model.dt), 1)
        self._kept = exp(-steps_held * (model.dt or np.inf) / _WANDER_SECONDS)
        self._noise_sd = _sample_sd(model, steps_held)[:, self.places]
        self._is_noisy = bool(self._noise_sd.any())
        self.values = np.zeros((*copies, len(self.places)))  # as they truly are
        self.readings = self.values
        self.reports = False  # at this step

    def begin_step(self, mode: int, arrived: Sequence[bool], planned: Floats | None) -> None:
        """`arrived` marks the outputs of this step. A sensor that has any reports with those.

        `planned` has all the model's inputs, with NaN for those that the manoeuvre leaves out.
        """
        if self._outputs:
            is_due = arrived[self._outputs[0]]
            self.reports = is_due
        else:
            is_due, self.reports = self._beat.next_step()
        if not is_due:
            return
        self.values = self._kept * self.values + sqrt(1 - self._kept**2) * self._normal()
        if planned is not None:
            self.values = overlaid(self.values, planned[..., self.places])
        self.readings = self.values
        if self._is_noisy:
            self.readings = self.values + self._noise_sd[mode] * self._normal()

    def _normal(self) -> Floats:
        return self._random.standard_normal(self.values.shape)


def overlaid(values: Floats, planned: Floats) -> Floats:
    """The planned values, where there are any."""
    return np.where(np.isnan(planned), values, planned)


def _sample_sd(model: Model, steps_held: float) -> Floats:
    """(modes, inputs) of a sample whose error, held so long, does as much as `input_sd` says."""
    equations = model.equations
    if equations is None:
        return np.zeros((len(model.modes), len(model.inputs)))
    step = model.dt if equations.continuous and model.dt else 1
    return np.sqrt(equations.input_variances / (steps_held * step))
