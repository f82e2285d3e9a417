"""The one rotation that works on a covariance. ../factors.py says how that is stored.

A covariance is carried as P = U diag(d) U'. Nothing is ever subtracted from a variance, so a prior
of 1e16 does no harm, and single precision is enough.

A step stacks [x_next; x; y] = [A; I; C] x + [w; 0; v], whose covariance is then a weighted sum of
columns, plus that of the noise. `pivot` does all the work: on an output's row it is Bierman's
scalar update, and on the rows of x_next it gives the next factor. The noise is factored in the
same way, so correlated, singular and missing noises need no inverse and no special case.
"""

from typing import NamedTuple

import numpy as np

from ....gains_store.riccati import Floats
from ..factors import Sum, as_sum, factor_variances


class Belief(NamedTuple):
    """An estimate with the factor of its covariance. Both are changed in place."""

    x: Floats
    factor: Floats

    def assign(self, other: "Belief") -> None:
        self.x[:] = other.x
        self.factor[:] = other.factor


class Pivot(NamedTuple):
    """What one row of a sum tells of the rows above it."""

    variance: float  # the row's own
    gain: Floats  # their regression on it


def transform(G: Floats, factor: Floats) -> Sum:
    """The covariance of G x, for a matrix that is stored by columns."""
    U, d = as_sum(factor)
    return Sum(U @ G, d)


def pivot(total: Sum, row: int, noise: Floats, r: float, tiny: float) -> Pivot:
    """Rotate one row of the sum into a column of noise, whose weight is r.

    The sum is changed in place, to the covariance of the rows above given that row.
    """
    columns, d = total
    entries = columns[:, row, None]
    # Row k of `running` has the covariances with this row, from the noise and the first k columns.
    running = np.empty((len(d) + 1, row + 1), d.dtype)
    running[0, :row] = r * noise[:row]
    running[0, row] = r
    running[1:] = entries * d[:, None] * columns[:, : row + 1]
    variance = running.cumsum(axis=0, out=running)[:, row]
    inverse = 1 / np.where(variance > tiny, variance, np.inf)
    columns[:, :row] -= entries * inverse[:-1, None] * running[:-1, :row]
    d *= np.where(variance[1:] > tiny, variance[:-1] * inverse[1:], 1)
    return Pivot(variance[-1], inverse[-1] * running[-1, :row])


def refactorise(total: Sum, noise: Floats, factor: Floats, tiny: float) -> None:
    """Write the factor of the sum's first rows plus a noise, which is given as a factor too."""
    for a in reversed(range(len(factor))):
        factor[a, a], factor[a, :a] = pivot(total, a, noise[a], noise[a, a], tiny)


def propagate(A: Floats, Q: Floats, factor: Floats, tiny: float) -> None:
    """P = A P A' + Q. Q is a factor too, and may be P's."""
    refactorise(transform(A, factor), Q, factor, tiny)


def reach(C: Floats, factor: Floats) -> Floats:
    """The variance that each row of C x would have, were the states independent."""
    variances: Floats = (C * factor_variances(factor) * C).sum(axis=1)
    return variances
