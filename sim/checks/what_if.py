"""The estimator's error where its table cannot tell: with other sensors, or unreported modes."""

from dataclasses import dataclass
from functools import partial, reduce
from operator import add
from typing import NamedTuple

import numpy as np

from ...gains_store.model import Model
from ...gains_store.recursion import Mapper, Progress
from ...gains_store.riccati import Floats
from ...gains_store.table import Table
from ...node.estimator.estimates import Estimates
from ...node.estimator.modes import imply_modes
from ...node.estimator.rows import ANY_MODE
from ...node.estimator.runner import Prior, Runner
from ..plant.arrivals import Arrivals
from ..plant.noise import square_root
from .runs import (
    WHAT_IF_CHECK,
    Noise,
    Noises,
    Seed,
    blocks_of_modes,
    held_at_zero,
    model_of,
    step_work,
)

_RUNS = 16  # each with its own offsets between the sensors
_WORK = 4  # for each of --steps
_SHORTEST_RUN = 100  # steps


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


class RunMeans(NamedTuple):
    """Means over the steps of one run. The arrays are each state's MSE, for one estimator."""

    mse: Floats
    kalman_mse: Floats
    held_mse: Floats  # 0 where no mode is hidden
    on_table: float
    modes_right: float


def measure(
    source: Table | Model,
    plant: Model,
    steps: int,
    seed: int,
    progress: Progress,
    mapper: Mapper,
    hidden: float | None = None,
) -> Measured:
    """`hidden` is the share of the modes that are not reported, and are inferred."""
    # Inference takes an exact step for each mode.
    filters = 1 if hidden is None else len(plant.modes)
    affordable = _WORK * steps / step_work(plant) / filters
    length = max(int(min(steps, affordable)) // _RUNS, _SHORTEST_RUN)

    task = partial(_run, held_at_zero(source), plant, length, hidden)
    runs = []
    for run in mapper(task, [Seed(seed, WHAT_IF_CHECK, number) for number in range(_RUNS)]):
        runs.append(run)
        progress("Playing the plant", len(runs) / _RUNS)
    return summary(plant, runs, length, hides_modes=hidden is not None)


def summary(plant: Model, runs: list[RunMeans], length: int, hides_modes: bool) -> Measured:
    """Of runs of this length."""

    def by_state(values: Floats) -> dict[str, float]:
        return dict(zip(plant.states, values.tolist(), strict=True))

    means = _mean_of(runs)
    totals = np.array([run.mse for run in runs]).sum(axis=1)
    return Measured(
        mse=float(totals.mean()),
        mse_error=float(totals.std(ddof=1) / np.sqrt(len(runs))),
        kalman_mse=sum(means.kalman_mse.tolist()),
        mse_by_state=by_state(means.mse),
        kalman_by_state=by_state(means.kalman_mse),
        held_mse=sum(means.held_mse.tolist()) if hides_modes else None,
        modes_right=means.modes_right if hides_modes else None,
        on_table=means.on_table,
        steps=length,
    )


def _mean_of(runs: list[RunMeans]) -> RunMeans:
    """Field by field, with the runs added in their order."""
    fields = zip(*runs, strict=True)
    return RunMeans._make(reduce(add, values) / len(runs) for values in fields)


def _run(
    source: Table | Model, plant: Model, length: int, hidden: float | None, seed: Seed
) -> RunMeans:
    random = np.random.default_rng(seed)
    noises = Noises(plant, random)
    arrivals = Arrivals(plant, random)
    model = model_of(source)
    n = len(plant.states)

    tested = Runner(source, infer_mode=hidden is not None)
    kalman = Runner(model)
    holding = None if hidden is None else Runner(source)
    error = square_root(plant.initial_covariance) @ random.standard_normal(n)
    for runner in (tested, kalman, holding):
        if runner is not None:
            runner.start(Prior(error + model.initial_state - plant.initial_state))

    warm_up = length // 4
    squares = np.zeros(n)
    kalman_squares = np.zeros(n)
    held_squares = np.zeros(n)
    on_table = 0
    modes_right = 0
    for start, modes in blocks_of_modes(plant, length, random):
        noise = noises.along(modes)
        measured = plant.measured[modes]
        if plant.sensors:
            measured = measured & arrivals.take(len(modes))
        noise.v[~measured] = np.nan
        reported = noise
        if hidden is not None:
            unreported = random.random(len(modes)) < hidden
            reported = noise._replace(modes=np.where(unreported, ANY_MODE, noise.modes))

        counted = slice(max(warm_up - start, 0), None)
        estimates = reported.run(tested)
        squares += _summed_squares(estimates, noise, counted)
        kalman_squares += _summed_squares(noise.run(kalman), noise, counted)
        if holding is not None:
            held = reported._replace(modes=reported.modes.copy())
            imply_modes(model, held.modes, held.v, holding.last_mode)
            held_squares += _summed_squares(held.run(holding), noise, counted)
        on_table += int((estimates.entries[counted] >= 0).sum())
        modes_right += int((estimates.mode_numbers == modes)[counted].sum())

    steps = length - warm_up
    return RunMeans(
        mse=squares / steps,
        kalman_mse=kalman_squares / steps,
        held_mse=held_squares / steps,
        on_table=on_table / steps,
        modes_right=modes_right / steps,
    )


def _summed_squares(estimates: Estimates, noise: Noise, steps: slice) -> Floats:
    """Of the error of x_next over these steps, for each state."""
    errors = (estimates.x_next - noise.w)[steps]
    sums: Floats = (errors**2).sum(axis=0)
    return sums
