"""Checking a table's predicted errors, by running the estimator on the table alone."""

from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...gains_store.model import Model, thresholds
from ...gains_store.recursion import Mapper, Progress
from ...gains_store.riccati import Floats, Indices, variances
from ...gains_store.table import Table
from ...node.estimator.design import prepare
from ...node.estimator.factors import triangle_places
from ...node.estimator.runner import Prior, Runner
from ..plant.noise import square_root
from .expectations import Expected, information, residue
from .runs import STEADY_CHECK, TRIE_CHECK, Noises, Seed, held_at_zero

SIGMAS = 4.0  # the half-width of a band, in standard errors
QUANTITIES = ("mse", "nees", "nis")
_RESIDUE = 1e-20  # what modes that are left for good add to a mean of 0
_TASKS = 16  # fixed, so that the result does not depend on the number of workers
_RUNS = 16  # of the steady part, in each task; a trie has at least as many
_MOST_TRIE_RUNS = 10_000  # in each task
_RUN_COST = 50  # a shorter run counts as this many steps, for the work of starting it
_BLOCK = 64  # steps; errors come in bursts, so tails are judged on the means of blocks
_RELIABLE_VISITS = 10  # an entry that is expected less often may not be met at all
_ROUNDING = 1e-9  # the share of a prediction that its band allows even where the runs all agree
# A tail that falls as x^-a has no mean if a <= 1, and no third moment if a <= 3.
_HOPELESS_TAIL = 1.02
_HEAVY_TAIL = 3


class Check(NamedTuple):
    """One quantity as the simulation measured it, beside its prediction."""

    predicted: float
    measured: float
    low: float  # the band in which the measured value should lie
    high: float
    heavy_tailed: bool
    runs: Floats  # the mean of each independent run

    @property
    def agrees(self) -> bool:
        return self.low <= self.measured <= self.high


class _Blocks(NamedTuple):
    """Means over blocks of steps. Each field has the shape (independent runs, blocks of a run)."""

    mse: Floats
    nees: Floats
    nis: Floats


class _Starts(NamedTuple):
    """Where runs begin. Each field has a row for each run."""

    machine_states: list[int]
    modes: NDArray[np.int64]
    errors: Floats


class _Tail(NamedTuple):
    """What the largest values of a sample say about those that have not come yet."""

    shortfall: float  # by which the sample's mean may be too low for lack of them
    heavy: bool


def check_part(
    table: Table,
    plant: Model,
    expected: Expected,
    trie: bool,
    steps: int,
    seed: int,
    progress: Progress,
    mapper: Mapper,
) -> dict[str, Check]:
    """Run the trie or the steady part for about `steps` steps, and compare with `expected`."""
    if trie:
        length = len(table.mse) - 1
        runs = int(np.clip(steps / (_TASKS * max(length, _RUN_COST)), _RUNS, _MOST_TRIE_RUNS))
        unseen_mse = 0.0
    else:
        length = _BLOCK * max(1, round(steps / (_TASKS * _RUNS * _BLOCK)))
        runs = _RUNS
        unseen_mse = _mse_of_rare_entries(expected, plant, runs, length)

    task = partial(_task, held_at_zero(table), plant, None if trie else expected, runs, length)
    seeds = [Seed(seed, TRIE_CHECK if trie else STEADY_CHECK, number) for number in range(_TASKS)]
    parts = []
    for part in mapper(task, seeds):
        parts.append(part)
        progress("Simulating", len(parts) / _TASKS)
    blocks = _Blocks(*np.concatenate(parts, axis=1))

    mse = _check(expected.mse, blocks.mse, unseen_mse)
    mse = mse._replace(high=mse.high + float(residue(table.model).sum()))
    # The bursts that a heavy-tailed MSE still lacks are lacking in the other two as well.
    lacking = 0.0
    if mse.heavy_tailed and mse.agrees:
        lacking = max(1 - mse.measured / mse.predicted, 0)
    return {
        "mse": mse,
        "nees": _check(expected.nees, blocks.nees, expected.nees * lacking),
        "nis": _check(expected.nis, blocks.nis, expected.nis * lacking),
    }


def _mse_of_rare_entries(expected: Expected, plant: Model, runs: int, length: int) -> float:
    """The part of the MSE that lies in entries too rare to be visited reliably."""
    stays_per_run = 1 + length * (1 - plant.transition.diagonal())
    visits = expected.p * _TASKS * runs * stays_per_run
    parts = expected.p * variances(expected.Z).sum(axis=-1)
    return float(np.sum(parts[visits < _RELIABLE_VISITS]))


def _check(predicted: float, blocks: Floats, unseen: float) -> Check:
    """`unseen` is a part of the prediction that the runs may have missed."""
    runs = blocks.mean(axis=1)
    margin = SIGMAS * runs.std(ddof=1) / np.sqrt(len(runs)) + _ROUNDING * predicted
    tail = _tail(blocks.ravel())
    low = predicted - margin - tail.shortfall - unseen
    return Check(
        predicted=predicted,
        measured=float(runs.mean()),
        low=float(low) if low > _RESIDUE else 0.0,
        high=float(predicted + margin),
        heavy_tailed=tail.heavy,
        runs=runs,
    )


def _tail(samples: Floats) -> _Tail:
    """How far a sample's mean may fall short because its largest values have not come yet.

    If P(X > x) falls as x^-a, the values beyond the largest of n carry about largest / (n (a - 1))
    of the mean, and the standard error knows nothing of them. Hill's estimator gives a from the k
    largest values, and it is lowered by two of its standard errors, a / sqrt(k).
    """
    n = len(samples)
    k = int(np.sqrt(n))
    ordered = np.sort(samples)
    threshold = ordered[-k - 1]
    top = ordered[-k:]
    if not 0 < threshold < top[-1]:
        return _Tail(0.0, heavy=False)
    a = (1 - 2 / np.sqrt(k)) / np.mean(np.log(top / threshold))
    if a <= _HOPELESS_TAIL:  # almost all of the mean may be missing
        return _Tail(np.inf, heavy=True)
    largest = threshold * k ** (1 / a)
    return _Tail(float(SIGMAS * largest / (n * (a - 1))), heavy=bool(a < _HEAVY_TAIL))


def _task(
    table: Table, plant: Model, steady: Expected | None, runs: int, length: int, seed: Seed
) -> Floats:
    """The fields of `_Blocks`, stacked. With no `steady`, the runs are of the trie."""
    random = np.random.default_rng(seed)
    starts = _draw_starts(table, plant, steady, runs, random)
    paths = _draw_paths(plant, starts.modes, length, random)
    noises = Noises(plant, random)
    runner = Runner(table, table_only=True)
    covariances = prepare(table, "table_only").covariances[:, triangle_places(len(plant.states))]
    weigh = _Weigher(covariances, residue(table.model))

    results = []
    for modes, error, state in zip(paths, starts.errors, starts.machine_states, strict=True):
        noise = noises.along(modes)
        runner.start(Prior(error), machine_state=state)
        estimates = noise.run(runner)
        squares = ((estimates.x_next - noise.w) ** 2).sum(axis=1)
        nees = weigh(estimates.entries, estimates.x)
        nis = np.nan_to_num(estimates.nis)
        if steady is None:  # a run of the trie is one block, and its MSE is that at the horizon
            results.append(np.array([[squares[-1]], [nees.mean()], [nis.mean()]]))
        else:
            by_block = np.array([squares, nees, nis]).reshape(len(QUANTITIES), -1, _BLOCK)
            results.append(by_block.mean(axis=2))
    return np.array(results).swapaxes(0, 1)


def _draw_starts(
    table: Table, plant: Model, steady: Expected | None, runs: int, random: np.random.Generator
) -> _Starts:
    """Steady runs start in the long-run law, so they need no burn-in. Others start at the prior."""
    N = len(plant.modes)
    n = len(plant.states)
    if steady is None:
        machine_states = np.zeros(runs, dtype=int)
        modes = random.choice(N, runs, p=plant.initial_mode)
        root = square_root(plant.initial_covariance)
        bias = table.model.initial_state - plant.initial_state
    else:
        entries = random.choice(steady.p.size, runs, p=steady.p.ravel())
        steady_states, modes = np.divmod(entries, N)
        machine_states = table.trie_states + steady_states
        root = square_root(steady.Z[steady_states, modes])
        bias = np.zeros(n)
    errors = bias + (root @ random.standard_normal((runs, n, 1)))[..., 0]
    return _Starts(machine_states.tolist(), modes, errors)


def _draw_paths(
    plant: Model, first_modes: NDArray[np.int64], length: int, random: np.random.Generator
) -> Indices:
    """(runs, length) the mode of each step."""
    runs = len(first_modes)
    jump_thresholds = thresholds(plant.transition)
    paths = np.empty((runs, length), dtype=np.int32)
    modes = first_modes
    for k in range(length):
        paths[:, k] = modes
        modes = (jump_thresholds[modes] <= random.random((runs, 1))).sum(axis=1)
    return paths


class _Weigher:
    """e' P^-1 e, with each entry's P inverted once, and only if it is met."""

    def __init__(self, covariances: Floats, floor: Floats) -> None:
        self._covariances = covariances
        self._floor = floor
        self._inverses = np.empty(covariances.shape)
        self._inverted = np.zeros(len(covariances), dtype=np.bool_)

    def __call__(self, entries: Indices, errors: Floats) -> Floats:
        new = np.unique(entries[~self._inverted[entries]])
        if len(new):
            self._inverses[new] = information(self._covariances[new], self._floor)
            self._inverted[new] = True
        weighed: Floats = np.einsum("ka,kab,kb->k", errors, self._inverses[entries], errors)
        return weighed
