"""Putting the default estimator's `sd` on trial, through every jump that the model allows.

A mean over a whole run would hide a few bad steps after a rare jump. So errors are compared with
`sd` apart for each state, each jump, and each span of time since it: 1 step, 2 to 4, 5 to 16, ...
The steps that share a jump and a span are a *cell*. A *tour* makes every jump at least once.
"""

from dataclasses import dataclass
from functools import partial
from math import prod
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtri

from ...gains_store.model import Model
from ...gains_store.recursion import Mapper, Progress
from ...gains_store.recursion.structure import learnt
from ...gains_store.riccati import Bools, Floats, Indices
from ...gains_store.table import Table
from ...node.estimator.design import prepare
from ...node.estimator.design.bounds import STAY
from ...node.estimator.runner import Prior, Runner
from ..plant.noise import square_root
from .expectations import steady_part
from .runs import HONESTY_CHECK, Noises, Seed, held_at_zero, model_of, step_work
from .walks import walks

_FALSE_ALARM = 1e-4  # the chance that noise alone fails an estimator which is at its bound
_WORK = 8  # for each of --steps
_TASKS = 16  # fixed, so that the result does not depend on the number of workers
_FEWEST_TOURS = 2  # in a task: one from the prior, and one that begins settled
_MOST_TOURS = 16
_STAY_LIMITS = (20, 4000)  # of the longest stay, in steps
_SPAN_ENDS = 4 ** np.arange(8)  # the last step of each span; they cover the longest stay
# Some stays are made longer than they were drawn, as the table has seldom been fitted to those.
_STRETCHED_SHARE = 0.2
_STRETCH = 3
_DROWNED = 1e9  # the growth of an sd at which rounding drowns the noise
_ROUNDING = 1e-9  # the share of a step's scale below which an error is mere rounding


@dataclass(frozen=True)
class Worst:
    """Where the real RMS error was furthest from the published `sd`, on one side."""

    ratio: float  # the larger over the smaller
    limit: float  # the estimator's own bound, widened for the sampling noise
    state: str
    mode: str
    after: str | None  # the mode before, or None at the start of a run
    steps: tuple[int, int]  # into the stay, from 1


@dataclass(frozen=True)
class Honesty:
    """Whether the published `sd` stayed within its bound of the real error, on both sides."""

    honest: bool
    overconfident: Worst
    cautious: Worst
    jumps: int  # the different ones that were made
    on_table: float  # the share of the steps on these paths, which are not typical ones


class _Plan(NamedTuple):
    """What each task is to run."""

    tours: int
    longest_stay: int
    settled: Floats | None  # (N, n, n) each mode's long-run covariance, if there is one


class _CellMeans(NamedTuple):
    """What a task found. There is a row for each cell that each of its tours met."""

    cells: Indices
    squares: Floats  # (rows, n) the mean of (error / sd)^2
    on_table: float  # the share of all its steps


class _Walked(NamedTuple):
    """The steps of one walk. The first two fields end where the errors stop being usable."""

    cells: Indices
    squares: Floats  # (steps, n) of error / sd
    on_table: Bools


def _cell_grid(model: Model) -> tuple[int, int, int]:
    """Cells are numbered by (mode before, mode, span). The mode before a run's start is N."""
    N = len(model.modes)
    return N + 1, N, len(_SPAN_ENDS)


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

    cell_count = prod(_cell_grid(model))
    sums = np.zeros((cell_count, len(model.states)))
    tours = np.zeros(cell_count)
    on_table = 0.0
    for done, means in enumerate(mapper(task, seeds), 1):
        np.add.at(sums, means.cells, means.squares)
        np.add.at(tours, means.cells, 1)
        on_table += means.on_table / _TASKS
        progress("Trying the estimator through every jump", done / _TASKS)
    return _judge(model, sums, tours, on_table)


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


def _judge(model: Model, sums: Floats, tours: Floats, on_table: float) -> Honesty:
    """For each cell, `tours` met it, and `sums` adds up their means of (error / sd)^2."""
    cells = np.flatnonzero(tours)
    tries = tours[cells, None]
    squares = sums[cells] / tries

    # A tour's mean is at most as spread as one chi-square variable, however alike its steps are.
    # The chance of a false alarm is shared out over both sides of every cell and state.
    chance = _FALSE_ALARM / 2 / squares.size
    high_limits = STAY * chdtri(tries, chance) / tries
    low_limits = STAY * tries / chdtri(tries, 1 - chance)
    overconfident = _worst(model, cells, squares, high_limits)
    cautious = _worst(model, cells, 1 / np.maximum(squares, 1e-300), low_limits)

    N = len(model.modes)
    before, after, _ = np.unravel_index(cells, _cell_grid(model))
    jumps = np.unique((before * N + after)[before < N])
    return Honesty(
        honest=overconfident.ratio <= overconfident.limit and cautious.ratio <= cautious.limit,
        overconfident=overconfident,
        cautious=cautious,
        jumps=len(jumps),
        on_table=on_table,
    )


def _worst(model: Model, cells: NDArray[np.intp], ratios: Floats, limits: Floats) -> Worst:
    """`ratios` (cells, n) and `limits` (cells, 1) are of variances."""
    row, state = np.unravel_index((ratios / limits).argmax(), ratios.shape)
    before, mode, span = np.unravel_index(cells[row], _cell_grid(model))
    first_step = _SPAN_ENDS[span - 1] + 1 if span else 1
    return Worst(
        ratio=float(np.sqrt(ratios[row, state])),
        limit=float(np.sqrt(limits[row, 0])),
        state=model.states[state],
        mode=model.modes[mode],
        after=model.modes[before] if before < len(model.modes) else None,
        steps=(int(first_step), int(_SPAN_ENDS[span])),
    )


def _task(source: Table | Model, plant: Model, plan: _Plan, seed: Seed) -> _CellMeans:
    random = np.random.default_rng(seed)
    walker = _Walker(source, plant, plan.longest_stay, random)
    cells = []
    means = []
    on_table = []
    for tour in range(plan.tours):
        # Every other tour begins settled, since a slow filter would not reach its table in time.
        settled = plan.settled if tour % 2 else None
        walked = [walker.walk(modes, settled) for modes in walks(plant, random)]
        on_table += [walk.on_table for walk in walked]

        step_cells = np.concatenate([walk.cells for walk in walked])
        step_squares = np.concatenate([walk.squares for walk in walked])
        met, rows, counts = np.unique(step_cells, return_inverse=True, return_counts=True)
        sums = [np.bincount(rows, of_one_state) for of_one_state in step_squares.T]
        cells.append(met)
        means.append(np.transpose(sums) / counts[:, None])
    share_on_table = float(np.concatenate(on_table).mean())
    return _CellMeans(np.concatenate(cells), np.concatenate(means), share_on_table)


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
            cells=self._cells(modes, lengths)[:usable],
            squares=_squares(estimates.x[:usable], estimates.sd[:usable], self._usual_sd),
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

    def _cells(self, modes: Indices, lengths: NDArray[np.int64]) -> Indices:
        """The cell of each step."""
        modes_before = np.append(len(self._plant.modes), modes[:-1])
        stay_starts = lengths.cumsum() - lengths
        ages = np.arange(lengths.sum()) - np.repeat(stay_starts, lengths)
        spans = np.searchsorted(_SPAN_ENDS, ages, "right")
        places = (np.repeat(modes_before, lengths), np.repeat(modes, lengths), spans)
        return np.ravel_multi_index(places, _cell_grid(self._plant)).astype(np.int32)


def _usable_steps(sd: Floats, flags: list[tuple[str, ...]]) -> int:
    """The steps before an error grows so large that rounding drowns the noise, or is given up."""
    least_so_far = np.minimum.accumulate(np.where(sd > 0, sd, np.inf))
    lost = np.array((sd > _DROWNED * least_so_far).any(axis=1))
    if any("diffuse" in words for words in set(flags)):
        lost |= np.array(["diffuse" in words for words in flags])
    return int(lost.argmax()) if lost.any() else len(sd)


def _squares(errors: Floats, sd: Floats, usual_sd: Floats) -> Floats:
    """(error / sd)^2. A state that is known exactly counts as honest if its error is rounding.

    The extreme constants only keep the division and the square finite.
    """
    sizes = np.abs(errors)
    step_scale = (sizes + sd).max(axis=1, keepdims=True)
    crumb = _ROUNDING * np.minimum(step_scale, usual_sd) + 1e-100
    claimed_exact = sd <= 1e-3 * crumb
    ratios = np.minimum(sizes / np.maximum(sd, 1e-150), 1e50)
    return np.where(claimed_exact & (sizes <= crumb), 1.0, ratios**2)
