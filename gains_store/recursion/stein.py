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

# Elimination is used up to these sizes.
_DENSE = 200  # unknowns, in a dense matrix
_SPARSE = 4000  # unknowns, in a sparse one
_SPARSE_STATES = 6  # of the model, beyond which only the dense limit holds
_ELEMENTS = 150_000  # of the matrix

# GMRES keeps as many vectors as fit in _BASIS elements, within these bounds.
_BASIS = 2**23
_LEAST_VECTORS = 10
_MOST_VECTORS = 60
_RESTARTS = 4

# Doubling follows the factor by which a variance is carried on, which is its reach.
_FADED = 0.01  # a reach that is left to GMRES
_EXPLODED = 1e40
_LEVELS = 48

Solver = Callable[[Floats], Floats]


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


class _Triangle(NamedTuple):
    """The elements of a symmetric matrix that are its own: X[a, b] packs them."""

    a: NDArray[Any]  # their rows
    b: NDArray[Any]  # their columns
    places: NDArray[Any]  # (n, n); packed[places] is X again


class _Links(NamedTuple):
    """Each way from a node through an entry to a node."""

    source: NDArray[Any]
    entry: NDArray[Any]
    target: NDArray[Any]
    weight: Floats


class _Factors(NamedTuple):
    """A factorised matrix."""

    divide: Solver
    filled: int  # a measure of the factors' elements, by which work is counted


class _Level(NamedTuple):
    """One round of doubling, for the entries that still reach so far back."""

    entries: NDArray[Any]
    ancestors: NDArray[Any]
    G: Floats  # carries each ancestor's X to its entry


def stein_solver(mix: Mixing, F: Floats, sd: Floats, work: Work, rtol: float) -> Solver:
    """The function from B to X. `sd` (entries, n) has the roots of the sizes to expect in X.

    Both raise SingularError. `rtol` is the error allowed where the solution is not direct.
    """
    n = F.shape[-1]
    per_node = n * (n + 1) // 2
    unknowns = mix.collect.shape[0] * per_node
    elements = _link_counts(mix).sum() * per_node**2
    most_unknowns = _SPARSE if n <= _SPARSE_STATES else _DENSE
    if unknowns <= most_unknowns and elements <= _ELEMENTS:
        return _by_elimination(mix, F, _mean_sd(mix, sd), work)
    return _by_iteration(mix, F, sd, work, rtol)


def _mean_sd(mix: Mixing, sd: Floats) -> Floats:
    return np.sqrt(mix.mass @ sd**2)


@cache
def _triangle(n: int) -> _Triangle:
    a, b = np.triu_indices(n)
    places = np.empty((n, n), dtype=np.intp)
    places[a, b] = np.arange(len(a))
    places[b, a] = np.arange(len(a))
    return _Triangle(a, b, places)


def _link_counts(mix: Mixing) -> NDArray[Any]:
    """For each element of `collect`, the number of nodes that spread to its entry."""
    counts: NDArray[Any] = np.diff(mix.spread.indptr)[mix.collect.indices]
    return counts


def _links(mix: Mixing) -> _Links:
    """A link pairs an element of `collect` with one of `spread` that has the same entry."""
    collect, spread, _ = mix
    counts = _link_counts(mix)
    in_collect = np.repeat(np.arange(len(counts)), counts)
    entry = collect.indices[in_collect]
    first_link = counts.cumsum() - counts
    in_spread = spread.indptr[entry] + np.arange(len(in_collect)) - first_link[in_collect]
    return _Links(
        source=spread.indices[in_spread],
        entry=entry,
        target=collect.indptr.searchsorted(in_collect, "right") - 1,
        weight=collect.data[in_collect] * spread.data[in_spread],
    )


def _packed_maps(G: Floats) -> Floats:
    """For each G, the matrix that takes a packed X to the packed G X G'."""
    a, b, _ = _triangle(G.shape[-1])
    Ga = G[:, a]
    Gb = G[:, b]
    off_diagonal = a != b  # such an element stands in X twice
    maps: Floats = Ga[..., a] * Gb[..., b] + Ga[..., b] * Gb[..., a] * off_diagonal
    return maps


def _by_elimination(mix: Mixing, F: Floats, sd: Floats, work: Work) -> Solver:
    """The unknowns are the nodes' V = collect(F X F'), packed and in units of `sd`.

    With X = spread(V) + B, they solve V - collect(F spread(V) F') = collect(F B F').
    """
    a, b, places = _triangle(len(sd))
    units = sd[a] * sd[b]
    per_node = len(a)

    # The matrix is the identity, less one block for each link.
    links = _links(mix)
    maps = _packed_maps(F * (sd / sd[:, None]))
    blocks = maps[links.entry] * -links.weight[:, None, None]
    block_rows = links.target[:, None] * per_node + np.arange(per_node)
    block_columns = links.source[:, None] * per_node + np.arange(per_node)
    unknowns = mix.collect.shape[0] * per_node
    diagonal = np.arange(unknowns)
    divide, filled = _factorised(
        values=np.append(blocks, np.ones(unknowns)),
        rows=np.append(block_rows.repeat(per_node, axis=1), diagonal),
        columns=np.append(np.tile(block_columns, per_node), diagonal),
        size=unknowns,
    )
    work.spend(700 + 0.1 * blocks.size + filled * (0.05 + 4e-4 * filled / unknowns))

    def solve(B: Floats) -> Floats:
        work.spend(products(4, len(F), len(sd)) + 0.002 * filled)
        known = mix.collect @ ((F @ B @ F.mT)[:, a, b] / units)
        V = divide(known.ravel()).reshape(known.shape)
        X: Floats = B + (mix.spread @ (V * units))[:, places]
        return X

    return solve


def _factorised(values: Floats, rows: NDArray[Any], columns: NDArray[Any], size: int) -> _Factors:
    """Of the square matrix in which these elements add up."""
    if size <= _DENSE:
        matrix = np.bincount(rows * size + columns, values).reshape(size, size)
        lu, pivots, singular = dgetrf(matrix)
        if not singular:
            return _Factors(lambda side: dgetrs(lu, pivots, side)[0], size**2 // 5)
    else:
        with suppress(RuntimeError):
            sparse_lu = splu(csc_array((values, (rows, columns))), **ON_THE_DIAGONAL)
            return _Factors(sparse_lu.solve, sparse_lu.nnz)
    raise SingularError


def _by_iteration(mix: Mixing, F: Floats, sd: Floats, work: Work, rtol: float) -> Solver:
    """GMRES on X, packed and in units of `sd`, with two rough solvers as its preconditioner."""
    entries, n = sd.shape
    a, b, places = _triangle(n)
    units = sd[:, a] * sd[:, b]
    F_transposed = np.ascontiguousarray(F.mT)
    along_paths = _along_likeliest_paths(mix, F, sd, work)
    on_average = _on_average(mix, F, sd, work)

    def left_side(X: Floats) -> Floats:
        work.spend(products(4, entries, n))
        return X - mix(F @ X @ F_transposed)

    def roughly(B: Floats) -> Floats:
        """Each solver works on what the one before has left. The result is packed."""
        X = along_paths(B)
        mean_residual = np.tensordot(mix.mass, B - left_side(X), 1)
        X = X + on_average(mean_residual[None])
        X = X + along_paths(B - left_side(X))
        packed: Floats = (X[:, a, b] / units).ravel()
        return packed

    def unpacked(packed: Floats) -> Floats:
        X: Floats = (packed.reshape(units.shape) * units)[:, places]
        return X

    def preconditioned(packed: Floats) -> Floats:
        return roughly(left_side(unpacked(packed)))

    def solve(B: Floats) -> Floats:
        operator = LinearOperator((units.size, units.size), preconditioned, dtype=np.float64)
        vectors = int(np.clip(_BASIS // units.size, _LEAST_VECTORS, _MOST_VECTORS))
        known = roughly(symmetric(B))
        packed, failed = gmres(operator, known, rtol=rtol, restart=vectors, maxiter=_RESTARTS)
        if failed:
            raise SingularError
        return unpacked(packed)

    return solve


def _along_likeliest_paths(mix: Mixing, F: Floats, sd: Floats, work: Work) -> Solver:
    """For long stays, cycles and counters: each entry gets most of its mass from one other."""
    main_node, share_of_entry = _largest(mix.spread)
    main_entry, share_of_node = _largest(mix.collect)
    parent = main_entry[main_node]
    share_from_parent = share_of_entry * share_of_node[main_node]
    return _doubling(np.sqrt(share_from_parent)[:, None, None] * F[parent], parent, sd, work)


def _on_average(mix: Mixing, F: Floats, sd: Floats, work: Work) -> Solver:
    """For a filter that is slow beside the chain, and so sees only the mean of F."""
    mean_F = np.tensordot(mix.mass, F, 1)
    its_own_parent = np.zeros(1, np.intp)
    try:
        return _doubling(mean_F[None], its_own_parent, _mean_sd(mix, sd)[None], work)
    except SingularError:
        return np.zeros_like


def _largest(matrix: Any) -> tuple[NDArray[Any], Floats]:
    """The column and the value of each row's largest element."""
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    columns = np.zeros(matrix.shape[0], np.intp)
    values = np.zeros(matrix.shape[0])
    # The elements are written in rising order, so each row is left with its largest.
    rising = np.argsort(matrix.data, kind="stable")
    columns[rows[rising]] = matrix.indices[rising]
    values[rows[rising]] = matrix.data[rising]
    return columns, values


def _doubling(G: Floats, parent: NDArray[Any], sd: Floats, work: Work) -> Solver:
    """Nearly solves X[e] = G[e] X[parent[e]] G[e]' + B[e]."""
    levels = _levels(G, parent, sd)
    amount = sum(products(3, len(level.entries), sd.shape[1]) for level in levels)
    work.spend(amount)

    def solve(B: Floats) -> Floats:
        work.spend(amount)
        X = B.copy()
        for level in levels:
            X[level.entries] += level.G @ X[level.ancestors] @ level.G.mT
        return X

    return solve


def _levels(G: Floats, parent: NDArray[Any], sd: Floats) -> list[_Level]:
    """Each level reaches twice as far back as the one before, until all has faded."""
    G = G.copy()
    ancestor = parent.copy()
    live = np.arange(len(G))
    levels: list[_Level] = []
    while True:
        in_units = G[live] * sd[ancestor[live], None] / sd[live, :, None]
        reach = (in_units**2).sum(axis=2).max(axis=1)
        if len(levels) == _LEVELS or not reach.max() < _EXPLODED:
            raise SingularError
        G[live[reach < _FADED]] = 0
        live = live[reach >= _FADED]
        if len(live) == 0:
            return levels
        levels.append(_Level(live, ancestor[live], G[live]))
        G[live] = G[live] @ G[ancestor[live]]
        ancestor[live] = ancestor[ancestor[live]]
