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
  is entered only where a stretch begins, by a report that is off its beat too.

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
    Indices,
    System,
    optimal_gains,
    predicted_covariance,
    variances,
)
from ....gains_store.table import Table
from ..factors import factorise, padded

# As in kernel/bracket.h. STAY keeps the published sd within 1.41 times the real one. JOIN is well
# below it, so that the table is not left again at once.
STAY = 2.0
JOIN = 1.3
BARRED = 1e30  # a factor that fails either, for an edge or an entry that must not be taken

# A weight of Z's factor counts as 0 below these shares of its own variance, and of the usual one.
_OWN_FLOOR = 1e-10
_USUAL_FLOOR = 1e-20

Entries = NDArray[np.intp]  # numbered within the steady part


class BoundArrays(NamedTuple):
    """For the entries of the steady part, by machine state and mode."""

    fading: Floats  # (..., 2) the shares of low - 1 and of high - 1 that a step keeps
    edges: Floats  # (..., the next mode's kind, 2) the factors on low and on high
    whiteners: Floats  # (..., n, padded) V by columns, with V Z V' = I
    floors: Floats  # (..., n) what each diagonal element of V Z V' lacks of 1


class _Whitener(NamedTuple):
    """Upper triangular V, with V Z V' + diag(floors) = I."""

    V: Floats
    floors: Floats


class _Jumps(NamedTuple):
    """Among the modes of a table's chain."""

    kinds: Indices  # (N,) an entry has one edge for each kind of mode that follows it
    on_time: Floats  # (N, N) their chances, where every report keeps its time


def bound_arrays(table: Table, usual: Floats, batches: list[slice]) -> BoundArrays:
    """`batches` cover the steady states. `usual` is each state's usual variance."""
    system = table.chain.system
    Z = table.Z[table.trie_states :]
    M = table.M[table.trie_states :]
    states, N, n, _ = Z.shape
    jumps = _jumps(table)

    whitener = _Whitener(np.empty(Z.shape), np.empty((states, N, n)))
    for batch in batches:
        whitener.V[batch], whitener.floors[batch] = _whitener(Z[batch], usual)

    stretches = list(_along_stretches(table, jumps, usual))
    inside = np.zeros((states, N), np.bool_)  # a stretch, and past its start
    for entries, _ in stretches:
        inside.flat[entries] = True

    fading = np.empty((states, N, 2))
    edges = np.empty((states, N, jumps.kinds.max() + 1, 2))
    for batch in batches:
        W = predicted_covariance(system, Z[batch], M[batch])
        shapes = _inherited(system, Z[batch], M[batch], np.stack([Z[batch], Z[batch]]))
        fading[batch] = _shares(shapes, W, usual)
        edges[batch] = _edges(table, jumps, inside, batch, W, whitener)

    for entries, kept in stretches:
        fading.reshape(-1, 2)[entries] = kept
    whitener.floors[inside] = BARRED  # a stretch is entered only at its start
    return BoundArrays(fading, edges, padded(whitener.V.mT), whitener.floors)


def _jumps(table: Table) -> _Jumps:
    if not table.model.sensors:
        return _Jumps(np.arange(len(table.model.modes), dtype=np.int32), table.model.transition)
    return _Jumps(table.schedule.kinds, table.schedule.on_time_transition)


def _edges(
    table: Table, jumps: _Jumps, inside: Bools, batch: slice, W: Floats, whitener: _Whitener
) -> Floats:
    """For these steady states: the extreme eigenvalues of W over each next entry's Z."""
    first = table.trie_states
    following = table.next[first:][batch] - first
    states, N, n, _ = W.shape

    # Each way on, from an entry (state, mode) to the entry (target, after).
    mode, after = (np.tile(modes, states) for modes in np.nonzero(table.chain.transition))
    state = np.repeat(np.arange(states), len(mode) // states)
    target = following[state, mode]
    slips_into_a_stretch = (jumps.on_time[mode, after] == 0) & inside[target, after]
    is_open = table.possible[first:][target, after] & ~slips_into_a_stretch

    edges = np.full((states, N, jumps.kinds.max() + 1, 2), BARRED)
    for kind in range(edges.shape[2]):
        ways = np.flatnonzero(is_open & (jumps.kinds[after] == kind))
        source = (state[ways], mode[ways])
        V = whitener.V[target[ways], after[ways]]
        floors = whitener.floors[target[ways], after[ways]]
        ratios = np.linalg.eigvalsh(V @ W[source] @ V.mT + floors[..., None] * np.eye(n))
        edges[*source, kind] = ratios[:, [0, -1]].clip(0, BARRED)
    return edges


def _inherited(system: System, Z: Floats, M: Floats, shapes: Floats) -> Floats:
    """What a step makes of a shortfall from Z, and of an excess, that have these two shapes."""
    shortfall, excess = shapes
    depth = 1 - 1 / STAY  # of the deepest shortfall on the table, to which the chord is drawn
    lowest = Z - depth * shortfall
    _, best_gain = optimal_gains(system, lowest)
    least = predicted_covariance(system, lowest, best_gain)
    chord = (predicted_covariance(system, Z, M) - least) / depth
    F = system.A - M @ system.C
    return np.stack([chord, F @ excess @ F.mT])


def _shares(shapes: Floats, W: Floats, usual: Floats) -> Floats:
    """(..., 2): the largest share of W that each of the two shapes is, in any direction."""
    V = _whitener(W, usual).V
    largest = np.linalg.eigvalsh(V @ shapes @ V.mT)[..., -1]
    return np.moveaxis(largest.clip(0, 1), 0, -1)


def _scheduled_links(table: Table, T: Floats) -> tuple[Entries, Entries]:
    """From and to: the edges on a schedule that are the only way into their entry."""
    first = table.trie_states
    N = len(T)
    forced = (T == 1) & ~np.eye(N, dtype=np.bool_)
    if not forced.any():
        return np.zeros(0, np.intp), np.zeros(0, np.intp)
    on_schedule = forced | forced.any(axis=0)[:, None]  # a forced jump, or any jump after one

    state, before = np.nonzero(table.possible[first:])
    edge, after = np.nonzero((T > 0)[before])
    sources = (state * N + before)[edge]
    targets = (table.next[first:].ravel()[sources] - first) * N + after
    only_way_in = np.bincount(targets)[targets] == 1
    linked = on_schedule[sources % N, after] & only_way_in
    return sources[linked], targets[linked]


def _along_stretches(
    table: Table, jumps: _Jumps, usual: Floats
) -> Iterator[tuple[Entries, Floats]]:
    """The entries inside all stretches, a step at a time, with their fading."""
    N, m, n = table.chain.C.shape
    Z = table.Z[table.trie_states :].reshape(-1, n, n)
    M = table.M[table.trie_states :].reshape(-1, n, m)
    sources, targets = _scheduled_links(table, jumps.on_time)

    entries = np.flatnonzero(_marked(sources, len(Z)) & ~_marked(targets, len(Z)))  # the starts
    shapes = np.stack([Z[entries], Z[entries]])
    kept_before: Floats | None = None  # of the whole stretch, up to the step before
    while len(entries):
        system = table.chain.system.mode((entries % N).astype(np.int32))
        shapes = _inherited(system, Z[entries], M[entries], shapes)
        kept = _shares(shapes, predicted_covariance(system, Z[entries], M[entries]), usual)
        if kept_before is not None:
            yield entries, np.minimum(kept / np.maximum(kept_before, 1e-300), 1)

        onward = _marked(entries, len(Z))[sources]
        order = np.argsort(entries)
        parents = order[entries[order].searchsorted(sources[onward])]
        entries = targets[onward]
        shapes = shapes[:, parents]
        kept_before = kept[parents]


def _marked(entries: Entries, size: int) -> Bools:
    return np.bincount(entries, minlength=size) > 0


def _whitener(Z: Floats, usual: Floats) -> _Whitener:
    """Z may be singular, so its weights get a floor. Far below that, all variances count alike."""
    factor = factorise(Z)
    weights = variances(factor)
    floored = np.maximum(weights, _OWN_FLOOR * variances(Z) + _USUAL_FLOOR * usual)
    U = np.triu(factor.mT, 1) + np.eye(len(usual))
    V = np.triu(np.linalg.inv(U)) / np.sqrt(floored)[..., None]
    return _Whitener(V, 1 - weights / floored)
