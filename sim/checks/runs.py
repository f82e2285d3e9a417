"""Running the real estimator on simulated noise, to see its errors.

An unstable plant would overflow, so the true state is held at 0: each step's process noise is
cancelled by an input, which the estimator is told of. By linearity its error is what it would be.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ...gains_store.model import SHIFTS, Model, thresholds
from ...gains_store.riccati import Floats, Indices
from ...gains_store.table import Table
from ...node.estimator.backend import KERNEL
from ...node.estimator.estimates import Estimates
from ...node.estimator.rows import Rows
from ...node.estimator.runner import Runner
from ..plant.noise import noise_factors

_BLOCK = 2**14  # steps that are held at a time

Source = TypeVar("Source", bound=Table | Model)


class Noise(NamedTuple):
    """The noise along one path of modes. Each field has a row for each step."""

    modes: Indices
    w: Floats  # of the process
    v: Floats  # of the measurement

    def part(self, start: int, end: int) -> "Noise":
        return Noise._make(field[start:end] for field in self)

    def run(self, runner: Runner) -> Estimates:
        """The result's x is its own error, and x_next less `w` is that of x_next."""
        modes = np.ascontiguousarray(self.modes, np.int32)
        return runner.run(Rows(modes, np.ascontiguousarray(self.v), us=-self.w))


class Noises:
    """Draws a plant's noise along paths of modes, which are given by their numbers."""

    def __init__(self, plant: Model, random: np.random.Generator) -> None:
        self._factors = noise_factors(plant)
        self._random = random
        self._states = len(plant.states)
        self._width = len(plant.states) + len(plant.outputs)

    def along(self, modes: Indices) -> Noise:
        joint = self._random.standard_normal((len(modes), self._width))
        for mode in np.unique(modes):
            steps = np.flatnonzero(modes == mode)
            joint[steps] = joint[steps] @ self._factors[mode].T
        return self._split(modes, joint)

    def none(self, modes: Indices) -> Noise:
        """Zeros, which take no random draws."""
        return self._split(modes, np.zeros((len(modes), self._width)))

    def _split(self, modes: Indices, joint: Floats) -> Noise:
        """Each row of `joint` is [w, v]."""
        w = joint[:, : self._states]
        v = joint[:, self._states :]
        return Noise(modes, w, v)


class Seed(NamedTuple):
    """What seeds one task. No two tasks of a verification have the same draws."""

    given: int  # by the user
    check: int  # one of the numbers below
    task: int


STEADY_CHECK = 0
TRIE_CHECK = 1
HONESTY_CHECK = 2
WHAT_IF_CHECK = 3
LIVE_CHECK = 4
TRIAL_CHECK = 5


def blocks_of_modes(
    plant: Model, length: int, random: np.random.Generator
) -> Iterator[tuple[int, Indices]]:
    """One path of the chain, as the first step and the modes of each block."""
    jump_thresholds = thresholds(plant.transition)
    mode = int(random.choice(len(plant.modes), p=plant.initial_mode))
    for start in range(0, length, _BLOCK):
        modes = np.zeros(min(_BLOCK, length - start), np.int32)
        if len(plant.modes) > 1:
            for k, draw in enumerate(random.random(len(modes)).tolist()):
                modes[k] = mode
                mode = int(jump_thresholds[mode].searchsorted(draw, "right"))
        yield start, modes


def model_of(source: Table | Model) -> Model:
    return source.model if isinstance(source, Table) else source


def held_at_zero(source: Source) -> Source:
    """The same filter, for a model with one input for each state, no offsets and no gates.

    It has no angles either, since its state is an error, which is not to be wrapped.
    """
    if isinstance(source, Table):
        return replace(source, model=held_at_zero(source.model))
    B = np.broadcast_to(np.eye(len(source.states)), source.A.shape)
    plain = [replace(each, gate=None, inputs=(), silent_sd=None) for each in source.output_sensors]
    no_shifts: dict[str, Any] = dict.fromkeys(SHIFTS, np.zeros(0))
    driven = replace(source, B=B, inputs=source.states, sensors=tuple(plain), **no_shifts)
    return replace(driven, angles=(), angle_states=())


def step_work(model: Model) -> float:
    """The cost of one simulated exact step, in the unit of recursion/work.py.

    That is about a microsecond. The lengths of runs come from this rough model, and never from a
    clock, so that a check gives the same result every time.
    """
    n = len(model.states)
    m = len(model.outputs)
    if KERNEL != "c":
        return 150 + 60 * n + 40 * m
    return 0.4 + 0.04 * (n + m) + 0.007 * n * (n + m) + 0.0007 * n * n * (n + m)
