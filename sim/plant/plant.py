"""The simulated system. It knows nothing of sockets, files or clocks."""

from typing import NamedTuple

import numpy as np

from ...gains_store.errors import InputError
from ...gains_store.model import SHIFTS, Model, thresholds, wrap
from ...gains_store.riccati import Floats, variances
from .arrivals import Arrivals

_OVERFLOW = 1e90
_AHEAD = 1024  # steps whose arrivals are drawn at a time


class Sample(NamedTuple):
    k: int
    mode: str
    x: list[float]
    y: list[float | None]  # None for the outputs that the mode does not measure, or no sensor sent


def square_root(covariance: Floats) -> Floats:
    """F with F F' = covariance, which may be singular or a batch, in any mix of units."""
    sd = np.sqrt(variances(covariance))
    unit = np.where(sd > 0, sd, 1)
    values, vectors = np.linalg.eigh(covariance / (unit[..., :, None] * unit[..., None, :]))
    root: Floats = (vectors * np.sqrt(np.maximum(values, 0))[..., None, :]) @ vectors.mT
    return sd[..., :, None] * root


def noise_factors(model: Model) -> Floats:
    """For each mode, F such that F z is distributed as [w, v] when z is standard normal."""
    return square_root(np.block([[model.Q, model.S], [model.S.mT, model.R]]))


class Plant:
    """Call `observe` and `advance` in turn. The same seed gives the same modes and noises."""

    def __init__(self, model: Model, seed: int) -> None:
        self.model = model
        self._random = np.random.default_rng([seed, 0])
        self._factors, self._jumps = noise_factors(model), thresholds(model.transition)
        self._angles = model.is_angle
        self._measured = model.measured.tolist()
        self._arrivals = Arrivals(model, np.random.default_rng([seed, 2]))
        self._n = len(model.states)
        self._u = [0.0] * len(model.inputs)
        self._shifted = any(getattr(model, key).any() for key in SHIFTS)
        self.largest = 0.0  # magnitude of any state so far
        spread = square_root(model.initial_covariance) @ self._random.standard_normal(self._n)
        self._k, self._x = 0, model.initial_state + spread
        self._draw(thresholds(model.initial_mode))

    def observe(self, u: list[float] | None = None) -> Sample:
        """D acts on `u`, this step's own input, or else on the latest."""
        j, x = self._j, self._x.tolist()
        self.largest = max(self.largest, *map(abs, x))
        if not self.largest < _OVERFLOW:
            raise InputError(
                f"the plant is unstable, and its state overflows at step {self._k}; simulate "
                "fewer --steps, or close the loop with a controller"
            )
        y = self.model.C[j].dot(self._x) + self._noise[self._n :]
        if self._shifted:
            y += self.model.D[j].dot(u or self._u) + self.model.output_offset[j]
        if self.model.angles:
            y = np.where(self._angles, wrap(y), y)
        seen = [v if on else None for v, on in zip(y.tolist(), self._measured[j], strict=True)]
        if self.model.sensors:
            arrived = self._arrived[self._k % _AHEAD]
            seen = [v if on else None for v, on in zip(seen, arrived, strict=True)]
        return Sample(self._k, self.model.modes[j], x, seen)

    def advance(self, u: list[float]) -> None:
        j = self._j
        self._x = self.model.A[j].dot(self._x) + self._noise[: self._n]
        if u:
            self._x += self.model.B[j].dot(u)
            self._u = u
        if self._shifted:
            self._x += self.model.state_offset[j]
        self._k += 1
        self._draw(self._jumps[j])

    def _draw(self, limits: Floats) -> None:
        if self.model.sensors and not self._k % _AHEAD:
            self._arrived = self._arrivals.take(_AHEAD).tolist()
        self._j = int(limits.searchsorted(self._random.random(), side="right"))
        factor = self._factors[self._j]
        self._noise = factor.dot(self._random.standard_normal(len(factor)))
