"""The simulated system. It knows nothing of sockets, files or clocks."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...gains_store.errors import InputError
from ...gains_store.model import SHIFTS, Model, thresholds, wrap
from ...gains_store.riccati import Floats, variances
from .arrivals import Arrivals
from .inputs import InputSensor

_OVERFLOW = 1e90  # a state of this size ends the simulation, well before its square is infinite
_AHEAD = 1024  # steps whose arrivals are drawn at a time

# Each has a generator of its own, seeded with [seed, this], so that none changes another's draws.
_MODE_AND_NOISE_DRAWS = 0
INPUT_DRAWS = 1
_ARRIVAL_DRAWS = 2
_SENSED_INPUT_DRAWS = 3


class Sample(NamedTuple):
    """One step of the plant: the truth, and what is measured of it."""

    k: int
    mode: str
    x: list[float]
    y: list[float | None]  # None for the outputs that the mode does not measure, or no sensor sent
    u: Sequence[float | None] = ()  # from this step on, with None for those that no sensor sent


def square_root(covariance: Floats) -> Floats:
    """F with F F' = covariance, which may be singular or a batch, in any mix of units."""
    sd = np.sqrt(variances(covariance))
    unit = np.where(sd > 0, sd, 1)
    correlation = covariance / (unit[..., :, None] * unit[..., None, :])
    values, vectors = np.linalg.eigh(correlation)
    root: Floats = (vectors * np.sqrt(np.maximum(values, 0))[..., None, :]) @ vectors.mT
    return sd[..., :, None] * root


def noise_factors(model: Model) -> Floats:
    """For each mode, F such that F z is distributed as [w, v] when z is standard normal."""
    return square_root(np.block([[model.Q, model.S], [model.S.mT, model.R]]))


class Plant:
    """A model's true state, step by step. Call `observe` and `advance` in turn.

    A step's mode and noise are drawn as it begins, so observing it twice gives the same sample.
    The same seed gives the same modes and noises.

    If `wanders`, the inputs that sensors give move by themselves, whatever the caller gives.
    """

    def __init__(self, model: Model, seed: int, wanders: bool = True) -> None:
        self.model = model
        self.largest = 0.0  # magnitude of any state so far
        self._n = len(model.states)
        self._noise_factors = noise_factors(model)
        self._jump_thresholds = thresholds(model.transition)
        self._is_angle = model.is_angle
        self._measured = model.measured.tolist()
        self._has_shifts = any(getattr(model, key).any() for key in SHIFTS)
        self._random = np.random.default_rng([seed, _MODE_AND_NOISE_DRAWS])
        self._arrivals = Arrivals(model, np.random.default_rng([seed, _ARRIVAL_DRAWS]))
        input_random = np.random.default_rng([seed, _SENSED_INPUT_DRAWS])
        self._input_sensors = [
            InputSensor(model, each, input_random) for each in model.input_sensors
        ]
        self._wandering = self._input_sensors if wanders else []

        spread = square_root(model.initial_covariance) @ self._random.standard_normal(self._n)
        self._k = 0
        self._x = model.initial_state + spread
        self._latest_u = [0.0] * len(model.inputs)
        self._begin_step(thresholds(model.initial_mode))

    def observe(self, u: list[float] | None = None) -> Sample:
        """D acts on `u`, this step's own input, or else on the latest."""
        model = self.model
        x = self._x.tolist()
        self.largest = max(self.largest, *map(abs, x))
        if not self.largest < _OVERFLOW:
            raise InputError(
                f"the plant is unstable, and its state overflows at step {self._k}; simulate "
                "fewer --steps, or close the loop with a controller"
            )

        # y = C x + v + D u + offset
        j = self._mode
        u = self._real(u or self._latest_u)
        y = model.C[j].dot(self._x) + self._v
        if self._has_shifts:
            y += model.D[j].dot(u) + model.output_offset[j]
        if model.angles:
            y = np.where(self._is_angle, wrap(y), y)

        seen = _only(y.tolist(), self._measured[j])
        if model.sensors:
            seen = _only(seen, self._arrived[self._k % _AHEAD])
        return Sample(self._k, model.modes[j], x, seen, self._reported(u))

    def advance(self, u: list[float]) -> None:
        # x = A x + w + B u + offset
        j = self._mode
        self._x = self.model.A[j].dot(self._x) + self._w
        if u:
            self._x += self.model.B[j].dot(self._real(u))
            self._latest_u = u
        if self._has_shifts:
            self._x += self.model.state_offset[j]
        self._k += 1
        self._begin_step(self._jump_thresholds[j])

    def _real(self, u: list[float]) -> list[float]:
        """With the inputs that wander in their places."""
        u = u.copy()
        for sensor in self._wandering:
            for place, value in zip(sensor.places, sensor.values, strict=True):
                u[place] = value
        return u

    def _reported(self, u: list[float]) -> Sequence[float | None]:
        if not self._input_sensors:
            return u
        unsent = {i for sensor in self._input_sensors if not sensor.reports for i in sensor.places}
        return [None if place in unsent else value for place, value in enumerate(u)]

    def _begin_step(self, mode_thresholds: Floats) -> None:
        """Draw the step's mode and noise, and now and then the arrivals of the steps ahead."""
        if self.model.sensors and self._k % _AHEAD == 0:
            self._arrived = self._arrivals.take(_AHEAD).tolist()
        for sensor in self._input_sensors:
            sensor.begin_step(self._arrived[self._k % _AHEAD])
        self._mode = int(mode_thresholds.searchsorted(self._random.random(), side="right"))
        factor = self._noise_factors[self._mode]
        noise = factor.dot(self._random.standard_normal(len(factor)))
        self._w = noise[: self._n]
        self._v = noise[self._n :]


def _only(values: list[float | None], present: list[bool]) -> list[float | None]:
    return [value if kept else None for value, kept in zip(values, present, strict=True)]
