"""What the default estimator makes of a table: how much it uses it, and what that costs.

The estimator itself is run, beside the Kalman filter on the same noise. Its error is the Kalman
filter's plus the difference between the two, which is independent of that. So only the difference
has to be sampled, and it is small.
"""

from bisect import bisect_right
from collections.abc import Iterator
from math import log, log1p
from typing import NamedTuple

import numpy as np

from ...gains_store.model import Model, thresholds
from ...gains_store.recursion import Progress
from ...gains_store.recursion.chain import mode_chain
from ...gains_store.recursion.kalman_paths import Paths
from ...gains_store.riccati import Bools, Floats, Indices, variances
from ...gains_store.table import Table
from ...node.estimator import Estimator
from ...node.estimator.memory import STATE
from ..plant.plant import square_root
from .expectations import information
from .runs import Noises, held_at_zero, step_work

_WORK = 1.3e6  # for the runs from the prior, and again for those in the long run
_RUNS, _STARTS = 6, 64
_BLOCK = 2**20  # numbers in the covariances of the steps that are held at a time


class Tally(NamedTuple):
    """Sums over steps, by their mode."""

    steps: Floats  # (N,)
    on_table: Floats  # (N,)
    kalman: Floats  # (N, n) the variances of the Kalman filter's x_next
    excess: Floats  # (N, n) the squares of the difference from it

    @staticmethod
    def empty(model: Model) -> "Tally":
        return Tally(*np.zeros((2, len(model.modes))), *np.zeros((2, *model.A.shape[:2])))

    def take(self, modes: Bools, other: "Tally") -> None:
        for ours, theirs in zip(self, other, strict=True):
            ours[modes] += theirs[modes]


class Service(NamedTuple):
    tally: Tally
    on_table_error: float  # the standard error of the long-run share
    first_on_table: int | None  # the median step at which the steady part first serves
    waited: int  # steps, if it never did
    length: int  # of a run in the long run


class _Pair:
    """The two estimators, on one path of modes."""

    def __init__(self, table: Table, longest_stay: int) -> None:
        self._model = model = table.model
        self._first, self._cap = table.trie_states * len(model.modes), longest_stay
        self._ours = Estimator(pushed := held_at_zero(table))
        self._best = Estimator(pushed.model)
        self.random = np.random.default_rng(0)
        self._noises = Noises(model, self.random)
        # The Kalman filter's predicted covariance follows from its filtered one: A P A' + Q.
        A, C, Q, R, S = model.system
        self._A, self._Q = A - S @ information(R) @ C, Q - S @ information(R) @ S.mT
        self._stay = model.transition.diagonal().tolist()
        jumps = model.transition * (1 - np.eye(len(A))) + np.diag(np.equal(self._stay, 1))
        self._jumps = thresholds(jumps).tolist()

    def start(self, mode: int, P: Floats | None = None, state: int = 0) -> None:
        """From the prior, or from a covariance and a state of the steady machine."""
        root = square_root(self._model.initial_covariance if P is None else P)
        error = root @ self.random.standard_normal(len(root))
        for estimator in (self._ours, self._best):
            estimator.reset(error, None if P is None else root @ root.T)
        if P is not None:
            self._ours.memory.counts[STATE] = self._first // len(self._stay) + state
        self.mode, self.taken, self.elapsed = mode, 0, 0.0
        self.first_on_table: int | None = None

    def run(self, steps: int, tally: Tally | None) -> None:
        """Whole stays, until there are so many steps. With no tally, only the table is watched."""
        n = len(self._model.states)
        for js, weights in self._path(steps, max(_BLOCK // n**2, 16)):
            noise = self._noises.along(js) if tally else self._noises.none(js)
            ours = noise.run(self._ours)
            if self.first_on_table is None and (steady := ours.entries >= self._first).any():
                self.first_on_table = round(self.elapsed + weights[: steady.argmax()].sum())
            self.taken, self.elapsed = self.taken + len(js), self.elapsed + weights.sum()
            if tally is None:
                continue
            best = noise.run(self._best)
            for j in np.unique(js):
                at = np.flatnonzero(js == j)
                weight, A = weights[at], self._A[j]
                P = np.tensordot(weight, best.cov[at], 1)
                tally.steps[j] += weight.sum()
                tally.on_table[j] += weight @ (ours.entries[at] >= 0)
                tally.kalman[j] += variances(A @ P @ A.T + weight.sum() * self._Q[j])
                tally.excess[j] += weight @ (ours.x_next[at] - best.x_next[at]) ** 2

    def _path(self, steps: int, block: int) -> Iterator[tuple[Indices, Floats]]:
        """Modes and weights. A very long stay is cut short, and its end counts for the rest."""
        modes, lengths, weights, cap = [], [], [], self._cap
        while steps > 0:
            for wait, jump in self.random.random((64, 2)).tolist():
                stay = self._stay[self.mode]
                length = 1 + int(log1p(-wait) / log(stay)) if 0 < stay < 1 else cap if stay else 1
                modes.append(self.mode)
                lengths.append(min(length, cap))
                weights.append(1.0)
                if length > cap:
                    modes.append(self.mode)
                    lengths.append(tail := min(length - cap, cap // 4 + 1))
                    weights.append((length - cap) / tail)
                self.mode = bisect_right(self._jumps[self.mode], jump)
                if (steps := steps - min(length, cap)) <= 0:
                    break
        js, each = np.repeat(modes, lengths), np.repeat(weights, lengths)
        for start in range(0, len(js), block):
            yield js[start : start + block], each[start : start + block]


def observe(table: Table, samples: list[Paths], memory: float, progress: Progress) -> Service:
    """`samples` are the Kalman filter's in each mode. With none, the long run is left out.

    `memory` is the number of steps in which the filter forgets.
    """
    model, chain = table.model, mode_chain(table.model)
    most = int(_WORK * np.clip(len(model.states) / 20, 1, 2) / (2.5 * step_work(model)))
    longest = 1 / max(1 - model.transition.diagonal()[chain.lasting].max(), 1e-9)
    length = max(int(min(most, 2000 * max(memory, longest, 20))) // _RUNS, 40)
    pair, tally = _Pair(table, max(length // 6, 40)), Tally.empty(model)

    firsts, taken = list[float](), 0
    patience = most if chain.phases.any() else 3 * most  # one estimator, and no noise
    while taken < patience and len(firsts) < _STARTS:
        pair.start(int(pair.random.choice(len(model.modes), p=model.initial_mode)))
        run = Tally.empty(model)
        while (left := patience - taken - pair.taken) > 0:
            progress("Running the estimator from the prior", 1 - left / patience)
            pair.run(min(max(pair.taken // 2, 64), left), run if chain.phases.any() else None)
            if chain.lasting[pair.mode] and (pair.first_on_table is not None or not samples):
                break
        tally.take(chain.phases, run)
        taken += pair.taken
        # The last run may have been cut off before it could tell.
        if pair.first_on_table is not None or taken < patience or not firsts:
            firsts.append(np.inf if pair.first_on_table is None else pair.first_on_table)
            waited = round(pair.elapsed)
    first = sorted(firsts)[len(firsts) // 2]

    def start_in(mode: int) -> None:
        paths = next(paths for paths in samples if paths.mode == mode)
        at = pair.random.choice(paths.weight.size, p=paths.weight.ravel() / paths.weight.sum())
        pair.start(mode, paths.P.reshape(-1, *model.A.shape[1:])[at], int(paths.state.flat[at]))

    shares: list[float] = []
    starts = thresholds(chain.shares).searchsorted((np.arange(_RUNS) + 0.5) / _RUNS)
    for mode in starts.tolist() if samples else ():
        progress("Running the estimator in the long run", len(shares) / _RUNS)
        start_in(mode)
        pair.run(length // 4, Tally.empty(model))  # while the two filters drift apart
        pair.run(length - length // 4, run := Tally.empty(model))
        tally.take(chain.lasting, run)
        shares.append(run.on_table.sum() / run.steps.sum())
    beat = min(int((model.transition == 1).sum()), length // 16)
    unmet = [paths.mode for paths in samples if not tally.steps[paths.mode]]
    for mode in (mode for mode in unmet if not tally.steps[mode]):
        start_in(mode)
        pair.run(max(length // len(unmet) // 4, 4 * beat), run := Tally.empty(model))
        if beat:  # a schedule joins the table only once a turn, so its first turns tell too little
            pair.run(4 * beat, later := Tally.empty(model))
            tally.take((tally.steps == 0) & chain.lasting, later)
        tally.take((np.arange(len(model.modes)) == mode) & (tally.steps == 0), run)
    error = float(np.std(shares, ddof=1) / np.sqrt(_RUNS)) if shares else 0.0
    return Service(tally, error, None if first == np.inf else int(first), waited, length)
