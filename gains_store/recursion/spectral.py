"""The spectral radius of an operator on covariances, from its action alone."""

from collections.abc import Callable

import numpy as np
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from ..riccati import Floats

MARGINAL = 1e-7  # a radius this close to 1 is 1, as far as the iteration lets one tell

_LARGE = 50_000  # elements, from which the power iteration is shorter and rougher
_DENSE = 256  # elements, up to which the operator may be written out as a matrix
_VANISHED = 1e-100  # a growth that leaves nothing to iterate on
_AVERAGE_EVERY = 4  # steps; averaging stops a periodic chain from cycling
_ARNOLDI_VECTORS = 30
_ARNOLDI_RESTARTS = 30
_FINEST = 1e-8  # the least relative error that is ever asked for

Operator = Callable[[Floats], Floats]


def spectral_radius(move: Operator, start: Floats) -> float:
    """`move` is linear and keeps matrices positive semidefinite. `start` is a batch of such.

    The radius is then an eigenvalue with a positive semidefinite eigenvector. Power iteration adds
    only such matrices, so it stays accurate where the operator is far from normal. Arnoldi's method
    takes over if other eigenvalues are too close.
    """
    X = start / np.abs(start).max()
    is_large = X.size >= _LARGE
    steps = 200 if is_large else 1500
    tolerance = 1e-5 if is_large else _FINEST
    growths = []
    for step in range(1, steps + 1):
        moved = move(X)
        growth = float(np.abs(moved).max())
        growths.append(growth)
        if growth < _VANISHED:
            return growth
        if np.abs(moved - growth * X).max() <= _allowed_error(growth, tolerance):
            return growth
        moved /= growth
        X = (X + moved) / 2 if step % _AVERAGE_EVERY == 0 else moved
        X /= np.abs(X).max()

    if X.size <= _DENSE:
        return _by_dense_matrix(move, X)
    try:
        return _by_arnoldi(move, X, _allowed_error(growths[-1], tolerance))
    except ArpackError:
        later_half = growths[steps // 2 :]
        return float(np.exp(np.mean(np.log(later_half))))


def _by_dense_matrix(move: Operator, like: Floats) -> float:
    columns = [move(unit.reshape(like.shape)).ravel() for unit in np.eye(like.size)]
    return float(np.abs(np.linalg.eigvals(np.array(columns))).max())


def _by_arnoldi(move: Operator, start: Floats, tolerance: float) -> float:
    def move_flat(vector: Floats) -> Floats:
        return move(vector.reshape(start.shape)).ravel()

    values, _ = eigs(
        LinearOperator((start.size, start.size), move_flat, dtype=float),
        k=1,
        which="LR",
        v0=start.ravel(),
        ncv=_ARNOLDI_VECTORS,
        tol=tolerance,
        maxiter=_ARNOLDI_RESTARTS,
    )
    return float(np.abs(values[0]))


def _allowed_error(radius: float, tolerance: float) -> float:
    """Close to 1 it must be small beside the distance from 1, for the verdict depends on it."""
    for_the_verdict = max(abs(1 - radius) / 1000, _FINEST)
    return radius * min(tolerance, for_the_verdict)
