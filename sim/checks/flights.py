"""Whole runs of a plant, many at a time, for a filter whose error depends on where it is."""

from typing import NamedTuple

import numpy as np

from ...gains_store.model import Model
from ...gains_store.riccati import Floats, Indices
from ...node.estimator.rows import Rows
from ..plant.noise import noise_scale
from ..plant.process import INPUT_DRAWS, Process

_SHORTEST = 16  # steps, however few are asked for, and however stiff the motion
_RUNAWAY = 1e11  # times the noise. The rounding of a much larger state would count as an error.


class Flight(NamedTuple):
    """One run. Every sample of an input arrives, and nothing is late."""

    modes: Indices
    x: Floats
    ys: Floats  # NaN where nothing was measured
    us: Floats

    def rows(self, modes: Indices) -> Rows:
        """For a filter that is told these modes."""
        return Rows(modes, self.ys, self.us if self.us.size else None)


def fly(plant: Model, runs: int, steps: int, most_parts: int, seed: int) -> list[Flight]:
    """The runs share their modes and their sensors' beats, and nothing else.

    They end early once the motion has tried `most_parts` in all, or a state has run away.
    """
    process = Process(plant, seed, copies=(runs,))
    random = np.random.default_rng([seed, INPUT_DRAWS])
    modes: list[int] = []
    xs = []
    ys = []
    us = []
    parts = 0
    largest = _RUNAWAY * noise_scale(plant)
    for k in range(max(steps, _SHORTEST)):
        if k >= _SHORTEST and (parts >= most_parts or process.largest > largest):
            break
        u = process.as_read(process.steered(random.standard_normal((runs, len(plant.inputs)))))
        measured = plant.measured[process.mode]
        if plant.sensors:
            measured = measured & process.arrived
        modes.append(process.mode)
        xs.append(process.x)
        ys.append(np.where(measured, process.outputs(u), np.nan))
        us.append(u)
        process.advance(u)
        parts += process.parts

    by_run = (np.array(by_step).swapaxes(0, 1).copy() for by_step in (xs, ys, us))
    return [Flight(np.array(modes, np.int32), *run) for run in zip(*by_run, strict=True)]
