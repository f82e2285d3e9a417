"""One step of the covariance recursion, shared by the compiler and the estimator.

Every function works on one matrix or on a batch. A System of shape (modes, ...) broadcasts against
covariances of shape (machine states, modes, n, n). docs/method.md has the notation.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Bools = NDArray[np.bool_]
Indices = NDArray[np.int32]

_ORDER_SLACK = 1e-9  # that `at_most` leaves for rounding, relative to the variances
_LEAST_SD = 1e-75  # keeps it from dividing by a variance of 0


class System(NamedTuple):
    """The matrices that decide the error, of one mode or stacked over all."""

    A: Floats
    C: Floats
    Q: Floats
    R: Floats
    S: Floats

    def mode(self, j: int | Indices) -> "System":
        """One mode's matrices, or a batch with those of each mode in `j`."""
        return System(*(matrix[j] for matrix in self))

    def measuring(self, present: Bools) -> "System":
        """Turn each absent output into independent unit noise.

        Its gain is then exactly 0, so all modes keep one shape and need no special case.
        """
        rows = present[..., :, None]
        columns = present[..., None, :]
        R = np.where(rows & columns, self.R, np.eye(present.shape[-1]))
        return System(self.A, self.C * rows, self.Q, R, self.S * columns)


@cache
def _identity(n: int) -> Floats:
    return np.eye(n)


def symmetric(X: Floats) -> Floats:
    return (X + X.mT) / 2


def variances(X: Floats) -> Floats:
    """The diagonal, without the negative zeros and crumbs that rounding leaves."""
    return np.maximum(X.diagonal(axis1=-2, axis2=-1), 0.0)


def innovation_covariance(system: System, Z: Floats) -> Floats:
    """Phi = C Z C' + R"""
    return system.C @ Z @ system.C.mT + system.R


def solve(Phi: Floats, sides: Floats) -> Floats:
    """Phi^-1 sides. Raises LinAlgError if Phi is singular."""
    if Phi.shape[-1] == 1 and Phi.all():  # LAPACK takes 20 times as long for one division
        return sides / Phi
    return np.linalg.solve(Phi, sides).astype(np.float64, copy=False)


def solve_or_project(Phi: Floats, sides: Floats) -> Floats:
    try:
        return solve(Phi, sides)
    except np.linalg.LinAlgError:  # an exact sensor measures what is already known exactly
        return np.linalg.pinv(Phi, hermitian=True) @ sides


def optimal_gains(system: System, Z: Floats) -> tuple[Floats, Floats]:
    """K = Z C' Phi^-1 and M = (A Z C' + S) Phi^-1. Raises LinAlgError if Phi is singular."""
    A, C, _, R, S = system
    ZC = Z @ C.mT
    Phi = C @ ZC + R
    K = solve(Phi, ZC.mT).mT
    return K, A @ K + (solve(Phi, S.mT).mT if S.any() else 0)


def predicted_covariance(system: System, Z: Floats, M: Floats) -> Floats:
    """W = (A - M C) Z (A - M C)' + Q - M S' - S M' + M R M', for any gain M."""
    A, C, Q, R, S = system
    F = A - M @ C
    return symmetric(F @ Z @ F.mT + Q + (M @ R - 2 * S) @ M.mT)


def filtered_covariance(system: System, Z: Floats, K: Floats) -> Floats:
    """P = (I - K C) Z (I - K C)' + K R K', for any gain K."""
    F = _identity(Z.shape[-1]) - K @ system.C
    return symmetric(F @ Z @ F.mT + K @ system.R @ K.mT)


def at_most(X: Floats, Y: Floats) -> Bools:
    """Whether X <= Y in the matrix order, up to rounding and whatever the states' units."""
    scale = np.sqrt(variances(np.abs(X) + np.abs(Y))) + _LEAST_SD
    gap = (Y - X) / (scale[..., :, None] * scale[..., None, :])
    return np.linalg.eigvalsh(gap)[..., 0] >= -_ORDER_SLACK


def with_real_deviations(X: Floats) -> Floats:
    """Lift variances that rounding left just below 0, so that their roots exist."""
    return np.where(_identity(X.shape[-1]), np.abs(X), X)
