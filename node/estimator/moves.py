"""A motion that is not affine, for work that needs it apart from a step, such as a smoother."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...gains_store.riccati import Floats, Indices


class Starts(NamedTuple):
    """Where each of many moves begins. Every field has a row for each."""

    modes: Indices  # the model's
    steps: NDArray[np.int64]  # which may be 0
    x: Floats
    variances: Floats  # of x, to a small part of whose roots the motion is integrated
    u: Floats  # held for all the steps


class Moves(NamedTuple):
    """A state near its start ends at x + A (its offset) + B (the input's) + w, with cov w = Q."""

    x: Floats
    A: Floats
    B: Floats
    Q: Floats
    flags: NDArray[np.uint32]  # that a step would raise. With DIFFUSE, the other fields are void.


def contiguous(starts: Starts) -> Starts:
    """As a stepper takes them."""
    return Starts(
        modes=np.ascontiguousarray(starts.modes, np.int32),
        steps=np.ascontiguousarray(starts.steps, np.int64),
        x=np.ascontiguousarray(starts.x, np.float64),
        variances=np.ascontiguousarray(starts.variances, np.float64),
        u=np.ascontiguousarray(starts.u, np.float64),
    )


def room_for(starts: Starts) -> Moves:
    count, n = starts.x.shape
    return Moves(
        x=np.empty((count, n)),
        A=np.empty((count, n, n)),
        B=np.empty((count, n, starts.u.shape[1])),
        Q=np.empty((count, n, n)),
        flags=np.empty(count, np.uint32),
    )
