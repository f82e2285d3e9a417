"""Local moves that improve a machine: point edges elsewhere, add states and remove them.

Each move is proposed by the cost-to-go and judged by solving the machine that results.
"""

from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..model import Model
from ..recursion import solve_entries
from ..recursion.chain import closed_classes
from ..recursion.cost_to_go import cost_to_go
from ..recursion.steady import Steady, solve_steady
from ..recursion.work import Work, products
from ..riccati import Floats, Indices, predicted_covariance

_PROPOSALS = 64  # ways to split one state that are compared
ROUGH = 1e-4  # the tolerance to which machines are solved during the search
_WORTHWHILE = 2e-6  # a smaller relative gain is not pursued


class Problem(NamedTuple):
    model: Model
    labels: Indices  # an edge is a state and a cluster: modes of one cluster must lead alike
    weights: Floats
    work: Work

    @property
    def member(self) -> Floats:
        """(modes, clusters)"""
        member: Floats = (self.labels[:, None] == np.arange(self.labels.max() + 1)).astype(
            np.float64
        )
        return member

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
                rounds=10,
                work=self.work,
            )
        except InputError:
            return None

    def cost(self, machine: Steady | None) -> float:
        return np.inf if machine is None else machine.cost(self.weights)


def _core(next: Indices) -> Indices:
    """States that all lead to each other and nowhere else. The others serve only the start-up."""
    sources = np.repeat(np.arange(len(next)), next.shape[1])
    front = np.flatnonzero(closed_classes(sources, next.ravel(), len(next)) >= 0)[:1]
    seen = np.zeros(len(next), dtype=np.bool_)
    while len(front):
        seen[front] = True
        front = np.unique(next[front])
        front = front[~seen[front]]
    return np.flatnonzero(seen).astype(np.int32)


class Prices:
    """What each edge of a machine would cost if it led to each state."""

    def __init__(self, problem: Problem, machine: Steady) -> None:
        self.problem, self.machine = problem, machine
        model, self._member = problem.model, problem.member
        cost = cost_to_go(model, machine, problem.weights, problem.work)
        problem.work.spend(
            1000 + machine.next.size * len(machine.next) * (0.01 + 2e-4 * model.A[0].size)
        )
        self._entering = cost.expected(model)
        self.targets = machine.next[:, self._member.argmax(axis=0)]  # (states, clusters)
        self.table = self._prices()
        self.present = np.take_along_axis(self.table, self.targets[..., None], 2)[..., 0]

    def _prices(self) -> Floats:
        """(states, clusters, states): the cost of each edge at each target."""
        p, W, (slope, offset) = self.machine.p, self.machine.W, self._entering
        carried = np.dstack([W.reshape(*p.shape, -1), np.ones(p.shape)]) * p[..., None]
        affine = np.dstack([slope.reshape(*p.shape, -1), offset])
        prices = np.empty((len(p), self._member.shape[1], len(p)))
        for c, modes in enumerate(self._member.T > 0):
            edges, targets = (X[:, modes].reshape(len(p), -1) for X in (carried, affine))
            prices[:, c] = edges @ targets.T
        return prices

    def rewired(self, share: float) -> Indices | None:
        """`next` with this share of the improvable edges, best first, at their cheapest target."""
        saving = (self.present - self.table.min(axis=2)).ravel()
        order = np.argsort(-saving, kind="stable")
        order = order[saving[order] > 1e-3 * _WORTHWHILE * self.problem.cost(self.machine)]
        if saving[order].sum() < _WORTHWHILE * self.problem.cost(self.machine):
            return None
        chosen = order[: int(np.ceil(share * len(order)))]
        targets = self.targets.copy()
        targets.flat[chosen] = self.table.argmin(axis=2).flat[chosen]
        return targets[:, self.problem.labels]

    def split(self, count: int) -> tuple[Indices, Floats]:
        """`next` and a guess of Z, with up to `count` states split in two where that saves most.

        Each edge proposes a copy of its target, with gains for just the covariance that it carries,
        and other edges into that target may join it. A copy keeps the successors of its original,
        so a split can never make the machine worse.
        """
        model, machine, member = self.problem.model, self.machine, self._member
        mass = machine.p @ member
        self.problem.work.spend(
            products(40, int(np.count_nonzero(mass)) * len(member), len(self.problem.weights))
            + 80 * len(mass)
        )
        state, cluster = np.nonzero(mass)
        target = self.targets[state, cluster]
        source = machine.p[state] * member.T[cluster]
        Y = machine.W[state].reshape(*source.shape, -1) * source[..., None]
        # What each edge brings to the entries of its target.
        p, Y = source @ model.transition, model.transition.T @ Y
        Z = Y.reshape(-1, *model.A.shape) / np.where(p > 0, p, 1)[..., None, None]
        Z = np.where(p[..., None, None] > 0, Z, machine.Z[target])
        ahead = self._entering.along(machine.next).slope[target]

        def affine(M: Floats) -> Floats:
            F = model.A - M @ model.C
            noise = predicted_covariance(model.system, np.zeros(F.shape), M)
            offset = np.einsum("sjab,sjab->sj", ahead, noise)
            return np.concatenate([(F.mT @ ahead @ F).reshape(len(F), -1), offset], axis=1)

        brought = np.concatenate([Y.reshape(len(Y), -1), p], axis=1)
        cheaper = affine(machine.M[target]) - affine(solve_entries(model, Z).M)
        own_saving = np.einsum("ea,ea->e", brought, cheaper)
        offers = []
        for original in np.unique(target):
            edges = np.flatnonzero(target == original)
            proposals = edges[np.argsort(-own_saving[edges], kind="stable")[:_PROPOSALS]]
            saving = np.maximum(brought[edges] @ cheaper[proposals].T, 0)
            best = saving.sum(axis=0).argmax()
            movers = edges[saving[:, best] > 0]
            if len(movers) < len(edges):
                offers.append((saving[:, best].sum(), original, proposals[best], movers))
        least = 1e-3 * _WORTHWHILE * self.problem.cost(machine)
        offers = sorted((offer for offer in offers if offer[0] > least), key=lambda o: -o[0])[
            :count
        ]
        targets = self.targets.copy()
        for new, (_, _, _, movers) in enumerate(offers, len(targets)):
            targets[state[movers], cluster[movers]] = new
        copies = targets[[offer[1] for offer in offers]]
        next = np.concatenate([targets, copies])[:, self.problem.labels]
        return next, np.concatenate([machine.Z, Z[[offer[2] for offer in offers]]])

    def shrunk(self, count: int) -> tuple[Indices, Floats]:
        """`next` and a guess of Z, without the `count` states that are missed least."""
        states = len(self.targets)
        self.problem.work.spend(count * (50 + 0.002 * self.table.size))
        table, targets = self.table.reshape(-1, states).copy(), self.targets.ravel().copy()
        edges, removed = np.arange(len(table)), np.zeros(states, dtype=np.bool_)
        present = self.present.ravel().copy()
        table[edges, targets] = np.inf
        for _ in range(count):
            loss = np.bincount(targets, table.min(axis=1) - present, states)
            loss[removed] = np.inf
            removed[gone := int(loss.argmin())] = True
            table[:, gone] = np.inf
            movers = np.flatnonzero(targets == gone)
            targets[movers] = table[movers].argmin(axis=1)
            present[movers] = table[movers, targets[movers]]
            table[movers, targets[movers]] = np.inf
        number = (np.cumsum(~removed) - 1).astype(np.int32)
        next = number[targets.reshape(states, -1)][~removed][:, self.problem.labels]
        return next, self.machine.Z[~removed]


def polish(problem: Problem, machine: Steady, rounds: int) -> Steady:
    """Rewire while that lowers the cost. When a move fails, only its best part is tried."""
    share, prices = 1.0, None
    for _ in range(rounds):
        prices = prices or Prices(problem, machine)
        if share < 0.02 or (next := prices.rewired(share)) is None:
            break
        trial = problem.solve(next, machine.Z)
        if trial is not None and problem.cost(trial) < problem.cost(machine):
            machine, prices, share = trial, None, min(1, 2 * share)
        else:
            share /= 4
    return machine


def resize(problem: Problem, machine: Steady, states: int, rounds: int) -> Steady | None:
    """Split or remove states, a share at a time, until the machine has `states` or cannot grow."""
    for _ in range(12):
        size = len(machine.next)
        if size == states:
            break
        prices = Prices(problem, machine)
        if size < states:
            next, guess = prices.split(min(states - size, max(1, size // (4 if rounds > 1 else 2))))
        else:
            next, guess = prices.shrunk(min(size - states, max(1, size // 6)))
        if len(next) == size or (trial := problem.solve(next, guess)) is None:
            break
        machine = polish(problem, trial, rounds)
    return machine if len(machine.next) <= states else None
