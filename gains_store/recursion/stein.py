"""The linear equation behind every long-run figure: X = mix(F X F') + B, over a machine's entries.

It gives the error of fixed gains, each step of Newton's method and, transposed, the cost-to-go.
Sweeping it takes as many steps as the slowest filter or the longest stay lasts. So a small one is
solved by elimination. A large one is left to GMRES, with both causes taken out by doubling.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.lapack import dgetrf, dgetrs
from scipy.sparse import csc_array
from scipy.sparse.linalg import LinearOperator, gmres, splu

from ..riccati import Floats, symmetric
from .chain import ON_THE_DIAGONAL
from .work import Work, products

_DENSE, _SPARSE = 200, 4000  # the most unknowns for elimination, of either kind
_ELEMENTS = 150_000  # and the most elements
_BASIS = 2**23  # elements that GMRES keeps, where that is enough for 10 vectors
_LEVELS = 48  # of doubling


class SingularError(ArithmeticError):
    """The equation has no solution that can be found: F is not stable, or barely."""


class Mixing(NamedTuple):
    """Two weighted means in a row, through a few nodes that many entries share."""

    collect: Any  # sparse, (nodes, entries)
    spread: Any  # sparse, (entries, nodes)
    mass: Floats  # (entries,) the long-run probabilities, which mixing keeps

    def __call__(self, X: Floats) -> Floats:
        mixed: Floats = self.spread @ (self.collect @ X.reshape(len(X), -1))
        return mixed.reshape(X.shape)


def stein_solver(
    mix: Mixing, F: Floats, sd: Floats, work: Work, rtol: float
) -> Callable[[Floats], Floats]:
    """The function from B to X. `sd` (entries, n) has the roots of the sizes to expect in X.

    Both raise SingularError. `rtol` is the error allowed where the solution is not direct.
    """
    size = F.shape[-1] * (F.shape[-1] + 1) // 2
    unknowns, links = mix.collect.shape[0] * size, np.diff(mix.spread.indptr)[mix.collect.indices]
    if unknowns <= (_SPARSE if size <= 21 else _DENSE) and links.sum() * size**2 <= _ELEMENTS:
        return _by_elimination(mix, F, np.sqrt(mix.mass @ sd**2), work)
    return _by_iteration(mix, F, sd, work, rtol)


@cache
def _triangle(n: int) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any]]:
    """The rows and columns of a symmetric matrix's own elements, and the way back."""
    a, b = np.triu_indices(n)
    places = np.empty((n, n), dtype=np.intp)
    places[a, b] = places[b, a] = np.arange(len(a))
    return a, b, places


def _by_elimination(mix: Mixing, F: Floats, sd: Floats, work: Work) -> Callable[[Floats], Floats]:
    """The unknowns are the nodes' V = collect(F X F'), in units of `sd`."""
    (a, b, places), (collect, spread, _) = _triangle(len(sd)), mix
    G, units, size = F * (sd / sd[:, None]), sd[a] * sd[b], len(a)
    Ga, Gb = G[:, a], G[:, b]
    blocks = Ga[..., a] * Gb[..., b] + Ga[..., b] * Gb[..., a] * (a != b)
    # A link leads from a node through an entry to a node.
    counts = np.diff(spread.indptr)[collect.indices]
    last = np.repeat(np.arange(len(counts)), counts)
    entry = collect.indices[last]
    first = spread.indptr[entry] + np.arange(len(last)) - (counts.cumsum() - counts)[last]
    values = blocks[entry] * -(collect.data[last] * spread.data[first])[:, None, None]
    rows = (collect.indptr.searchsorted(last, "right") - 1)[:, None] * size + np.arange(size)
    columns = spread.indices[first, None] * size + np.arange(size)
    eye = np.arange(collect.shape[0] * size)
    at = np.append(rows.repeat(size, 1), eye), np.append(np.tile(columns, size), eye)
    divide, filled = _factorised(np.append(values, np.ones(len(eye))), *at)
    work.spend(700 + 0.1 * values.size + filled * (0.05 + 4e-4 * filled / len(eye)))

    def solve(B: Floats) -> Floats:
        work.spend(products(4, *F.shape[:2]) + 0.002 * filled)
        known = collect @ ((F @ B @ F.mT)[:, a, b] / units)
        V = divide(known.ravel()).reshape(known.shape)
        X: Floats = B + (spread @ (V * units))[:, places]
        return X

    return solve


def _factorised(
    values: Floats, rows: NDArray[Any], columns: NDArray[Any]
) -> tuple[Callable[[Floats], Floats], int]:
    """Division by the matrix in which these elements add up, and a measure of its factors."""
    if (size := rows[-1] + 1) <= _DENSE:
        *factors, zero = dgetrf(np.bincount(rows * size + columns, values).reshape(size, size))
        if not zero:
            return lambda side: dgetrs(*factors, side)[0], size**2 // 5
    else:
        with suppress(RuntimeError):
            lu = splu(csc_array((values, (rows, columns))), **ON_THE_DIAGONAL)
            return lu.solve, lu.nnz
    raise SingularError


def _by_iteration(
    mix: Mixing, F: Floats, sd: Floats, work: Work, rtol: float
) -> Callable[[Floats], Floats]:
    (entries, n), (a, b, places) = sd.shape, _triangle(F.shape[-1])
    units, F_transposed = sd[:, a] * sd[:, b], np.ascontiguousarray(F.mT)

    # Long stays, cycles and counters: each entry gets most of its mass from one other.
    node, to_entry = _largest(mix.spread)
    entry, to_node = _largest(mix.collect)
    weight = np.sqrt(to_entry * to_node[node])[:, None, None]
    along_paths = _doubling(weight * F[entry[node]], entry[node], sd, work)
    # A filter that is slow beside the chain sees only the mean of F.
    try:
        mean = np.tensordot(mix.mass, F, 1)[None]
        on_average = _doubling(mean, np.zeros(1, np.intp), np.sqrt(mix.mass @ sd**2)[None], work)
    except SingularError:
        on_average = np.zeros_like

    def apply(X: Floats) -> Floats:
        work.spend(products(4, entries, n))
        return X - mix(F @ X @ F_transposed)

    def roughly(B: Floats) -> Floats:
        X = along_paths(B)
        X = X + on_average(np.tensordot(mix.mass, B - apply(X), 1)[None])
        flat: Floats = ((X + along_paths(B - apply(X)))[:, a, b] / units).ravel()
        return flat

    def unpacked(flat: Floats) -> Floats:
        X: Floats = (flat.reshape(units.shape) * units)[:, places]
        return X

    def solve(B: Floats) -> Floats:
        shape, basis = (units.size,) * 2, int(np.clip(_BASIS // units.size, 10, 60))
        operator = LinearOperator(shape, lambda v: roughly(apply(unpacked(v))), dtype=np.float64)
        flat, failed = gmres(operator, roughly(symmetric(B)), rtol=rtol, restart=basis, maxiter=4)
        if failed:
            raise SingularError
        return unpacked(flat)

    return solve


def _largest(matrix: Any) -> tuple[NDArray[Any], Floats]:
    """The column and the value of each row's largest element."""
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    order = np.argsort(matrix.data, kind="stable")
    columns, values = np.zeros(matrix.shape[0], np.intp), np.zeros(matrix.shape[0])
    columns[rows[order]], values[rows[order]] = matrix.indices[order], matrix.data[order]
    return columns, values


def _doubling(
    G: Floats, parent: NDArray[Any], sd: Floats, work: Work
) -> Callable[[Floats], Floats]:
    """Nearly solves X[e] = G[e] X[parent[e]] G[e]' + B[e]. Each level reaches twice as far back."""
    levels: list[tuple[NDArray[Any], NDArray[Any], Floats]] = []
    live, G, parent = np.arange(len(G)), G.copy(), parent.copy()
    while True:
        reach = (
            ((G[live] * sd[parent[live], None] / sd[live, :, None]) ** 2).sum(axis=2).max(axis=1)
        )
        if len(levels) == _LEVELS or not reach.max() < 1e40:
            raise SingularError
        G[live[reach < 0.01]] = 0
        if not len(live := live[reach >= 0.01]):
            break
        levels.append((live, parent[live], G[live]))
        G[live], parent[live] = G[live] @ G[parent[live]], parent[parent[live]]
    amount = sum(products(3, len(live), sd.shape[1]) for live, _, _ in levels)
    work.spend(amount)

    def solve(B: Floats) -> Floats:
        work.spend(amount)
        X = B.copy()
        for live, parent, G in levels:
            X[live] += G @ X[parent] @ G.mT
        return X

    return solve
