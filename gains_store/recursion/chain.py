"""How often each mode, and each entry of a machine, is met in the long run.

The chain is taken to start afresh with the tiny probability RESTART at each step. That changes no
figure in double precision, and it treats every chain alike: a periodic one gets its time average,
and what is left for good gets a weight in proportion to its expected visits.

An *arrival* is a machine state together with the mode that led to it. Entries and arrivals are both
coded as state * N + mode.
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
_CHECK_EVERY = 4  # sweeps
_SETTLED = 1e-14  # a relative change in one sweep that is mere rounding
_INVERSE_ITERATIONS = 2

# For splu: a matrix of flows needs no other pivots, and keeps its small elements accurate so.
ON_THE_DIAGONAL: dict[str, Any] = {
    "permc_spec": "MMD_AT_PLUS_A",
    "diag_pivot_thresh": 0,
    "options": {"SymmetricMode": True},
}


class Chain(NamedTuple):
    """The long run of a model's modes."""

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


class Departures(NamedTuple):
    """Each way from an arrival into an entry of its state, in order of the arrivals."""

    arrival: NDArray[Any]  # its place among the codes
    entry: NDArray[Any]  # the entry's code
    chance: Floats  # of the entry's mode, after the arrival's


def departures(T: Floats, codes: NDArray[Any]) -> Departures:
    """From the arrivals with these codes, under the transition matrix T."""
    N = len(T)
    state, last_mode = np.divmod(codes, N)
    arrival, mode = np.nonzero(T[last_mode])
    return Departures(arrival, state[arrival] * N + mode, T[last_mode[arrival], mode])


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
    row_starts = rows.searchsorted(np.arange(shape[0] + 1))
    return csr_array((values, columns, row_starts), shape)


def closed_classes(sources: NDArray[Any], targets: NDArray[Any], nodes: int) -> Indices:
    """Each node's strong component if no edge leaves that, and else -1. `sources` is sorted."""
    graph = by_rows(np.ones(len(sources)), sources, targets, nodes, nodes)
    # Summing works in place, and must leave the caller's arrays alone.
    graph.data = graph.data.copy()
    graph.indices = graph.indices.copy()
    graph.sum_duplicates()
    count, component = connected_components(graph, connection="strong")
    numbers = np.arange(count, dtype=np.int32)
    leaves = component[sources] != component[targets]
    numbers[component[sources[leaves]]] = -1
    classes: Indices = numbers[component]
    return classes


def occupancy(model: Model, next: Indices) -> Floats:
    """The long-run probability p[s, j] of each entry of a machine that starts in state 0."""
    T = model.transition
    chain = mode_chain(model)
    arrivals = (next * len(T) + np.arange(len(T))).ravel()  # that each entry leads to
    if next.size > _FEW:
        p = _by_sweeping(T, chain, arrivals)
        if p is not None:
            return p
    return _by_balance(T, chain, arrivals).reshape(next.shape)


def _by_sweeping(T: Floats, chain: Chain, arrivals: NDArray[Any]) -> Floats | None:
    """The modes begin in balance, so this only waits for the machine to forget its first state.

    None if that takes too long.
    """
    p = np.zeros((len(arrivals) // len(T), len(T)))
    p[0] = chain.shares
    for sweep in range(1, _SWEEPS + 1):
        last = p
        p = np.bincount(arrivals, last.ravel(), last.size).reshape(last.shape) @ T
        p[0] += chain.restarts
        if sweep % _CHECK_EVERY == 0 and (np.abs(p - last) <= _SETTLED * p).all():
            return p
    return None


def _by_balance(T: Floats, chain: Chain, arrivals: NDArray[Any]) -> Floats:
    """Solve for the flow through each arrival.

    There are few of those. The pivots are sums of what leaves, so sticky modes lose no digits.
    """
    N = len(T)
    codes, node_after = np.unique(arrivals, return_inverse=True)
    nodes = len(codes)
    sources, entries, chance = departures(T, codes)
    targets = node_after[entries]
    recurs = closed_classes(sources, targets, nodes) >= 0

    # What leaves each node for the others equals what comes in from them.
    moving = np.where(sources != targets, chance, 0.0)
    leaving = np.bincount(sources, moving, nodes)
    diagonal = leaving + _LEAK * recurs * np.where(leaving > 0, leaving, 1)
    rows = np.append(targets, np.arange(nodes))
    columns = np.append(sources, np.arange(nodes))
    balance = csc_array((np.append(-moving, diagonal), (rows, columns)))
    solve = splu(balance, **ON_THE_DIAGONAL).solve
    flow = np.abs(solve(np.bincount(node_after[:N], chain.restarts, nodes)))

    # The recurrent nodes are freed of the leak, and then scaled to their mode's known share.
    recurrent = flow * recurs
    for _ in range(_INVERSE_ITERATIONS):
        recurrent = np.abs(solve(recurrent * (diagonal * _LEAK))) * recurs
    mode = codes % N
    total = np.bincount(mode, recurrent, N)
    scale = chain.shares / np.where(total > 0, total, 1)
    flow = np.where(recurs, recurrent * scale[mode], flow)

    p: Floats = np.bincount(entries, flow[sources] * chance, len(arrivals)).astype(np.float64)
    p[:N] += chain.restarts
    return p
