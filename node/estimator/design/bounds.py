"""When a table's covariance can be believed: the rule, and what it needs to know of each entry.

An entry's Z is an average over histories, and on a given path the real covariance can be far from
it. So the estimator carries two bounds, in the matrix order:

    lower <= the Kalman filter's covariance <= the real one <= upper

On the table they are multiples of Z, low <= 1 <= high, and a step moves those two numbers alone:

- The entry hands on W. With its gain fixed, the real covariance is affine in the prior, so the
  excess of `high` fades by the largest share of W that is F Z F', where F = A - M C. The Kalman
  filter's is concave in the prior, so the shortfall of `low` fades at least as its chord does.
- The next entry's Z differs from W, by factors between two eigenvalues. They widen the bounds.
- A single step seldom renews every direction, so its share is often 1. On a schedule, each entry
  has one way in for many steps. The share is then taken of the whole stretch so far, and the table
  is entered only where a stretch begins.

The table serves while high <= STAY low. Otherwise the bounds become two covariances, each stepped
exactly, of which `upper` gives the gains and is published. When both are within JOIN of an entry's
Z, the table takes over again. Exact steps never widen the ratio, so the published covariance is
always within STAY of the real one. Nothing is forgiven on the way.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ....gains_store.riccati import (
    Bools,
    Floats,
    System,
    optimal_gains,
    predicted_covariance,
    variances,
)
from ....gains_store.table import Table
from ..factors import factorise, padded

STAY, JOIN = 2.0, 1.3  # as in kernel/bracket.h
NEVER = 1e30  # an edge that is never taken on the table


class Bracket(NamedTuple):
    """For the entries of the steady part."""

    fading: Floats  # (entries, 2) the shares of low - 1 and of high - 1 that a step keeps
    edges: Floats  # (entries, next mode, 2) the factors on low and on high
    whiteners: Floats  # (entries, ...) V by padded columns, with V Z V' = I; then V floor V'


def bracket(table: Table, usual: Floats, batches: list[slice]) -> Bracket:
    """`batches` cover the steady states. `usual` is each state's usual variance."""
    model, first = table.chain, table.trie_states
    (N, _, n), states = model.C.shape, len(table.next) - first
    V, floors = np.empty((states, N, n, n)), np.empty((states, N, n))
    fading, edges = np.empty((states, N, 2)), np.full((states, N, N, 2), NEVER)
    for at in batches:
        V[at], floors[at] = _whitener(table.Z[first:][at], usual)
    for at in batches:
        Z, next = table.Z[first:][at], table.next[first:][at] - first
        M = table.M[first:][at]
        W = predicted_covariance(model.system, Z, M)
        fading[at] = _shares(_inherited(model.system, Z, M, np.stack([Z, Z])), W, usual)
        for i in range(N):
            s, j = np.nonzero(table.possible[first:][next, i] & (model.transition[:, i] > 0))
            by, floor = V[next[s, j], i], floors[next[s, j], i]
            ratios = np.linalg.eigvalsh(by @ W[s, j] @ by.mT + floor[..., None] * np.eye(n))
            edges[at][s, j, i] = ratios[:, [0, -1]].clip(0, NEVER)
    for entries, kept in _along_stretches(table, usual):
        fading.reshape(-1, 2)[entries], floors.reshape(-1, n)[entries] = kept, NEVER
    whiteners = np.concatenate(
        [padded(V.mT).reshape(states, N, n * padded(usual).size), floors], axis=-1
    )
    return Bracket(fading, edges, whiteners)


def _inherited(system: System, Z: Floats, M: Floats, shapes: Floats) -> Floats:
    """What a step makes of a shortfall from Z, and of an excess, that have these two shapes."""
    F, short = system.A - M @ system.C, Z - (1 - 1 / STAY) * shapes[0]
    least = predicted_covariance(system, short, optimal_gains(system, short)[1])
    lacking = (predicted_covariance(system, Z, M) - least) / (1 - 1 / STAY)
    return np.stack([lacking, F @ shapes[1] @ F.mT])


def _shares(shapes: Floats, W: Floats, usual: Floats) -> Floats:
    by = _whitener(W, usual)[0]
    return np.moveaxis(np.linalg.eigvalsh(by @ shapes @ by.mT)[..., -1].clip(0, 1), 0, -1)


def _along_stretches(table: Table, usual: Floats) -> Iterator[tuple[NDArray[np.intp], Floats]]:
    """The entries inside a stretch, a step at a time, with their fading."""
    model, first, N = table.chain, table.trie_states, len(table.chain.modes)
    T, possible = model.transition, table.possible[first:]
    forced = (T == 1) & ~np.eye(N, dtype=np.bool_)
    if not forced.any():
        return
    state, before = np.nonzero(possible)
    edge, after = np.nonzero((T > 0)[before])
    sources = (state * N + before)[edge]
    targets = (table.next[first:].ravel()[sources] - first) * N + after
    scheduled = (forced | forced.any(axis=0)[:, None])[sources % N, after]
    linked = scheduled & (np.bincount(targets)[targets] == 1)
    sources, targets = sources[linked], targets[linked]

    Z, M = (X[first:].reshape(-1, *X.shape[2:]) for X in (table.Z, table.M))
    entries = np.flatnonzero(_marked(sources, len(Z)) & ~_marked(targets, len(Z)))
    shapes, so_far = np.stack([Z[entries]] * 2), None
    while len(entries):
        system = model.system.mode((entries % N).astype(np.int32))
        shapes = _inherited(system, Z[entries], M[entries], shapes)
        left = _shares(shapes, predicted_covariance(system, Z[entries], M[entries]), usual)
        if so_far is not None:
            yield entries, np.minimum(left / np.maximum(so_far, 1e-300), 1)
        onward = _marked(entries, len(Z))[sources]
        order = np.argsort(entries)
        parents = order[entries[order].searchsorted(sources[onward])]
        entries, shapes, so_far = targets[onward], shapes[:, parents], left[parents]


def _marked(entries: NDArray[np.intp], size: int) -> Bools:
    return np.bincount(entries, minlength=size) > 0


def _whitener(Z: Floats, usual: Floats) -> tuple[Floats, Floats]:
    """Upper triangular V, and what each diagonal element of V Z V' lacks of 1.

    Z may be singular, so its weights get a floor. Far below that, all variances count as equal.
    """
    factor, floor = factorise(Z), 1e-10 * variances(Z) + 1e-20 * usual
    d = np.maximum(variances(factor), floor)
    U = np.triu(factor.mT, 1) + np.eye(len(usual))
    return np.triu(np.linalg.inv(U)) / np.sqrt(d)[..., None], 1 - variances(factor) / d
