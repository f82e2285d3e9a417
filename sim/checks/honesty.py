"""Putting the default estimator's `sd` on trial, through every jump that the model allows.

A *tour* makes every jump at least once, and is one try of the cells that it meets.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...gains_store.model import Model
from ...gains_store.recursion import Mapper, Progress
from ...gains_store.recursion.structure import learnt
from ...gains_store.riccati import Bools, Floats, Indices
from ...gains_store.table import Table
from ...node.estimator.design import prepare
from ...node.estimator.design.bounds import STAY
from ...node.estimator.runner import Prior, Runner
from ..plant.noise import square_root
from .cells import CellMeans, Honesty, cell_means, cells_of, judge, squared_ratios
from .expectations import steady_part
from .runs import HONESTY_CHECK, Noises, Seed, held_at_zero, model_of, step_work
from .walks import walks

_WORK = 8  # for each of --steps
_TASKS = 16  # fixed, so that the result does not depend on the number of workers
_FEWEST_TOURS = 2  # in a task: one from the prior, and one that begins settled
_MOST_TOURS = 16
_STAY_LIMITS = (20, 4000)  # of the longest stay, in steps
# Some stays are made longer than they were drawn, as the table has seldom been fitted to those.
_STRETCHED_SHARE = 0.2
_STRETCH = 3
_DROWNED = 1e9  # the growth of an sd at which rounding drowns the noise


class _Plan(NamedTuple):
    """What each task is to run."""

    tours: int
    longest_stay: int
    settled: Floats | None  # (N, n, n) each mode's long-run covariance, if there is one


class _Toured(NamedTuple):
    """What a task found."""

    tours: list[CellMeans]
    on_table: float  # the share of all its steps


class _Walked(NamedTuple):
    """The steps of one walk. The first two fields end where the errors stop being usable."""

    cells: Indices
    squares: Floats  # (steps, n) of error / sd
    on_table: Bools


def check_honesty(
    source: Table | Model,
    plant: Model,
    steps: int,
    seed: int,
    progress: Progress,
    mapper: Mapper,
) -> Honesty:
    model = model_of(source)
    task = partial(_task, held_at_zero(source), plant, _plan(source, plant, steps))
    seeds = [Seed(seed, HONESTY_CHECK, number) for number in range(_TASKS)]

    tried: list[CellMeans] = []
    on_table = 0.0
    for done, toured in enumerate(mapper(task, seeds), 1):
        tried += toured.tours
        on_table += toured.on_table / _TASKS
        progress("Trying the estimator through every jump", done / _TASKS)
    return judge(model, tried, STAY, on_table)


def _plan(source: Table | Model, plant: Model, steps: int) -> _Plan:
    """Share out the steps. Tours are fewer where even short stays make them long."""
    model = model_of(source)
    jumps = np.count_nonzero(plant.transition * (1 - np.eye(len(model.modes))))
    stays = jumps + 1
    steps = int(min(steps, _WORK * steps / step_work(model)))
    longest_stay = int(np.clip(steps / (_TASKS * _MOST_TOURS * stays), *_STAY_LIMITS))
    tours = int(np.clip(steps / (_TASKS * longest_stay * stays), _FEWEST_TOURS, _MOST_TOURS))

    settled = None
    if isinstance(source, Table) and not (source.finite or learnt(model).constants):
        machine, _ = steady_part(source)
        settled = np.einsum("sj,sjab->jab", machine.p / machine.p.sum(axis=0), machine.Z)
    return _Plan(tours, longest_stay, settled)


def _task(source: Table | Model, plant: Model, plan: _Plan, seed: Seed) -> _Toured:
    random = np.random.default_rng(seed)
    walker = _Walker(source, plant, plan.longest_stay, random)
    tours = []
    on_table = []
    for tour in range(plan.tours):
        # Every other tour begins settled, since a slow filter would not reach its table in time.
        settled = plan.settled if tour % 2 else None
        walked = [walker.walk(modes, settled) for modes in walks(plant, random)]
        on_table += [walk.on_table for walk in walked]

        step_cells = np.concatenate([walk.cells for walk in walked])
        step_squares = np.concatenate([walk.squares for walk in walked])
        tours.append(cell_means(step_cells, step_squares))
    return _Toured(tours, float(np.concatenate(on_table).mean()))


class _Walker:
    """Runs the default estimator along walks, and sets each step's error against its `sd`."""

    def __init__(
        self, source: Table | Model, plant: Model, longest_stay: int, random: np.random.Generator
    ) -> None:
        self._plant = plant
        self._longest_stay = longest_stay
        self._random = random
        self._noises = Noises(plant, random)
        self._runner = Runner(source)
        self._prior_bias = model_of(source).initial_state - plant.initial_state
        self._usual_sd = np.sqrt(prepare(model_of(source)).usual)

    def walk(self, modes: Indices, settled: Floats | None) -> _Walked:
        """Stay in each of the modes in turn. With no settled covariances, begin from the prior."""
        lengths = self._stay_lengths(modes)
        self._reset(None if settled is None else settled[modes[0]])
        estimates = self._noises.along(np.repeat(modes, lengths)).run(self._runner)
        usable = _usable_steps(estimates.sd, estimates.flags)
        on_table = estimates.entries >= 0
        return _Walked(
            cells=cells_of(self._plant, modes, lengths)[:usable],
            squares=squared_ratios(estimates.x[:usable], estimates.sd[:usable], self._usual_sd),
            on_table=on_table,
        )

    def _stay_lengths(self, modes: Indices) -> NDArray[np.int64]:
        stay_chances = self._plant.transition.diagonal()[modes]
        # The floor gives a length even to a mode that is never left.
        lengths = self._random.geometric(np.maximum(1 - stay_chances, 1e-9))
        stretched = (self._random.random(len(modes)) < _STRETCHED_SHARE) & (stay_chances > 0)
        lengths[stretched] *= _STRETCH
        return np.minimum(lengths, self._longest_stay)

    def _reset(self, P: Floats | None) -> None:
        """Give the estimator an error drawn from the covariance P, or else from the prior."""
        normal = self._random.standard_normal(len(self._plant.states))
        if P is None:
            root = square_root(self._plant.initial_covariance)
            self._runner.start(Prior(self._prior_bias + root @ normal))
        else:
            root = square_root(P)
            self._runner.start(Prior(root @ normal, root @ root.T))


def _usable_steps(sd: Floats, flags: list[tuple[str, ...]]) -> int:
    """The steps before an error grows so large that rounding drowns the noise, or is given up."""
    least_so_far = np.minimum.accumulate(np.where(sd > 0, sd, np.inf))
    lost = np.array((sd > _DROWNED * least_so_far).any(axis=1))
    if any("diffuse" in words for words in set(flags)):
        lost |= np.array(["diffuse" in words for words in flags])
    return int(lost.argmax()) if lost.any() else len(sd)
