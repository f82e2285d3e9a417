"""The estimator's error where its table cannot tell: with other sensors, or unreported modes."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ...gains_store.model import Model, thresholds
from ...gains_store.recursion import Mapper, Progress
from ...gains_store.riccati import Floats
from ...gains_store.table import Table
from ...node.estimator import Estimator
from ..plant.arrivals import Arrivals
from ..plant.plant import square_root
from .runs import Noises, held_at_zero, step_work

_RUNS = 16  # each with its own offsets between the sensors
_WORK = 4  # for each of --steps
_BLOCK = 2**14  # steps


@dataclass(frozen=True)
class Measured:
    """Mean squares of the error of x_next, after the first quarter of each run."""

    mse: float
    mse_error: float  # its standard error
    kalman_mse: float  # of exact steps on the same data, with every mode known
    mse_by_state: dict[str, float]
    kalman_by_state: dict[str, float]
    held_mse: float | None  # if an unreported mode is taken to be the last, instead of inferred
    modes_right: float | None  # the share of steps whose likeliest mode is the true one
    on_table: float
    steps: int  # of each run


def measure(
    table: Table,
    plant: Model,
    steps: int,
    seed: int,
    progress: Progress,
    mapper: Mapper,
    hidden: float | None = None,
) -> Measured:
    """`hidden` is the share of the modes that are not reported, and are inferred."""
    length = max(
        int(
            min(
                steps,
                _WORK * steps / step_work(plant) / (1 if hidden is None else len(plant.modes)),
            )
        )
        // _RUNS,
        100,
    )
    task, runs = partial(_run, held_at_zero(table), plant, length, hidden), []
    for run in mapper(task, [(seed, 3, i) for i in range(_RUNS)]):
        runs.append(run)
        progress("Playing the plant", len(runs) / _RUNS)
    n, means = len(plant.states), np.mean(runs, axis=0).tolist()
    totals, on_table = np.array(runs)[:, :n].sum(axis=1), means[3 * n]

    def by_state(part: int) -> dict[str, float]:
        return dict(zip(plant.states, means[part * n : (part + 1) * n], strict=True))

    return Measured(
        mse=float(totals.mean()),
        mse_error=float(totals.std(ddof=1) / np.sqrt(_RUNS)),
        kalman_mse=sum(by_state(1).values()),
        mse_by_state=by_state(0),
        kalman_by_state=by_state(1),
        held_mse=None if hidden is None else sum(by_state(2).values()),
        modes_right=None if hidden is None else means[3 * n + 1],
        on_table=on_table,
        steps=length,
    )


def _run(
    table: Table, plant: Model, length: int, hidden: float | None, seed: tuple[int, ...]
) -> Floats:
    """Each state's MSE, for ours, the Kalman filter and the holding one; then the two shares."""
    random, n = np.random.default_rng(seed), len(plant.states)
    noises, arrivals = Noises(plant, random), Arrivals(plant, random)
    infers = hidden is not None
    estimators = [
        Estimator(table, infer_mode=infers),
        Estimator(table.model),
        *[Estimator(table)] * infers,
    ]
    error = square_root(plant.initial_covariance) @ random.standard_normal(n)
    for estimator in estimators:
        estimator.reset(error + table.model.initial_state - plant.initial_state)
    jumps = thresholds(plant.transition)
    mode = int(random.choice(len(plant.A), p=plant.initial_mode))
    sums = np.zeros(3 * n + 2)
    for start in range(0, length, _BLOCK):
        js = np.zeros(min(_BLOCK, length - start), np.int32)
        for k, draw in enumerate(random.random(len(js)).tolist() if len(jumps) > 1 else ()):
            js[k], mode = mode, int(jumps[mode].searchsorted(draw, "right"))
        noise = noises.along(js)
        noise.v[~(plant.measured[js] & (arrivals.take(len(js)) if plant.sensors else True))] = (
            np.nan
        )
        told = noise
        if hidden is not None:
            told = noise._replace(
                modes=np.where(random.random(len(js)) < hidden, None, noise.modes)
            )
        kept = slice(max(length // 4 - start, 0), None)
        found = [each.run(e) for each, e in zip((told, noise, told), estimators, strict=False)]
        for i, out in enumerate(found):
            sums[i * n : (i + 1) * n] += ((out.x_next - noise.w)[kept] ** 2).sum(axis=0)
        sums[3 * n :] += (
            (found[0].entries[kept] >= 0).sum(),
            (found[0].mode_numbers == js)[kept].sum(),
        )
    return sums / (length - length // 4)
