"""The spectral radius of an operator on covariances, from its action alone."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from ..riccati import Floats

MARGINAL = 1e-7  # a radius this close to 1 is 1, as far as the iteration lets one tell


def spectral_radius(move: Callable[[Floats], Floats], start: Floats) -> float:
    """`move` is linear and keeps matrices positive semidefinite. `start` is a batch of such.

    The radius is then an eigenvalue with a positive semidefinite eigenvector. Power iteration adds
    only such matrices, so it stays accurate where the operator is far from normal. Arnoldi's method
    takes over if other eigenvalues are too close.
    """
    X, growths = start / np.abs(start).max(), []
    steps, tolerance = (1500, 1e-8) if X.size < 50_000 else (200, 1e-5)
    for step in range(steps):
        moved = move(X)
        growths.append(float(np.abs(moved).max()))
        if growths[-1] < 1e-100 or np.abs(moved - growths[-1] * X).max() <= _near_one(
            growths[-1], tolerance
        ):
            return growths[-1]
        moved /= growths[-1]
        X = (X + moved) / 2 if step % 4 == 3 else moved  # averaging stops a periodic chain cycling
        X /= np.abs(X).max()
    if X.size <= 256:
        columns = [move(unit.reshape(X.shape)).ravel() for unit in np.eye(X.size)]
        return float(np.abs(np.linalg.eigvals(np.array(columns))).max())
    operator = LinearOperator(
        (X.size,) * 2, lambda v: move(v.reshape(X.shape)).ravel(), dtype=float
    )
    with suppress(ArpackError):
        values, _ = eigs(
            operator,
            1,
            which="LR",
            v0=X.ravel(),
            ncv=30,
            tol=_near_one(growths[-1], tolerance),
            maxiter=30,
        )
        return float(np.abs(values[0]))
    return float(np.exp(np.mean(np.log(growths[steps // 2 :]))))


def _near_one(radius: float, tolerance: float) -> float:
    """The error that is allowed. Close to 1 it must be small, for the verdict depends on it."""
    return radius * min(tolerance, max(abs(1 - radius) / 1000, 1e-8))
