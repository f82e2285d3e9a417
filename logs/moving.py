"""A motion that is not affine, from each row of a track to the next, as the filter follows it."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..gains_store.riccati import Floats, variances
from ..node.estimator.moves import Starts
from ..node.estimator.runner import Runner
from .blocks import Whole
from .passes import known_idle_modes
from .track import Track


class Links(NamedTuple):
    """A state near a row's is, at the next row, x + F (its offset) + w, with cov w = Q."""

    x: Floats
    F: Floats
    Q: Floats
    flags: NDArray[np.uint32]  # that the steps between would raise, as in Moves


class _Leg(NamedTuple):
    """A part of the way to the next row. Each field has a row for each of the track's."""

    modes: Any
    steps: Whole  # which may be 0
    u: Floats
    held_variances: Floats  # by which u may be wrong


def follow_motion(runner: Runner, track: Track, x: Floats, P: Floats) -> Links:
    """From these states, with their covariances. A run's last row leads nowhere."""
    x = x.copy()
    F = np.tile(np.eye(x.shape[1]), (len(x), 1, 1))
    Q = np.zeros_like(F)
    flags = np.zeros(len(x), np.uint32)
    for leg in _legs(track):
        rows = np.flatnonzero(leg.steps)
        so_far = F[rows] @ P[rows] @ F[rows].mT + Q[rows]
        starts = Starts(leg.modes[rows], leg.steps[rows], x[rows], variances(so_far), leg.u[rows])
        x[rows], A, B, noise, raised = runner.move(starts)
        allowance = (B * leg.held_variances[rows, None]) @ B.mT
        F[rows] = A @ F[rows]
        Q[rows] = A @ Q[rows] @ A.mT + noise + allowance
        flags[rows] |= raised
    return Links(x, F, Q, flags)


def of_next_row(field: NDArray[Any]) -> NDArray[Any]:
    return np.roll(field, -1, axis=0)


def _legs(track: Track) -> list[_Leg]:
    """A row's own step, the idle ones after it, and the last, whose input the next row brings.

    Where there are no idle steps, the row's own step is the last.
    """

    waits = of_next_row(track.waits)
    idle_modes = of_next_row(known_idle_modes(track))
    has_next = ~of_next_row(track.starts)
    exact = np.zeros_like(track.u)
    own = _Leg(track.mode, np.minimum(waits, 1), track.u, exact)
    idle = _Leg(idle_modes, np.maximum(waits - 1, 0), track.u, exact)
    last = _Leg(
        modes=np.where(waits > 0, idle_modes, track.mode),
        steps=has_next.astype(np.int64),
        u=of_next_row(track.u_prev),
        held_variances=of_next_row(track.held_variances),
    )
    return [own, idle, last]
