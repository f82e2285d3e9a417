"""Running the real estimator on simulated noise, to see its errors.

An unstable plant would overflow, so the true state is held at 0: each step's process noise is
cancelled by an input, which the estimator is told of. By linearity its error is what it would be.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...gains_store.model import SHIFTS, Model
from ...gains_store.riccati import Floats, Indices
from ...gains_store.table import Table
from ...node.estimator import Estimator
from ...node.estimator.backend import KERNEL
from ...node.estimator.estimate import Estimates
from ..plant.plant import noise_factors


class Noise(NamedTuple):
    modes: Any  # each step's, by name
    w: Floats
    v: Floats

    def run(self, estimator: Estimator) -> Estimates:
        """The result's x is its own error, and x_next less `w` is that of x_next."""
        return estimator.run(self.modes, self.v, -self.w)


class Noises:
    """Draws a plant's noise along paths of modes."""

    def __init__(self, plant: Model, random: np.random.Generator) -> None:
        self._names, self._factors = np.array(plant.modes), noise_factors(plant)
        self._random, self._n = random, len(plant.states)

    def along(self, js: Indices) -> Noise:
        noise = self._random.standard_normal((len(js), self._factors.shape[-1]))
        for j in np.unique(js):
            at = np.flatnonzero(js == j)
            noise[at] = noise[at] @ self._factors[j].T
        return Noise(self._names[js], noise[:, : self._n], noise[:, self._n :])

    def none(self, js: Indices) -> Noise:
        zeros = np.zeros((len(js), self._factors.shape[-1]))
        return Noise(self._names[js], zeros[:, : self._n], zeros[:, self._n :])


def held_at_zero(table: Table) -> Table:
    """The same table, for a model with one input for each state, no offsets and no gates."""
    model = table.model
    B = np.broadcast_to(np.eye(len(model.states)), model.A.shape)
    unshifted: dict[str, Any] = dict.fromkeys(SHIFTS, np.zeros(0))
    unshifted["sensors"] = tuple(replace(sensor, gate=None) for sensor in model.sensors)
    return replace(table, model=replace(model, B=B, inputs=model.states, angles=(), **unshifted))


def step_work(model: Model) -> float:
    """Of one simulated exact step, in the unit of recursion/work.py."""
    n, m = len(model.states), len(model.outputs)
    if KERNEL != "c":
        return 150 + 60 * n + 40 * m
    return 0.4 + 0.04 * (n + m) + 0.007 * n * (n + m) + 0.0007 * n * n * (n + m)
