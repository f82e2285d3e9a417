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
from ..riccati import Floats, optimal_gains, predicted_covariance
from .quantising import Sample, centres
from .rewiring import Problem

_SETTLING, _STEPS = 30, 370
_SHARPENING = 2e-3, 0.1  # by which the chances' logarithms grow in a step, at first and at last
# A state that may or may not lead to itself counts time well on average, and cannot once it is
# hard. So such loops are held back, and chains of states grow instead.
_AGAINST_LOOPS = 0.5
_RATES = 2.0, 4.0, 8.0  # at which the chances follow the prices, for successive seeds


def annealing_work(problem: Problem, states: int) -> float:
    N, n = len(problem.labels), len(problem.weights)
    edges = N * states**2 * (0.014 + 0.0003 * n**2)
    return (_SETTLING + _STEPS) * (products(24, states * N, n) + 250 + edges)


def annealed(problem: Problem, sample: Sample, states: int, seed: int) -> Steady | None:
    """The states begin as typical Kalman covariances. None if the result is not stable."""
    Z, distances = centres(problem, sample, states, seed)
    problem.work.spend(annealing_work(problem, len(Z)))
    try:
        with np.errstate(over="raise", invalid="raise", divide="raise", under="ignore"):
            logits, Z = _anneal(problem, Z, -2 * distances, _RATES[seed % len(_RATES)])
    except (FloatingPointError, np.linalg.LinAlgError):
        return None
    return problem.solve(logits.argmax(axis=2).T[:, problem.labels].astype(np.int32), Z)


def _anneal(problem: Problem, Z: Floats, logits: Floats, rate: float) -> tuple[Floats, Floats]:
    """`logits` has shape (clusters, states, targets)."""
    model, member, own = learnt(problem.model).model, problem.member, np.arange(len(Z))
    T, system, now = model.transition, model.system, np.diag(problem.weights)
    p = np.tile(mode_chain(model).shares / len(Z), (len(Z), 1))
    slope, offset = np.broadcast_to(now, Z.shape), np.zeros(p.shape)

    def joined(X: Floats, last: Floats) -> Floats:
        """As vectors, so that a price is the product of what is carried and what it costs."""
        return np.dstack([X.reshape(*p.shape, -1), last])

    for step in range(-_SETTLING, _STEPS):
        done = max(step, 0) / _STEPS
        logits = np.maximum(logits - logits.max(axis=2, keepdims=True), -12 - 20 * done)
        chances = np.exp(logits)
        chances /= chances.sum(axis=2, keepdims=True)
        by_mode = chances[problem.labels]

        _, M = optimal_gains(system, Z)
        F, noise = system.A - M @ system.C, predicted_covariance(system, 0 * Z, M)
        carried = (joined(F @ Z @ F.mT + noise, np.ones(p.shape)) * p[..., None]).swapaxes(0, 1)
        entering = (T @ joined(slope, offset)).swapaxes(0, 1)
        if step >= 0:
            # A rare edge's price is small in proportion. The root lets it move all the same.
            pace = rate * np.sqrt(p.size / (p @ member + 1e-100)).T[problem.labels, :, None]
            pace /= np.einsum("sj,sjaa,a->", p, Z, problem.weights)
            prices = np.tensordot(member.T, carried * pace @ entering.mT, 1)
            prices -= np.einsum("cst,cst->cs", chances, prices)[..., None]
            logits *= 1 + _SHARPENING[0] * (_SHARPENING[1] / _SHARPENING[0]) ** done
            logits -= prices.clip(-1, 1)
            logits[:, own, own] -= _AGAINST_LOOPS * (1 - done) * (1 - chances[:, own, own])

        ahead, arriving = (by_mode @ entering).swapaxes(0, 1), (by_mode.mT @ carried).swapaxes(0, 1)
        slope = ahead[..., :-1].reshape(Z.shape)
        offset = ahead[..., -1] + np.einsum("sjab,sjab->sj", slope, noise)
        slope, offset, arriving = now + F.mT @ slope @ F, offset - offset[0], T.T @ arriving
        p = arriving[..., -1]
        Z = (arriving[..., :-1].reshape(Z.shape) + 1e-12 * Z) / (p + 1e-12)[..., None, None]
    return logits, Z
