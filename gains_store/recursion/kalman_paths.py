"""Sampling the Kalman filter's covariance in each mode, however rare, sticky or short-lived.

Each mode has a population of paths that end in it. A sweep renews them in turn: it draws parents
from the modes that lead there, and lets each stay for a while. The flows between modes are known
exactly, so no jump has to be waited for.

The mean is often ruled by rare paths, such as long outages. So parents with a large covariance are
drawn more often, and weigh less. They are sorted, and paired with their stays along a lattice,
which leaves far less noise than independent draws would.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.csgraph import depth_first_order

from ..model import Model, thresholds
from ..riccati import (
    Floats,
    Indices,
    innovation_covariance,
    optimal_gains,
    predicted_covariance,
    variances,
)
from .chain import mode_chain
from .long_run import model_start
from .stays import Leaps, draw_ages
from .steady import Steady
from .structure import learnt
from .work import products

ISLANDS = 16  # groups of paths that never mix, so that their spread gives a standard error
_GOLDEN = (5**0.5 - 1) / 2  # the step of the lattice: its multiples fill [0, 1) evenly
_BELOW_ONE = 1 - 1e-9  # keeps rounding from carrying a draw into the next island


class Paths(NamedTuple):
    """One step of the paths that end in `mode`. The leading axes are (ISLANDS, paths)."""

    mode: int
    weight: Floats  # sums to 1 in each island on average; to rescale it would bias the paths
    state: Indices  # of a machine that reads the same modes
    P: Floats  # the Kalman filter's prior covariance
    M: Floats  # its predictor gain
    Phi: Floats  # its innovation covariance
    W: Floats  # and what it hands on


class _Parents(NamedTuple):
    """Paths from which a stay may begin, with the fields and the leading axes of Paths."""

    weight: Floats
    state: Indices
    P: Floats


def sweep_order(model: Model) -> list[int]:
    """The modes that can be met, each after one that leads to it."""
    # The search starts from one more node, which leads to the first modes and which none leads to.
    start = len(model.modes)
    graph = np.zeros((start + 1, start + 1), dtype=np.bool_)
    graph[:start, :start] = model.transition > 0
    graph[start, :start] = model.initial_mode > 0
    nodes, _ = depth_first_order(graph, start)
    order: list[int] = nodes[1:].tolist()
    return order


def sweep_work(model: Model, paths: int) -> float:
    """In the unit of work.py."""
    _, m, n = model.C.shape
    T = model.transition
    leap_levels = np.log2(1 / np.maximum(1 - T.diagonal(), 1e-12))  # for a stay of usual length
    product = products(1, ISLANDS * paths, max(n, m))
    by_mode = 900 + 60 * leap_levels + (20 + 4 * leap_levels) * product
    sorting = 0.15 * ISLANDS * paths * np.count_nonzero(T)
    return float(np.sum(by_mode) + sorting)


def kalman_paths(model: Model, machine: Steady, paths: int) -> Iterator[list[Paths]]:
    """Yield sweep after sweep. The paths start at the machine's entries, with their Z."""
    populations = _Populations(model, machine, paths)
    while True:
        yield [populations.renew(j) for j in populations.order]


class _Populations:
    """For each mode that can be met, the paths that are about to leave it.

    The seed is fixed, so the same model and machine always give the same paths.
    """

    def __init__(self, model: Model, machine: Steady, paths: int) -> None:
        self.order = sweep_order(model)
        self._transition = model.transition
        self._chain = mode_chain(model)
        self._floor = model_start(model).floor
        self._next = machine.next
        self._paths = paths
        self._random = np.random.default_rng(0)
        self._systems = {j: learnt(model).model.system.mode(j) for j in self.order}
        self._prior = _in_each_island(np.ones(1), np.zeros(1, int), model.initial_covariance[None])

        self._leaps = {}
        self._leaving = {}
        for j in self.order:
            p = machine.p[:, j] / machine.p[:, j].sum()
            base = np.tensordot(p, machine.Z[:, j], 1)
            sd = np.sqrt(variances(base) + self._floor)
            self._leaps[j] = Leaps(self._systems[j], base, sd, machine.next[:, j])
            self._leaving[j] = self._draw([_in_each_island(p, machine.next[:, j], machine.W[:, j])])

    def renew(self, j: int) -> Paths:
        """Replace the paths of mode j with new stays in it, and give their last step."""
        parents = self._draw(self._entering(j))
        uniform = (np.arange(self._paths) * _GOLDEN + self._random.random((ISLANDS, 1))) % 1
        ages = draw_ages(self._transition[j, j], uniform)
        P, state = self._leaps[j](parents.P, parents.state, ages.steps)
        weight = parents.weight * ages.weight

        system = self._systems[j]
        _, M = optimal_gains(system, P)
        W = predicted_covariance(system, P, M)
        self._leaving[j] = _Parents(weight, self._next[state, j], W)
        return Paths(j, weight, state, P, M, innovation_covariance(system, P), W)

    def _entering(self, j: int) -> list[_Parents]:
        """The other modes' paths and the prior, each weighted by its share of the flow into j."""
        T = self._transition
        sources = [i for i in self.order if i != j and T[i, j] > 0]
        groups = [self._leaving[i] for i in sources] + [self._prior]
        flows = [self._chain.shares[i] * T[i, j] for i in sources] + [self._chain.restarts[j]]
        inflow = sum(flows)
        return [
            group._replace(weight=group.weight * (flow / inflow))
            for group, flow in zip(groups, flows, strict=True)
        ]

    def _draw(self, groups: list[_Parents]) -> _Parents:
        """Resample within each island. Large covariances are drawn more often, and weigh less."""
        weight = np.hstack([group.weight for group in groups])
        sizes = np.hstack([variances(group.P) for group in groups])
        mean_size = np.einsum("ip,ipa->ia", weight, sizes) / weight.sum(axis=1, keepdims=True)
        usual_size = mean_size + self._floor
        importance = 1 + (sizes / usual_size[:, None]).mean(axis=-1)
        odds = weight * importance

        # Evenly spaced marks fall on the sorted paths. Island i has the span from i to i + 1, so
        # that one search serves them all.
        island = np.arange(ISLANDS)[:, None]
        ranks = np.argsort(importance, axis=1)
        limits = thresholds(odds[island, ranks]) + island
        shift = self._random.random((ISLANDS, 1)) * _BELOW_ONE
        marks = (np.arange(self._paths) + shift) / self._paths + island
        picks = ranks.ravel()[limits.ravel().searchsorted(marks, "right")]

        new_weight = odds.sum(axis=1, keepdims=True) / self._paths / importance[island, picks]
        return _picked(groups, picks, new_weight)


def _in_each_island(weight: Floats, state: NDArray[Any], P: Floats) -> _Parents:
    def repeated(values: NDArray[Any]) -> NDArray[Any]:
        return np.broadcast_to(values, (ISLANDS, *values.shape))

    return _Parents(repeated(weight), repeated(state), repeated(P))


def _picked(groups: list[_Parents], picks: NDArray[Any], weight: Floats) -> _Parents:
    """`picks` counts through the groups as if they were joined, which would copy every P."""
    state = np.empty(picks.shape, np.int32)
    P = np.empty(picks.shape + groups[0].P.shape[2:])
    start = 0
    for group in groups:
        end = start + group.weight.shape[1]
        island, path = np.nonzero((picks >= start) & (picks < end))
        parent = picks[island, path] - start
        state[island, path] = group.state[island, parent]
        P[island, path] = group.P[island, parent]
        start = end
    return _Parents(weight, state, P)
