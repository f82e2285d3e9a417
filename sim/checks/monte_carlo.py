"""Checking a table's predicted errors, by running the estimator on the table alone."""

from functools import partial
from typing import NamedTuple

import numpy as np

from ...gains_store.model import Model, thresholds
from ...gains_store.recursion import Mapper, Progress
from ...gains_store.riccati import Floats, Indices, variances
from ...gains_store.table import Table
from ...node.estimator import Estimator
from ...node.estimator.design.prepared import prepare
from ...node.estimator.estimate import places
from ...node.estimator.memory import STATE
from ..plant.plant import square_root
from .expectations import Expected, information, residue
from .runs import Noises, held_at_zero

SIGMAS = 4.0  # the half-width of a band, in standard errors
QUANTITIES = ("mse", "nees", "nis")
_RESIDUE = 1e-20  # what modes that are left for good add to a mean of 0
_TASKS = 16  # fixed, so that the result does not depend on the number of workers
_RUNS = 16  # of the steady part, in each task
_BLOCK = 64  # steps; errors come in bursts, so tails are judged on the means of blocks


class Check(NamedTuple):
    predicted: float
    measured: float
    low: float  # the band in which the measured value should lie
    high: float
    heavy_tailed: bool
    runs: Floats  # the mean of each independent run

    @property
    def agrees(self) -> bool:
        return self.low <= self.measured <= self.high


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
        runs = int(np.clip(steps / (_TASKS * max(length, 50)), _RUNS, 10_000))
    else:
        length, runs = _BLOCK * max(1, round(steps / (_TASKS * _RUNS * _BLOCK))), _RUNS
    task = partial(_task, held_at_zero(table), plant, None if trie else expected, runs, length)
    parts = []
    for done, part in enumerate(mapper(task, [(seed, int(trie), i) for i in range(_TASKS)]), 1):
        parts.append(part)
        progress("Simulating", done / _TASKS)
    blocks = np.concatenate(parts, axis=1)

    # The part of the MSE that lies in entries too rare to be visited reliably.
    visits = expected.p * _TASKS * runs * (1 + length * (1 - plant.transition.diagonal()))
    rare = float(np.sum((expected.p * variances(expected.Z).sum(axis=-1))[visits < 10]))
    mse = _check(expected.mse, blocks[0], 0 if trie else rare)
    mse = mse._replace(high=mse.high + float(residue(table.model).sum()))
    # The bursts that a heavy-tailed MSE still lacks are lacking in the other two as well.
    lacking = 1 - mse.measured / mse.predicted if mse.heavy_tailed and mse.agrees else 0
    nees, nis = (
        _check(predicted, values, predicted * max(lacking, 0))
        for predicted, values in zip((expected.nees, expected.nis), blocks[1:], strict=True)
    )
    return dict(zip(QUANTITIES, (mse, nees, nis), strict=True))


def _check(predicted: float, blocks: Floats, unseen: float) -> Check:
    """`blocks` has shape (independent runs, blocks of a run)."""
    runs = blocks.mean(axis=1)
    margin = SIGMAS * runs.std(ddof=1) / np.sqrt(len(runs)) + 1e-9 * predicted
    shortfall, heavy = _tail_shortfall(blocks.ravel())
    low = predicted - margin - shortfall - unseen
    low = low if low > _RESIDUE else 0
    return Check(predicted, float(runs.mean()), float(low), float(predicted + margin), heavy, runs)


def _tail_shortfall(samples: Floats) -> tuple[float, bool]:
    """How far a sample's mean may fall short because its largest values have not come yet.

    If P(X > x) falls as x^-a, the values beyond the largest of n carry about largest / (n (a - 1))
    of the mean, and the standard error knows nothing of them. Hill's estimator gives a.
    """
    k = int(np.sqrt(len(samples)))
    top = np.sort(samples)[-k - 1 :]
    if not 0 < top[0] < top[-1]:
        return 0.0, False
    if (index := (1 - 2 / np.sqrt(k)) / np.mean(np.log(top[1:] / top[0]))) <= 1.02:
        return np.inf, True  # almost all of the mean may be missing
    largest = top[0] * k ** (1 / index)
    return float(SIGMAS * largest / (len(samples) * (index - 1))), bool(index < 3)


def _task(
    table: Table,
    plant: Model,
    steady: Expected | None,
    runs: int,
    length: int,
    seed: tuple[int, ...],
) -> Floats:
    """(quantities, runs, blocks). Steady runs start in the long-run law, with no burn-in."""
    random, (N, _, n) = np.random.default_rng(seed), plant.C.shape
    estimator = Estimator(table, table_only=True)
    if steady is None:
        state, mode = np.zeros(runs, dtype=int), random.choice(N, runs, p=plant.initial_mode)
        root = square_root(plant.initial_covariance)
        bias = table.model.initial_state - plant.initial_state
    else:
        state, mode = np.divmod(random.choice(steady.p.size, runs, p=steady.p.ravel()), N)
        root, bias = square_root(steady.Z[state, mode]), np.zeros(n)
        state += table.trie_states
    errors = bias + (root @ random.standard_normal((runs, n, 1)))[..., 0]

    modes, jumps = np.empty((runs, length), dtype=np.int32), thresholds(plant.transition)
    for k in range(length):
        modes[:, k] = mode
        mode = (jumps[mode] <= random.random((runs, 1))).sum(axis=1)
    noises = Noises(plant, random)
    weigh = _Weigher(prepare(table, "table_only").details[:, places(n)], residue(table.model))
    results = []
    for js, error, start in zip(modes, errors, state.tolist(), strict=True):
        noise = noises.along(js)
        estimator.memory.start(error)
        estimator.memory.counts[STATE] = start
        out = noise.run(estimator)
        squares = ((out.x_next - noise.w) ** 2).sum(axis=1)
        values = np.array([squares, weigh(out.entries, out.x), np.nan_to_num(out.nis)])
        if steady is None:
            results.append([[squares[-1]], *values[1:].mean(axis=1, keepdims=True)])
        else:
            results.append(values.reshape(3, -1, _BLOCK).mean(axis=2))
    return np.array(results).swapaxes(0, 1)


class _Weigher:
    """e' P^-1 e, with each entry's P inverted once, and only if it is met."""

    def __init__(self, covariances: Floats, floor: Floats) -> None:
        self._floor = floor
        self._covariances, self._inverses = covariances, np.empty(covariances.shape)
        self._known = np.zeros(len(covariances), dtype=np.bool_)

    def __call__(self, entries: Indices, errors: Floats) -> Floats:
        if len(new := np.unique(entries[~self._known[entries]])):
            self._inverses[new] = information(self._covariances[new], self._floor)
            self._known[new] = True
        weighed: Floats = np.einsum("ka,kab,kb->k", errors, self._inverses[entries], errors)
        return weighed
