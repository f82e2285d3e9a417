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
_GOLDEN = (5**0.5 - 1) / 2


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
    weight: Floats
    state: Indices
    P: Floats


def sweep_order(model: Model) -> list[int]:
    """The modes that can be met, each after one that leads to it."""
    graph = np.pad(np.vstack([model.transition, model.initial_mode]), ((0, 0), (0, 1)))
    order: list[int] = depth_first_order(graph > 0, len(model.modes))[0][1:].tolist()
    return order


def sweep_work(model: Model, paths: int) -> float:
    (_, m, n), T = model.C.shape, model.transition
    levels = np.log2(1 / np.maximum(1 - T.diagonal(), 1e-12))
    sorting = 0.15 * ISLANDS * paths * np.count_nonzero(T)
    each = products(1, ISLANDS * paths, max(n, m))
    return float(np.sum(900 + 60 * levels + (20 + 4 * levels) * each) + sorting)


def kalman_paths(model: Model, machine: Steady, paths: int) -> Iterator[list[Paths]]:
    """Yield sweep after sweep. The paths start at the machine's entries, with their Z."""
    random, (shares, restarts, _) = np.random.default_rng(0), mode_chain(model)
    T, order, floor = model.transition, sweep_order(model), model_start(model).floor
    systems = {j: learnt(model).model.system.mode(j) for j in order}
    lattice, shape = np.arange(paths), (ISLANDS, paths)

    def spread(values: NDArray[Any]) -> NDArray[Any]:
        return np.broadcast_to(values, (ISLANDS, *values.shape))

    def draw(groups: list[_Parents]) -> _Parents:
        weight = np.hstack([group.weight for group in groups])
        sizes = np.hstack([variances(group.P) for group in groups])
        usual = np.einsum("ip,ipa->ia", weight, sizes) / weight.sum(axis=1, keepdims=True) + floor
        importance = 1 + (sizes / usual[:, None]).mean(axis=-1)
        ranks, island = np.argsort(importance, axis=1), np.arange(ISLANDS)[:, None]
        limits = thresholds((weight * importance)[island, ranks]) + island
        marks = (lattice + random.random((ISLANDS, 1)) * (1 - 1e-9)) / paths + island
        picks = ranks.ravel()[limits.ravel().searchsorted(marks, "right")]
        state, P, at = np.empty(shape, np.int32), np.empty(shape + model.A.shape[1:]), picks.copy()
        for group in groups:
            mine = np.nonzero((at >= 0) & (at < group.weight.shape[1]))
            state[mine], P[mine] = group.state[mine[0], at[mine]], group.P[mine[0], at[mine]]
            at -= group.weight.shape[1]
        total = (weight * importance).sum(axis=1, keepdims=True)
        return _Parents(total / paths / importance[island, picks], state, P)

    leaving, leaps = {}, {}
    for j in order:
        p = machine.p[:, j] / machine.p[:, j].sum()
        base = np.tensordot(p, machine.Z[:, j], 1)
        leaps[j] = Leaps(systems[j], base, np.sqrt(variances(base) + floor), machine.next[:, j])
        leaving[j] = draw([_Parents(*map(spread, (p, machine.next[:, j], machine.W[:, j])))])
    prior = _Parents(*map(spread, (np.ones(1), np.zeros(1, int), model.initial_covariance[None])))

    while True:
        sweep = []
        for j in order:
            sources = [(leaving[i], shares[i] * T[i, j]) for i in order if i != j and T[i, j]]
            sources.append((prior, restarts[j]))
            inflow = sum(flow for _, flow in sources)
            weight, state, P = draw(
                [group._replace(weight=group.weight * (flow / inflow)) for group, flow in sources]
            )
            ages, odds = draw_ages(T[j, j], (lattice * _GOLDEN + random.random((ISLANDS, 1))) % 1)
            (P, state), weight = leaps[j](P, state, ages), weight * odds
            _, M = optimal_gains(systems[j], P)
            W = predicted_covariance(systems[j], P, M)
            leaving[j] = _Parents(weight, machine.next[state, j], W)
            sweep.append(Paths(j, weight, state, P, M, innovation_covariance(systems[j], P), W))
        yield sweep
