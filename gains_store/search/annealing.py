"""Machines found through soft ones, in which each edge leads to every state with some chance.

Moving whole edges soon sticks, because a better successor pays only once its own gains and edges
have adapted. Chances can move a little at a time. So the error, the cost-to-go and the chances are
all stepped together, while the chances are sharpened until each edge has one target left.
"""

import numpy as np

from ..recursion.chain import mode_chain
from ..recursion.steady import Steady
from ..recursion.structure import learnt
from ..recursion.work import products
from ..riccati import Floats, Indices, optimal_gains, predicted_covariance
from .price_vectors import as_vectors, carried_vectors, from_vectors
from .quantising import Sample, centres
from .rewiring import Problem

_SETTLING = 30  # steps with the chances held, in which the error and the cost-to-go take shape
_STEPS = 370  # in which the chances move too

# The chances are kept as logits, which are their logarithms less a constant for each edge.
_LOGIT_PER_DISTANCE = -2  # at the start, for the squared distance of a target from what is carried
_FIRST_SHARPENING = 2e-3  # the share by which the logits grow in a step, at first
_LAST_SHARPENING = 0.1  # and at last
# No logit falls further than this below its edge's largest, so a target can still come back.
_FIRST_DEPTH = 12
_ADDED_DEPTH = 20  # by the last step
_LARGEST_MOVE = 1  # of a logit in one step, by its price
_INERTIA = 1e-12  # the probability with which an entry keeps its Z, should nothing reach it

# A state that may or may not lead to itself counts time well on average, and cannot once it is
# hard. So such loops are held back, and chains of states grow instead.
_AGAINST_LOOPS = 0.5
_RATES = 2.0, 4.0, 8.0  # at which the chances follow the prices, for successive seeds


def annealing_work(problem: Problem, states: int) -> float:
    N = len(problem.labels)
    n = len(problem.weights)
    edges = N * states**2 * (0.014 + 0.0003 * n**2)
    return (_SETTLING + _STEPS) * (products(24, states * N, n) + 250 + edges)


def annealed(problem: Problem, sample: Sample, states: int, seed: int) -> Steady | None:
    """The states begin as typical Kalman covariances. None if the result is not stable."""
    Z, distances = centres(problem, sample, states, seed)
    problem.work.spend(annealing_work(problem, len(Z)))
    rate = _RATES[seed % len(_RATES)]
    try:
        with np.errstate(over="raise", invalid="raise", divide="raise", under="ignore"):
            soft = _SoftMachine(problem, Z, _LOGIT_PER_DISTANCE * distances, rate)
            for _ in range(_SETTLING):
                soft.step(done=0.0, moving=False)
            for step in range(_STEPS):
                soft.step(done=step / _STEPS, moving=True)
    except (FloatingPointError, np.linalg.LinAlgError):
        return None
    return problem.solve(soft.likeliest_next(), soft.Z)


class _SoftMachine:
    """A machine whose edges lead to each state by chance, with its error and its cost-to-go.

    None of the three is ever solved for. Each takes one step at a time, and lags behind the others.
    """

    def __init__(self, problem: Problem, Z: Floats, logits: Floats, rate: float) -> None:
        self._problem = problem
        self._model = learnt(problem.model).model
        self._member = problem.member
        self._present = np.diag(problem.weights)  # the cost of the error at an entry itself
        self._rate = rate
        self._logits = logits  # (clusters, states, targets)
        self.Z = Z
        self._p = np.tile(mode_chain(self._model).shares / len(Z), (len(Z), 1))
        self._slope = np.broadcast_to(self._present, Z.shape)
        self._offset = np.zeros(self._p.shape)

    def likeliest_next(self) -> Indices:
        targets = self._logits.argmax(axis=2).T  # (states, clusters)
        next: Indices = targets[:, self._problem.labels].astype(np.int32)
        return next

    def step(self, done: float, moving: bool) -> None:
        """`done` is the share of the annealing that has passed. The chances move if `moving`."""
        system = self._model.system
        _, M = optimal_gains(system, self.Z)
        F = system.A - M @ system.C
        noise = predicted_covariance(system, 0 * self.Z, M)
        W = F @ self.Z @ F.mT + noise

        # Both are price vectors by mode and then by state: what leaves each state in that mode,
        # and the cost of entering each state after it.
        carried = carried_vectors(self._p, W).swapaxes(0, 1)
        entering = (self._model.transition @ as_vectors(self._slope, self._offset)).swapaxes(0, 1)

        chances = self._chances(done)
        if moving:
            self._move_logits(chances, self._prices(carried, entering), done)
        by_mode = chances[self._problem.labels]
        self._step_cost((by_mode @ entering).swapaxes(0, 1), F, noise)
        self._step_error((by_mode.mT @ carried).swapaxes(0, 1))

    def _chances(self, done: float) -> Floats:
        """This also brings each edge's logits between 0 and the depth that is allowed."""
        below_largest = self._logits - self._logits.max(axis=2, keepdims=True)
        self._logits = np.maximum(below_largest, -_FIRST_DEPTH - _ADDED_DEPTH * done)
        chances: Floats = np.exp(self._logits)
        chances /= chances.sum(axis=2, keepdims=True)
        return chances

    def _prices(self, carried: Floats, entering: Floats) -> Floats:
        """Of each edge at each target, as a share of the machine's cost, and scaled by the rate."""
        # A rare edge's price is small in proportion. The root lets it move all the same.
        edge_mass = self._p @ self._member + 1e-100
        pace = self._rate * np.sqrt(self._p.size / edge_mass).T[self._problem.labels, :, None]
        pace /= np.einsum("sj,sjaa,a->", self._p, self.Z, self._problem.weights)
        return np.tensordot(self._member.T, carried * pace @ entering.mT, 1)

    def _move_logits(self, chances: Floats, prices: Floats, done: float) -> None:
        sharpening = _FIRST_SHARPENING * (_LAST_SHARPENING / _FIRST_SHARPENING) ** done
        self._logits *= 1 + sharpening

        mean_price = np.einsum("cst,cst->cs", chances, prices)
        prices -= mean_price[..., None]
        self._logits -= prices.clip(-_LARGEST_MOVE, _LARGEST_MOVE)

        states = np.arange(len(self.Z))
        loop_chances = chances[:, states, states]
        self._logits[:, states, states] -= _AGAINST_LOOPS * (1 - done) * (1 - loop_chances)

    def _step_cost(self, ahead: Floats, F: Floats, noise: Floats) -> None:
        """One step back, from the mean cost of what follows each entry."""
        slope_ahead, offset_ahead = from_vectors(ahead, self.Z.shape)
        offset = offset_ahead + np.einsum("sjab,sjab->sj", slope_ahead, noise)
        self._slope = self._present + F.mT @ slope_ahead @ F
        self._offset = offset - offset[0]

    def _step_error(self, arriving: Floats) -> None:
        """One step on, from what arrives at each state after each mode."""
        Y, self._p = from_vectors(self._model.transition.T @ arriving, self.Z.shape)
        self.Z = (Y + _INERTIA * self.Z) / (self._p + _INERTIA)[..., None, None]
