"""Covariances and costs as vectors, so that a price is their dot product.

What an entry passes on costs p (trace(slope W) + offset) at its target. That is the product of the
vectors p [W, 1] and [slope, offset], in each of which the matrix is flattened.
"""

import numpy as np

from ..riccati import Floats


def as_vectors(matrices: Floats, numbers: Floats) -> Floats:
    """From shapes (states, modes, n, n) and (states, modes) to (states, modes, n * n + 1)."""
    return np.dstack([matrices.reshape(*numbers.shape, -1), numbers])


def from_vectors(vectors: Floats, shape: tuple[int, ...]) -> tuple[Floats, Floats]:
    """The matrices, in this shape, and the numbers."""
    return vectors[..., :-1].reshape(shape), vectors[..., -1]


def carried_vectors(p: Floats, W: Floats) -> Floats:
    """p [W, 1] for each entry."""
    return as_vectors(W, np.ones(p.shape)) * p[..., None]
