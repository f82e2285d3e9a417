"""Local moves that improve a machine: point edges elsewhere, add states and remove them.

Each move is proposed by the cost-to-go and judged by solving the machine that results.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..model import Model
from ..recursion import solve_entries
from ..recursion.chain import closed_classes
from ..recursion.clustering import membership
from ..recursion.cost_to_go import cost_to_go
from ..recursion.steady import Steady, solve_steady
from ..recursion.work import Work, products
from ..riccati import Floats, Indices, predicted_covariance
from .price_vectors import as_vectors, carried_vectors

ROUGH = 1e-4  # the tolerance to which machines are solved during the search
_SOLVING_ROUNDS = 10  # after which a proposed machine is taken to be unstable

# Savings, as shares of the machine's cost, below which they are not pursued.
_WORTHWHILE = 2e-6  # of a whole rewiring
_NOTICEABLE = 1e-3 * _WORTHWHILE  # of one edge or one split

_PROPOSALS = 64  # ways to split one state that are compared
_LEAST_SHARE = 0.02  # of the improvable edges; if even these fail, polishing ends

# Resizing takes a few stages. Each adds or removes at most one state in so many.
_STAGES = 12
_GROWTH = 4
_HASTY_GROWTH = 2  # where each stage is polished only once
_SHRINKAGE = 6


class Problem(NamedTuple):
    """What a search is for, and the work that it may still do."""

    model: Model
    labels: Indices  # an edge is a state and a cluster: modes of one cluster must lead alike
    weights: Floats
    work: Work

    @property
    def member(self) -> Floats:
        """(modes, clusters): 1 where the mode is in the cluster, and else 0."""
        return membership(self.labels).astype(np.float64)

    def solve(self, next: Indices, guess: Floats | None = None) -> Steady | None:
        """The machine reduced to its core, or None if it is not stable."""
        kept = _core(next)
        renumbered = np.zeros(len(next), dtype=np.int32)
        renumbered[kept] = np.arange(len(kept))
        guess = None if guess is None else guess[kept]
        try:
            return solve_steady(
                self.model,
                renumbered[next[kept]],
                guess=guess,
                tolerance=ROUGH,
                rounds=_SOLVING_ROUNDS,
                work=self.work,
            )
        except InputError:
            return None

    def cost(self, machine: Steady | None) -> float:
        return np.inf if machine is None else machine.cost(self.weights)


def _core(next: Indices) -> Indices:
    """States that all lead to each other and nowhere else. The others serve only the start-up."""
    sources = np.repeat(np.arange(len(next)), next.shape[1])
    in_closed_class = closed_classes(sources, next.ravel(), len(next)) >= 0
    # The core is all that the first such state leads to.
    front = np.flatnonzero(in_closed_class)[:1]
    seen = np.zeros(len(next), dtype=np.bool_)
    while len(front):
        seen[front] = True
        front = np.unique(next[front])
        front = front[~seen[front]]
    return np.flatnonzero(seen).astype(np.int32)


class _Proposal(NamedTuple):
    """A machine that is yet to be solved."""

    next: Indices
    guess: Floats  # of its Z


class _Edges(NamedTuple):
    """The edges that are in use, and what each brings to the entries of its target."""

    state: NDArray[Any]
    cluster: NDArray[Any]
    target: Indices
    Z: Floats  # (edges, modes, n, n) the target's covariances, were this its only edge
    brought: Floats  # (edges, vector) p Z for each mode, and then each p


class _Split(NamedTuple):
    """A way to split one state. Edges are given by their place in _Edges."""

    saving: float
    original: int  # the state
    proposer: int  # the edge for whose covariance the copy has its gains
    movers: NDArray[Any]  # the edges that would lead to the copy


class Prices:
    """What each edge of a machine would cost if it led to each state.

    The prices hold the machine's gains and cost-to-go fixed, so a move that they favour may fail.
    """

    def __init__(self, problem: Problem, machine: Steady) -> None:
        self._problem = problem
        self._machine = machine
        self._member = problem.member
        cost = cost_to_go(problem.model, machine, problem.weights, problem.work)
        prices = machine.next.size * len(machine.next)
        problem.work.spend(1000 + prices * (0.01 + 2e-4 * len(problem.weights) ** 2))
        self._entering = cost.expected(problem.model)
        self._table = self._price_table()
        # Each edge's target, and its price there. Both are (states, clusters).
        self._targets = machine.next[:, self._member.argmax(axis=0)]
        self._present = np.take_along_axis(self._table, self._targets[..., None], 2)[..., 0]

    def _price_table(self) -> Floats:
        """(states, clusters, states): the cost of each edge at each target."""
        states = len(self._machine.next)
        carried = carried_vectors(self._machine.p, self._machine.W)
        entering = as_vectors(self._entering.slope, self._entering.offset)
        table = np.empty((states, self._member.shape[1], states))
        for cluster, modes in enumerate(self._member.T > 0):
            edges = carried[:, modes].reshape(states, -1)
            targets = entering[:, modes].reshape(states, -1)
            table[:, cluster] = edges @ targets.T
        return table

    def rewired(self, share: float) -> Indices | None:
        """`next` with this share of the improvable edges, best first, at their cheapest target."""
        cost = self._problem.cost(self._machine)
        saving = (self._present - self._table.min(axis=2)).ravel()
        best_first = np.argsort(-saving, kind="stable")
        improvable = best_first[saving[best_first] > _NOTICEABLE * cost]
        if saving[improvable].sum() < _WORTHWHILE * cost:
            return None
        chosen = improvable[: int(np.ceil(share * len(improvable)))]
        targets = self._targets.copy()
        targets.flat[chosen] = self._table.argmin(axis=2).flat[chosen]
        return targets[:, self._problem.labels]

    def split(self, count: int) -> _Proposal:
        """The machine with up to `count` states split in two, where that saves most.

        Each edge proposes a copy of its target, with gains for just the covariance that it carries,
        and other edges into that target may join it. A copy keeps the successors of its original,
        so a split can never make the machine worse.
        """
        edges = self._edges_in_use()
        least = _NOTICEABLE * self._problem.cost(self._machine)
        splits = [split for split in self._best_splits(edges) if split.saving > least]
        splits.sort(key=lambda split: -split.saving)
        splits = splits[:count]

        targets = self._targets.copy()
        for copy, split in enumerate(splits, start=len(targets)):
            targets[edges.state[split.movers], edges.cluster[split.movers]] = copy
        copies_targets = targets[[split.original for split in splits]]
        copies_Z = edges.Z[[split.proposer for split in splits]]
        return _Proposal(
            next=np.concatenate([targets, copies_targets])[:, self._problem.labels],
            guess=np.concatenate([self._machine.Z, copies_Z]),
        )

    def _edges_in_use(self) -> _Edges:
        model = self._problem.model
        machine = self._machine
        state, cluster = np.nonzero(machine.p @ self._member)
        # This is the work of the whole split.
        batch = len(state) * len(model.modes)
        self._problem.work.spend(products(40, batch, len(model.states)) + 80 * len(machine.next))
        target = self._targets[state, cluster]

        # Probability p and Y = p Z, by the mode that leaves and then by the one that follows.
        p_leaving = machine.p[state] * self._member.T[cluster]
        Y_leaving = machine.W[state].reshape(*p_leaving.shape, -1) * p_leaving[..., None]
        p = p_leaving @ model.transition
        Y = model.transition.T @ Y_leaving
        Z = Y.reshape(-1, *model.A.shape) / np.where(p > 0, p, 1)[..., None, None]
        Z = np.where(p[..., None, None] > 0, Z, machine.Z[target])
        brought = np.concatenate([Y.reshape(len(Y), -1), p], axis=1)
        return _Edges(state, cluster, target, Z, brought)

    def _best_splits(self, edges: _Edges) -> list[_Split]:
        """The best for each state, unless that would move all its edges."""
        model = self._problem.model
        ahead = self._entering.along(self._machine.next).slope[edges.target]
        as_it_is = _cost_vectors(model, self._machine.M[edges.target], ahead)
        as_proposed = _cost_vectors(model, solve_entries(model, edges.Z).M, ahead)
        cheaper = as_it_is - as_proposed
        proposers_saving = np.einsum("ea,ea->e", edges.brought, cheaper)

        splits = []
        for original in np.unique(edges.target):
            incoming = np.flatnonzero(edges.target == original)
            best_first = np.argsort(-proposers_saving[incoming], kind="stable")
            proposers = incoming[best_first[:_PROPOSALS]]
            # (incoming, proposers). An edge that would lose stays with the original.
            saving = np.maximum(edges.brought[incoming] @ cheaper[proposers].T, 0)
            best = saving.sum(axis=0).argmax()
            movers = incoming[saving[:, best] > 0]
            if len(movers) < len(incoming):
                splits.append(_Split(saving[:, best].sum(), original, proposers[best], movers))
        return splits

    def shrunk(self, count: int) -> _Proposal:
        """The machine without the `count` states that are missed least."""
        states = len(self._targets)
        self._problem.work.spend(count * (50 + 0.002 * self._table.size))
        # With a row for each edge. Its present target and the removed states are no alternatives.
        targets = self._targets.ravel().copy()
        present = self._present.ravel().copy()
        alternatives = self._table.reshape(-1, states).copy()
        alternatives[np.arange(len(targets)), targets] = np.inf

        removed = np.zeros(states, dtype=np.bool_)
        for _ in range(count):
            loss = np.bincount(targets, alternatives.min(axis=1) - present, states)
            loss[removed] = np.inf
            least_missed = int(loss.argmin())
            removed[least_missed] = True
            alternatives[:, least_missed] = np.inf
            movers = np.flatnonzero(targets == least_missed)
            targets[movers] = alternatives[movers].argmin(axis=1)
            present[movers] = alternatives[movers, targets[movers]]
            alternatives[movers, targets[movers]] = np.inf

        kept = ~removed
        renumbered = (np.cumsum(kept) - 1).astype(np.int32)
        kept_targets = renumbered[targets.reshape(states, -1)][kept]
        return _Proposal(kept_targets[:, self._problem.labels], self._machine.Z[kept])


def _cost_vectors(model: Model, M: Floats, ahead: Floats) -> Floats:
    """For states with the gains M, the vectors whose product with `_Edges.brought` is a cost."""
    F = model.A - M @ model.C
    noise = predicted_covariance(model.system, np.zeros(F.shape), M)
    slope = F.mT @ ahead @ F
    offset = np.einsum("sjab,sjab->sj", ahead, noise)
    return np.concatenate([slope.reshape(len(F), -1), offset], axis=1)


def polish(problem: Problem, machine: Steady, rounds: int) -> Steady:
    """Rewire while that lowers the cost. When a move fails, only its best part is tried."""
    share = 1.0
    prices = None
    for _ in range(rounds):
        if prices is None:
            prices = Prices(problem, machine)
        next = prices.rewired(share) if share >= _LEAST_SHARE else None
        if next is None:
            break
        trial = problem.solve(next, machine.Z)
        if trial is not None and problem.cost(trial) < problem.cost(machine):
            machine = trial
            prices = None
            share = min(1, 2 * share)
        else:
            share /= 4
    return machine


def resize(problem: Problem, machine: Steady, states: int, rounds: int) -> Steady | None:
    """Split or remove states, a share at a time, until the machine has `states` or cannot grow.

    Each stage is polished for `rounds`. None if the machine is left with too many states.
    """
    growth = _GROWTH if rounds > 1 else _HASTY_GROWTH
    for _ in range(_STAGES):
        size = len(machine.next)
        if size == states:
            break
        prices = Prices(problem, machine)
        if size < states:
            proposal = prices.split(min(states - size, max(1, size // growth)))
        else:
            proposal = prices.shrunk(min(size - states, max(1, size // _SHRINKAGE)))
        if len(proposal.next) == size:
            break
        trial = problem.solve(proposal.next, proposal.guess)
        if trial is None:
            break
        machine = polish(problem, trial, rounds)
    return machine if len(machine.next) <= states else None
