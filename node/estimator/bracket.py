"""When a table's covariance can be believed: the rule, and what it needs to know of each entry.

An entry's Z is an average over histories, and on a given path the real covariance can be far from
it. So the estimator carries two bounds, in the matrix order:

    lower <= the Kalman filter's covariance <= the real one <= upper

On the table they are multiples of Z, low <= 1 <= high, and a step moves those two numbers alone:

- The entry hands on W. With its gain fixed, the real covariance is affine in the prior, so the
  excess of `high` fades by the largest share of W that is F Z F', where F = A - M C. The Kalman
  filter's is concave in the prior, so the shortfall of `low` fades at least as its chord does.
- The next entry's Z differs from W, by factors between two eigenvalues. They widen the bounds.

The table serves while high <= STAY low. Otherwise the bounds become two covariances, each stepped
exactly, of which `upper` gives the gains and is published. When both are within JOIN of an entry's
Z, the table takes over again. Exact steps never widen the ratio, so the published covariance is
always within STAY of the real one. Nothing is forgiven on the way.
"""

from typing import NamedTuple

import numpy as np

from ...gains_store.riccati import Floats, optimal_gains, predicted_covariance, variances
from ...gains_store.table import Table
from .factors import factorise, padded

STAY, JOIN = 2.0, 1.3  # as in kernel/bracket.h
NEVER = 1e30  # an edge that is never taken on the table


class Bracket(NamedTuple):
    """For the entries of the steady part."""

    fading: Floats  # (entries, 2) the shares of low - 1 and of high - 1 that a step keeps
    edges: Floats  # (entries, next mode, 2) the factors on low and on high
    whiteners: Floats  # (entries, ...) V by padded columns, with V Z V' = I; then V floor V'


def bracket(table: Table, usual: Floats, batches: list[slice]) -> Bracket:
    """`batches` cover the steady states. `usual` is each state's usual variance."""
    model, first = table.model, table.trie_states
    (N, _, n), states = model.C.shape, len(table.next) - first
    V, floors = np.empty((states, N, n, n)), np.empty((states, N, n))
    fading, edges = np.empty((states, N, 2)), np.full((states, N, N, 2), NEVER)
    for at in batches:
        V[at], floors[at] = _whitener(table.Z[first:][at], usual)
    for at in batches:
        Z, next = table.Z[first:][at], table.next[first:][at] - first
        W = predicted_covariance(model.system, Z, table.M[first:][at])
        F = model.A - table.M[first:][at] @ model.C
        least = predicted_covariance(
            model.system, Z / STAY, optimal_gains(model.system, Z / STAY)[1]
        )
        inherited = np.stack([(W - least) / (1 - 1 / STAY), F @ Z @ F.mT], axis=2)
        by = _whitener(W, usual)[0][:, :, None]
        fading[at] = np.linalg.eigvalsh(by @ inherited @ by.mT)[..., -1].clip(0, 1)
        for i in range(N):
            s, j = np.nonzero(table.possible[first:][next, i] & (model.transition[:, i] > 0))
            by, floor = V[next[s, j], i], floors[next[s, j], i]
            ratios = np.linalg.eigvalsh(by @ W[s, j] @ by.mT + floor[..., None] * np.eye(n))
            edges[at][s, j, i] = ratios[:, [0, -1]].clip(0, NEVER)
    whiteners = np.concatenate(
        [padded(V.mT).reshape(states, N, n * padded(usual).size), floors], axis=-1
    )
    return Bracket(fading, edges, whiteners)


def _whitener(Z: Floats, usual: Floats) -> tuple[Floats, Floats]:
    """Upper triangular V, and what each diagonal element of V Z V' lacks of 1.

    Z may be singular, so its weights get a floor. Far below that, all variances count as equal.
    """
    factor, floor = factorise(Z), 1e-10 * variances(Z) + 1e-20 * usual
    d = np.maximum(variances(factor), floor)
    U = np.triu(factor.mT, 1) + np.eye(len(usual))
    return np.triu(np.linalg.inv(U)) / np.sqrt(d)[..., None], 1 - variances(factor) / d
