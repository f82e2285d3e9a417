"""The paper's recursion, batched over the entries (s, j) of any machine.

One step is `solve_entries`, which gives each entry its best gains, and then `Flow.carry`, which
mixes the covariances that leave the entries into those of the entries they lead to.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csc_array

from ..errors import InputError
from ..model import Model
from ..riccati import (
    Floats,
    Indices,
    innovation_covariance,
    optimal_gains,
    predicted_covariance,
    variances,
)

Mapper = Callable[..., Iterable[Any]]
"""`map`, or an executor's. Each task is seeded by itself, so the choice changes no result."""

NEGLIGIBLE = 1e-290  # smaller probabilities have lost their precision, and count as 0
_SINGULAR = 1e-15  # a pivot that is this small beside its variance is mere rounding


class Entries(NamedTuple):
    """The best gains of some entries, and the error that they leave."""

    K: Floats  # filter gain
    M: Floats  # predictor gain
    W: Floats  # the error covariance that each entry passes on


def solve_entries(model: Model, Z: Floats) -> Entries:
    """The best gains for covariances Z of shape (states, modes, n, n)."""
    try:
        K, M = optimal_gains(model.system, Z)
    except np.linalg.LinAlgError:
        check_innovations(model, Z)
        raise
    return Entries(K, M, predicted_covariance(model.system, Z, M))


def check_innovations(model: Model, Z: Floats) -> None:
    """Refuse covariances for which C Z C' + R is singular, to rounding."""
    for j, name in enumerate(model.modes):
        if len(model.outputs) == 1 and model.system.R[j].all():
            continue  # Phi is a number, and at least R
        Phi = innovation_covariance(model.system.mode(j), Z[:, j])
        try:
            pivots = variances(np.linalg.cholesky(Phi).astype(np.float64, copy=False)) ** 2
        except np.linalg.LinAlgError:
            pivots = np.zeros(1)
        if np.any(pivots <= _SINGULAR * variances(Phi)):
            raise InputError(
                f"mode {name!r}: the innovation covariance C Z C' + R is singular, so some "
                "combination of its outputs is known exactly; give R more noise, or drop the "
                "redundant output"
            )


def mean_square(p: Floats, Z: Floats) -> float:
    """The sum of p trace(Z)."""
    return float(np.einsum("sj,sjaa->", p, Z))


class Flow:
    """How probability, and with it covariance, moves along a machine's edges in one step.

    `p` and `next` have shape (states, modes). `next` points into `targets` states, whose entries
    get the probabilities `self.p`.
    """

    def __init__(self, transition: Floats, p: Floats, next: Indices, targets: int) -> None:
        N = len(transition)
        self._transition = transition
        # Sums p[s, j] X[s, j] over the states s, for each target and mode j.
        rows = (next * N + np.arange(N)).ravel()
        self._gather = csc_array((p.ravel(), rows, np.arange(p.size + 1)), (targets * N, p.size))
        self.p: Floats = self.total(np.ones_like(p))
        self.p[self.p < NEGLIGIBLE] = 0

    def total(self, X: Floats) -> Floats:
        """For each target (s', i), the sum of transition[j, i] p[s, j] X[s, j] over its edges."""
        N = len(self._transition)
        by_mode = self._gather @ X.reshape(len(X) * N, -1)
        mixed: Floats = self._transition.T @ by_mode.reshape(-1, N, by_mode.shape[1])
        return mixed.reshape(-1, *X.shape[1:])

    def carry(self, W: Floats) -> Floats:
        """The targets' conditional covariances Z, or 0 for those that nothing reaches."""
        return self.total(W) / np.where(self.p > 0, self.p, np.inf)[..., None, None]


def fill_impossible(p: Floats, Z: Floats) -> None:
    """Give each entry of probability 0 the mean covariance of its state, so it has usable gains."""
    partly_possible = (p == 0).any(axis=1) & p.any(axis=1)
    states = np.flatnonzero(partly_possible)
    weights = p[states] / p[states].sum(axis=1, keepdims=True)
    mean = np.einsum("sj,sjab->sab", weights, Z[states])
    Z[states] = np.where(weights[..., None, None] > 0, Z[states], mean[:, None])
