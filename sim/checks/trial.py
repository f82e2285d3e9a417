"""Putting an extended filter on trial, by playing its plant in full.

The other checks hold the true state at 0, which only a linear model allows. Here each run starts
from a draw of the prior, follows the plant's manoeuvre, and makes the jumps that chance brings.
"""

from dataclasses import dataclass
from functools import partial
from math import ceil, pi, sqrt
from typing import NamedTuple

import numpy as np

from ...gains_store.model import Model
from ...gains_store.recursion import Mapper, Progress
from ...gains_store.riccati import Floats, Indices
from ...gains_store.table import Table
from ...node.estimator.design import prepare
from ...node.estimator.estimates import Estimates
from ...node.estimator.flags import Flag
from ...node.estimator.modes import imply_modes
from ...node.estimator.rows import ANY_MODE
from ...node.estimator.runner import Runner
from .cells import LONGEST_STAY, CellMeans, Honesty, cell_means, cells_of, judge, squared_ratios
from .flights import Flight, fly
from .notes import about_trial
from .runs import TRIAL_CHECK, Seed, model_of, step_work
from .what_if import Measured, RunMeans, summary

ASTRAY = 6  # published sd from the truth, at which a run has lost it
_BOUND = 1.25  # on the real error over the sd, and on its inverse
_RUNS_OF_A_TASK = 64
_FEWEST_TASKS = 4  # fixed, so that the result does not depend on the number of workers
_WORK = 32  # for each of --steps
_PARTS = 4  # for each step that is planned. A stiffer plant gets shorter runs.
_UNKNOWN_ANGLE_SD = pi / sqrt(3)  # No error on the circle is larger, in the mean.


@dataclass(frozen=True)
class Trial:
    """What all the runs showed. The dictionaries are by state."""

    runs: int
    steps: int  # of the shortest
    rms: dict[str, float]  # of the error of x, after the first quarter of each run
    sd: dict[str, float]  # the RMS of the published one, likewise
    ratio: dict[str, float]  # the RMS of error / sd, over all steps
    astray: int  # runs in whose last quarter a state's RMS of error / sd is over ASTRAY
    unwarned: int  # those of them that were not doubtful for most of that time
    doubtful: float  # the share of all steps


class Tried(NamedTuple):
    """The parts of a Verification."""

    trial: Trial
    sd: Honesty
    inferred: Measured | None
    notes: tuple[str, ...]


class _Run(NamedTuple):
    """What one run showed. The arrays are means of squares, as in Trial."""

    steps: int
    modes: Indices  # the different ones that it met
    cells: CellMeans
    errors: Floats
    sd: Floats
    ratios: Floats
    is_astray: bool
    is_warned: bool
    doubtful: float
    on_table: float
    inferred: RunMeans | None


def try_extended(
    source: Table | Model,
    plant: Model,
    steps: int,
    seed: int,
    hidden: float | None,
    progress: Progress,
    mapper: Mapper,
) -> Tried:
    """`hidden` is the share of the modes that are not reported to a second filter, if any."""
    steps = int(min(steps, _WORK * steps / step_work(plant)))
    tasks = max(ceil(steps / (_RUNS_OF_A_TASK * LONGEST_STAY)), _FEWEST_TASKS)
    length = steps // (tasks * _RUNS_OF_A_TASK)

    runs: list[_Run] = []
    task = partial(_task, source, plant, length, hidden)
    seeds = [Seed(seed, TRIAL_CHECK, number) for number in range(tasks)]
    for done, some in enumerate(mapper(task, seeds), 1):
        runs += some
        progress("Playing the plant", done / tasks)

    trial = _gathered(plant, runs)
    on_table = float(np.mean([run.on_table for run in runs]))
    sd = judge(plant, [run.cells for run in runs], _BOUND**2, on_table, by_spread=True)
    means = [run.inferred for run in runs if run.inferred]
    inferred = summary(plant, means, trial.steps, hides_modes=True) if means else None
    met = np.concatenate([run.modes for run in runs])
    unmet = tuple(name for j, name in enumerate(plant.modes) if j not in met)
    return Tried(trial, sd, inferred, about_trial(plant, unmet, is_cut=trial.steps < length))


def _gathered(plant: Model, runs: list[_Run]) -> Trial:
    def roots(squares: list[Floats]) -> dict[str, float]:
        return dict(zip(plant.states, np.sqrt(np.mean(squares, axis=0)).tolist(), strict=True))

    return Trial(
        runs=len(runs),
        steps=min(run.steps for run in runs),
        rms=roots([run.errors for run in runs]),
        sd=roots([run.sd for run in runs]),
        ratio=roots([run.ratios for run in runs]),
        astray=sum(run.is_astray for run in runs),
        unwarned=sum(run.is_astray and not run.is_warned for run in runs),
        doubtful=float(np.mean([run.doubtful for run in runs])),
    )


def _task(
    source: Table | Model, plant: Model, length: int, hidden: float | None, seed: Seed
) -> list[_Run]:
    random = np.random.default_rng(seed)
    flights = fly(plant, _RUNS_OF_A_TASK, length, _PARTS * length, int(random.integers(2**63)))
    examiner = _Examiner(source, hidden, random)
    return [examiner.score(flight) for flight in flights]


class _Examiner:
    """Runs the default estimator on flights, and sets its errors against its `sd`."""

    def __init__(
        self, source: Table | Model, hidden: float | None, random: np.random.Generator
    ) -> None:
        self._model = model_of(source)
        self._hidden = hidden
        self._random = random
        self._runner = Runner(source)
        self._inferring = None if hidden is None else Runner(source, infer_mode=True)
        self._usual_sd = np.sqrt(prepare(self._model).usual)
        self._largest_sd = np.where(self._model.is_angle_state, _UNKNOWN_ANGLE_SD, np.inf)

    def score(self, flight: Flight) -> _Run:
        estimates = _filtered(self._runner, flight, flight.modes)
        errors = self._model.wrapped(estimates.x - flight.x)
        sd = np.minimum(estimates.sd, self._largest_sd)
        ratios = squared_ratios(errors, sd, self._usual_sd)
        doubtful = estimates.flagged(Flag.DOUBTFUL)

        quarter = len(errors) // 4
        return _Run(
            steps=len(errors),
            modes=np.unique(flight.modes),
            cells=cell_means(self._cells(flight.modes), ratios),
            errors=np.mean(errors[quarter:] ** 2, axis=0),
            sd=np.mean(sd[quarter:] ** 2, axis=0),
            ratios=ratios.mean(axis=0),
            is_astray=bool(ratios[-quarter:].mean(axis=0).max() > ASTRAY**2),
            is_warned=bool(doubtful[-quarter:].mean() > 0.5),
            doubtful=float(doubtful.mean()),
            on_table=float(np.mean(estimates.entries >= 0)),
            inferred=self._with_modes_hidden(flight, estimates),
        )

    def _cells(self, modes: Indices) -> Indices:
        stay_starts = np.flatnonzero(np.diff(modes, prepend=-1))
        lengths = np.diff(stay_starts, append=len(modes))
        return cells_of(self._model, modes[stay_starts], lengths)

    def _with_modes_hidden(self, flight: Flight, knowing: Estimates) -> RunMeans | None:
        if self._inferring is None or self._hidden is None:
            return None
        unreported = self._random.random(len(flight.modes)) < self._hidden
        reported = np.where(unreported, np.int32(ANY_MODE), flight.modes)
        held = reported.copy()
        imply_modes(self._model, held, flight.ys, -1)
        inferring = _filtered(self._inferring, flight, reported)
        counted = slice(len(reported) // 4, None)

        def mse(estimates: Estimates) -> Floats:
            errors = self._model.wrapped(estimates.x_next[:-1] - flight.x[1:])
            squares: Floats = np.mean(errors[counted] ** 2, axis=0)
            return squares

        return RunMeans(
            mse=mse(inferring),
            kalman_mse=mse(knowing),
            held_mse=mse(_filtered(self._runner, flight, held)),
            on_table=float(np.mean(inferring.entries[counted] >= 0)),
            modes_right=float(np.mean((inferring.mode_numbers == flight.modes)[counted])),
        )


def _filtered(runner: Runner, flight: Flight, modes: Indices) -> Estimates:
    runner.start()
    return runner.run(flight.rows(modes))
