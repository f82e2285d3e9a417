"""The loop in simulation, for a plant on which no figure is exact."""

import numpy as np

from ...gains_store.model import Model
from ...gains_store.riccati import Floats
from ...gains_store.table import Table
from ...node.estimator.runner import Runner
from ..checks.runs import Noises, blocks_of_modes, held_at_zero
from ..plant.arrivals import Arrivals
from .gains import closed
from .moments import Squares

RUNS = 16  # each with its own offsets between the sensors
STEPS = 20_000  # of each, of which the first quarter is not counted


def played(table: Table, plant: Model, F: Floats) -> list[Squares]:
    """The means of each run, with the default estimator."""
    return [_run(table, plant, F, np.random.default_rng(seed)) for seed in range(RUNS)]


@np.errstate(all="ignore")
def _run(table: Table, plant: Model, F: Floats, random: np.random.Generator) -> Squares:
    """The estimator's error does not depend on the inputs, so it is played first."""
    runner = Runner(held_at_zero(table))
    noises = Noises(plant, random)
    arrivals = Arrivals(plant, random) if plant.output_sensors else None
    G = list(closed(plant, F).G)
    x = np.zeros(len(plant.states))
    states = []
    inputs = []
    for _, modes in blocks_of_modes(plant, STEPS, random):
        noise = noises.along(modes)
        measured = plant.measured[modes]
        noise.v[~(measured & arrivals.take(len(modes)) if arrivals else measured)] = np.nan
        errors = noise.run(runner).x[..., None]
        pushes = noise.w + plant.state_offset[modes] - ((plant.B @ F)[modes] @ errors)[..., 0]
        path = np.empty_like(pushes)
        for k, mode in enumerate(modes.tolist()):
            path[k] = x
            x = G[mode].dot(x) + pushes[k]
        states.append(path)
        inputs.append((F[modes] @ (path[..., None] + errors))[..., 0])
    counted = slice(STEPS // 4, None)
    return Squares(*(np.mean(np.vstack(rows)[counted] ** 2, axis=0) for rows in (states, inputs)))
