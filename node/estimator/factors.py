"""Covariances as the kernel stores them: as factors, and as triangles.

A covariance is carried as P = U diag(d) U', with U unit upper triangular. Its factor is one array,
whose row k holds column k of U, with d[k] in place of the 1. reference/factors.py works on these.
A covariance that is published is its lower triangle, by rows.
"""

from functools import cache
from math import prod
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from ...gains_store.riccati import Floats, Indices, variances

VECTOR = 4  # numbers in one of the kernel's vectors
_CACHE_LINE = 64  # bytes
# Of a variance, what each elimination of another state can leave behind.
_ROUNDING = 4e-16
_SINGLE_ROUNDING = 2e-7


class Sum(NamedTuple):
    """The covariance columns' diag(d) columns. Each row of the array is one column of the sum."""

    columns: Floats
    d: Floats

    def covariance(self, rows: slice = slice(None)) -> Floats:
        part = self.columns[:, rows]
        return (part.T * self.d) @ part

    def plus(self, columns: Floats, d: Floats | float) -> "Sum":
        return Sum(np.vstack([self.columns, columns]), np.append(self.d, d))


def aligned(shape: tuple[int, ...], dtype: DTypeLike) -> Floats:
    """Zeros that start on a cache line, so that no vector of the kernel's straddles two."""
    size = prod(shape)
    room = np.zeros(size + _CACHE_LINE, dtype)
    address = room.__array_interface__["data"][0]
    start = -address % _CACHE_LINE // room.itemsize
    return room[start : start + size].reshape(shape)


def padded_size(size: int) -> int:
    """Rounded up to a whole number of the kernel's vectors."""
    return size + -size % VECTOR


def padded(X: Floats) -> Floats:
    """With zeros after each row, up to a whole number of the kernel's vectors."""
    size = X.shape[-1]
    wide = aligned((*X.shape[:-1], padded_size(size)), X.dtype)
    wide[..., :size] = X
    return wide


def factorise(P: Floats) -> Floats:
    """The factor of a covariance, or of each in a batch. Singular ones are fine."""
    n = P.shape[-1]
    whole = variances(P)
    rest = P.copy()  # the covariance of the states before k, given those after
    factor = np.zeros(P.shape, P.dtype)
    rounding = _SINGLE_ROUNDING if P.dtype == np.float32 else _ROUNDING
    for k in reversed(range(n)):
        d = rest[..., k, k, None]
        is_rounding = d <= rounding * (n - k - 1) * whole[..., k, None]
        U = rest[..., :k, k] / np.where(is_rounding, np.inf, d)
        rest[..., :k, :k] -= U[..., :, None] * rest[..., None, :k, k]
        factor[..., k, :k] = U
        factor[..., k, k : k + 1] = np.where(is_rounding, 0, d)
    return factor


def as_sum(factor: Floats) -> Sum:
    n = len(factor)
    below = np.tri(n, k=-1, dtype=np.bool_)
    columns = np.where(below, factor[:, :n], np.eye(n, dtype=factor.dtype))
    return Sum(columns, factor.diagonal().copy())


def factor_variances(factor: Floats) -> Floats:
    U, d = as_sum(factor)
    diagonal: Floats = (U * d[:, None] * U).sum(axis=0)
    return diagonal


def triangle_size(n: int) -> int:
    return n * (n + 1) // 2


def as_triangle(covariance: Floats) -> Floats:
    """Of one covariance, or of each in a batch."""
    return covariance[..., np.tri(covariance.shape[-1], dtype=np.bool_)]


@cache
def triangle_places(n: int) -> Indices:
    """(n, n): where each element of a covariance stands in its triangle."""
    a, b = np.indices((n, n))
    row = np.maximum(a, b)
    places: Indices = row * (row + 1) // 2 + np.minimum(a, b)
    return places


@cache
def diagonal_places(n: int) -> Indices:
    """(n,): where the variances stand in a triangle."""
    return triangle_places(n).diagonal().copy()
