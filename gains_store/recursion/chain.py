"""How often each mode, and each entry of a machine, is met in the long run.

The chain is taken to start afresh with the tiny probability RESTART at each step. That changes no
figure in double precision, and it treats every chain alike: a periodic one gets its time average,
and what is left for good gets a weight in proportion to its expected visits.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csc_array, csr_array
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from ..model import Model
from ..riccati import Bools, Floats, Indices

RESTART = 1e-30
_LEAK = 1e-14  # makes the balance equations regular; inverse iteration takes it out again
_FEW = 2048  # entries, for which elimination is always quick
_SWEEPS = 400  # a window is exact within 62

# For splu: a matrix of flows needs no other pivots, and keeps its small elements accurate so.
ON_THE_DIAGONAL: dict[str, Any] = {
    "permc_spec": "MMD_AT_PLUS_A",
    "diag_pivot_thresh": 0,
    "options": {"SymmetricMode": True},
}


class Chain(NamedTuple):
    shares: Floats  # (N,) the long-run distribution of the modes
    restarts: Floats  # (N,) the probability of a restart into each mode
    classes: Indices  # (N,) numbers the sets of modes that are never left; -1 for the others

    @property
    def lasting(self) -> Bools:
        """The modes in which the long run is spent."""
        return np.array((self.classes >= 0) & (self.shares > RESTART**0.5))

    @property
    def phases(self) -> Bools:
        """The modes that can be met, and are then left for good."""
        return np.array((self.classes < 0) & (self.shares > RESTART**1.5))


@lru_cache(8)
def mode_chain(model: Model) -> Chain:
    restarts = RESTART * (model.initial_mode + RESTART)  # even an unreachable mode needs gains
    before, after = np.nonzero(model.transition)
    classes = closed_classes(before, after, len(restarts))
    return Chain(_stationary(model.transition + restarts), restarts, classes)


def _stationary(T: Floats) -> Floats:
    """Grassmann, Taksar and Heyman's elimination never subtracts, so tiny shares stay accurate."""
    for j in range(len(T) - 1, 0, -1):
        T[:j, j] /= T[j, :j].sum()
        T[:j, :j] += np.outer(T[:j, j], T[j, :j])
    shares = np.ones(len(T))
    for j in range(1, len(T)):
        shares[j] = shares[:j] @ T[:j, j]
    stationary: Floats = shares / shares.sum()
    return stationary


def by_rows(values: Floats, rows: NDArray[Any], columns: NDArray[Any], *shape: int) -> Any:
    """A sparse matrix from elements that are sorted by row."""
    return csr_array((values, columns, rows.searchsorted(np.arange(shape[0] + 1))), shape)


def closed_classes(sources: NDArray[Any], targets: NDArray[Any], nodes: int) -> Indices:
    """Each node's strong component if no edge leaves that, and else -1. `sources` is sorted."""
    graph = by_rows(np.ones(len(sources)), sources, targets, nodes, nodes)
    graph.data, graph.indices = graph.data.copy(), graph.indices.copy()
    graph.sum_duplicates()
    count, component = connected_components(graph, connection="strong")
    numbers = np.arange(count, dtype=np.int32)
    numbers[component[sources][component[sources] != component[targets]]] = -1
    classes: Indices = numbers[component]
    return classes


def occupancy(model: Model, next: Indices) -> Floats:
    """The long-run probability p[s, j] of each entry of a machine that starts in state 0."""
    T, chain = model.transition, mode_chain(model)
    arrivals = (next * len(T) + np.arange(len(T))).ravel()

    def step(p: Floats) -> Floats:
        moved: Floats = np.bincount(arrivals, p.ravel(), p.size).reshape(p.shape) @ T
        moved[0] += chain.restarts
        return moved

    # The modes begin in balance, so this only waits for the machine to forget its first state.
    p = np.zeros(next.shape)
    p[0] = chain.shares
    for sweep in range(_SWEEPS if next.size > _FEW else 0):
        last, p = p, step(p)
        if sweep % 4 == 3 and (np.abs(p - last) <= 1e-14 * p).all():
            return p
    return _balance(T, chain, arrivals).reshape(next.shape)


def _balance(T: Floats, chain: Chain, arrivals: NDArray[Any]) -> Floats:
    """Solve for the flow through each arrival: a state, with the mode that led to it.

    There are few of those. The pivots are sums of what leaves, so sticky modes lose no digits.
    """
    N = len(T)
    codes, number = np.unique(arrivals, return_inverse=True)
    sources, after = np.nonzero(T[codes % N])
    entries, chance = codes[sources] // N * N + after, T[codes[sources] % N, after]
    targets, nodes = number[entries], np.arange(len(codes))
    recurs, moves = closed_classes(sources, targets, len(codes)) >= 0, sources != targets
    leaving = np.bincount(sources, chance * moves, len(codes))
    diagonal = leaving + _LEAK * recurs * np.where(leaving > 0, leaving, 1)
    at = (np.append(targets, nodes), np.append(sources, nodes))
    balance = csc_array((np.append(-chance * moves, diagonal), at))
    solve = splu(balance, **ON_THE_DIAGONAL).solve

    flow = np.abs(solve(np.bincount(number[:N], chain.restarts, len(codes))))
    kept = flow * recurs
    for _ in range(2):
        kept = np.abs(solve(kept * (diagonal * _LEAK))) * recurs
    total = np.bincount(codes % N, kept, N)
    flow = np.where(recurs, kept * (chain.shares / np.where(total > 0, total, 1))[codes % N], flow)
    p: Floats = np.bincount(entries, flow[sources] * chance, len(arrivals)).astype(np.float64)
    p[:N] += chain.restarts
    return p
