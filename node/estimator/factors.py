"""The exact Kalman step, on factors of the covariance. kernel/factors.h is the same in C.

A covariance is carried as P = U diag(d) U', with U unit upper triangular. Nothing is ever
subtracted from a variance, so a prior of 1e16 does no harm, and single precision is enough.

A step stacks [x_next; x; y] = [A; I; C] x + [w; 0; v], whose covariance is then a weighted sum of
columns, plus that of the noise. One rotation, `pivot`, does all the work: on an output's row it is
Bierman's scalar update, and on the rows of x_next it gives the next factor. The noise is factored
in the same way, so correlated, singular and missing noises need no inverse and no special case.

A factor is stored as the kernel has it: row k holds column k of U, with d[k] in place of the 1.
"""

from math import prod
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from ...gains_store.riccati import Bools, Floats, variances


class Sum(NamedTuple):
    """The covariance columns' diag(d) columns. `pivot` changes both in place."""

    columns: Floats
    d: Floats

    def covariance(self, rows: slice) -> Floats:
        part = self.columns[:, rows]
        return (part.T * self.d) @ part


def aligned(shape: tuple[int, ...], dtype: DTypeLike) -> Floats:
    """Zeros that start on a cache line, so that no vector of the kernel's straddles two."""
    size = prod(shape)
    room = np.zeros(size + 16, dtype)
    start = -room.__array_interface__["data"][0] % 64 // room.itemsize
    return room[start : start + size].reshape(shape)


def padded(X: Floats) -> Floats:
    """With zeros after each row, up to a whole number of the kernel's vectors."""
    size = X.shape[-1]
    wide = aligned((*X.shape[:-1], -(-size // 4) * 4), X.dtype)
    wide[..., :size] = X
    return wide


def factorise(P: Floats) -> Floats:
    """The factor of a covariance, or of each in a batch. Singular ones are fine."""
    P, factor, whole = P.copy(), np.zeros(P.shape), variances(P)
    for k in reversed(range(P.shape[-1])):
        d = P[..., k, k, None]
        known = d <= 4e-16 * (P.shape[-1] - k - 1) * whole[..., k, None]  # mere rounding
        U = P[..., :k, k] / np.where(known, np.inf, d)
        P[..., :k, :k] -= U[..., :, None] * P[..., None, :k, k]
        factor[..., k, :k], factor[..., k, k : k + 1] = U, np.where(known, 0, d)
    return factor


def as_sum(factor: Floats) -> Sum:
    n = len(factor)
    below = np.tri(n, k=-1, dtype=np.bool_)
    return Sum(
        np.where(below, factor[:, :n], np.eye(n, dtype=factor.dtype)), factor.diagonal().copy()
    )


def transform(G: Floats, factor: Floats) -> Sum:
    """The covariance of G' x, for a matrix stored by columns."""
    U, d = as_sum(factor)
    return Sum(U @ G, d)


def factor_variances(factor: Floats) -> Floats:
    U, d = as_sum(factor)
    found: Floats = (U * d[:, None] * U).sum(axis=0)
    return found


def pivot(total: Sum, row: int, noise: Floats, r: float, tiny: float) -> tuple[float, Floats]:
    """Rotate one row of the sum into a column of noise, whose weight is r.

    Returns the row's variance, and the regression of the rows above on it. The sum is left with
    their covariance given that row.
    """
    columns, d = total
    f = columns[:, row, None]
    # Row k: the covariances with this row, from the noise and the first k columns.
    running = np.empty((len(d) + 1, row + 1), d.dtype)
    running[0, :row], running[0, row] = r * noise[:row], r
    running[1:] = f * d[:, None] * columns[:, : row + 1]
    variance = running.cumsum(axis=0, out=running)[:, row]
    inverse = 1 / np.where(variance > tiny, variance, np.inf)
    columns[:, :row] -= f * inverse[:-1, None] * running[:-1, :row]
    d *= np.where(variance[1:] > tiny, variance[:-1] * inverse[1:], 1)
    return variance[-1], inverse[-1] * running[-1, :row]


def refactorise(total: Sum, noise: Floats, factor: Floats, tiny: float) -> None:
    """Write the factor of the sum's first rows, plus noise that is given as a factor."""
    for a in reversed(range(len(factor))):
        factor[a, a], factor[a, :a] = pivot(total, a, noise[a], noise[a, a], tiny)


def measure(
    total: Sum, noise: Floats, r: Floats, used: Bools, e: Floats, tiny: float
) -> tuple[Sum, Floats, Floats, float]:
    """Condition the stack on the outputs that are used, the last first.

    `noise` and `r` are the outputs' columns of noise and their weights. Returns what is left of the
    sum, the correction of the mean, the variance of each innovation in its turn, and the NIS.
    """
    first, nis = total.columns.shape[1] - len(e), 0.0
    shift, pivots = np.zeros_like(total.columns[0]), np.zeros_like(e)
    for i in reversed(range(len(e))):
        row = first + i
        if used[i]:
            variance, gain = pivot(total, row, noise[i], r[i], tiny)
            news = e[i] - shift[row]
            shift[:row] += news * gain
            nis += news / variance * news if variance > tiny else 0
            pivots[i] = max(variance, tiny)
        elif noise[i, :row].any():  # its noise stays unknown, and others share in it
            total = Sum(np.vstack([total.columns, noise[i]]), np.append(total.d, r[i]))
    return total, shift, pivots, float(nis)
