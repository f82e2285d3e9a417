"""The estimator's error with a plant's own sensors, whatever rates and losses its table assumed."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ..gains_store.model import Model, thresholds
from ..gains_store.recursion import Mapper, Progress
from ..gains_store.riccati import Floats
from ..gains_store.table import Table
from ..node.estimator import Estimator
from .arrivals import Arrivals
from .plant import square_root
from .runs import Noises, held_at_zero, step_work

_RUNS = 16  # each with its own offsets between the sensors
_WORK = 4  # for each of --steps
_BLOCK = 2**14  # steps


@dataclass(frozen=True)
class Measured:
    """Mean squares of the error of x_next, after the first quarter of each run."""

    mse: float
    mse_error: float  # its standard error
    kalman_mse: float  # of exact steps on the same data
    mse_by_state: dict[str, float]
    on_table: float
    steps: int  # of each run


def measure(
    table: Table, plant: Model, steps: int, seed: int, progress: Progress, mapper: Mapper
) -> Measured:
    length = max(int(min(steps, _WORK * steps / step_work(plant))) // _RUNS, 100)
    task, runs = partial(_run, held_at_zero(table), plant, length), []
    for run in mapper(task, [(seed, 3, i) for i in range(_RUNS)]):
        runs.append(run)
        progress("Playing the sensors", len(runs) / _RUNS)
    ours, (kalman, on_table) = np.array(runs)[:, :-2], np.mean(runs, axis=0)[-2:].tolist()
    return Measured(
        mse=float(ours.sum(axis=1).mean()),
        mse_error=float(ours.sum(axis=1).std(ddof=1) / np.sqrt(_RUNS)),
        kalman_mse=kalman,
        mse_by_state=dict(zip(plant.states, ours.mean(axis=0).tolist(), strict=True)),
        on_table=on_table,
        steps=length,
    )


def _run(table: Table, plant: Model, length: int, seed: tuple[int, ...]) -> Floats:
    """The MSE of each state, then the Kalman filter's in all, and the share on the table."""
    random, n = np.random.default_rng(seed), len(plant.states)
    noises, arrivals = Noises(plant, random), Arrivals(plant, random)
    estimators = Estimator(table), Estimator(table.model)
    error = square_root(plant.initial_covariance) @ random.standard_normal(n)
    for estimator in estimators:
        estimator.reset(error + table.model.initial_state - plant.initial_state)
    jumps, mode = (
        thresholds(plant.transition),
        int(random.choice(len(plant.A), p=plant.initial_mode)),
    )
    sums = np.zeros(n + 2)
    for start in range(0, length, _BLOCK):
        js = np.zeros(min(_BLOCK, length - start), np.int32)
        for k, draw in enumerate(random.random(len(js)).tolist() if len(jumps) > 1 else ()):
            js[k], mode = mode, int(jumps[mode].searchsorted(draw, "right"))
        noise = noises.along(js)
        noise.v[~arrivals.take(len(js))] = np.nan
        kept = slice(max(length // 4 - start, 0), None)
        ours, best = (noise.run(estimator) for estimator in estimators)
        sums[:n] += ((ours.x_next - noise.w)[kept] ** 2).sum(axis=0)
        sums[n:] += ((best.x_next - noise.w)[kept] ** 2).sum(), (ours.entries[kept] >= 0).sum()
    return sums / (length - length // 4)
