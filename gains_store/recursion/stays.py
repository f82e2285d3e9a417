"""Whole stays in one mode: how long they last, and what they do to the Kalman filter.

A stay has no memory. So its last step is also a fair sample of all the steps in that mode.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..riccati import (
    Floats,
    Indices,
    System,
    innovation_covariance,
    optimal_gains,
    predicted_covariance,
    symmetric,
)

_FOR_EVER = 2.0**40  # steps
_SPREAD = 64  # a stay that never ends is spread over so many steps beyond that
_EDGE = 1e-9  # keeps a uniform draw away from 0 and 1

# The powers by which the draws are bent towards long stays and towards short ones. 1 is no bend.
_TOWARDS_LONG = 3
_MOST_TOWARDS_SHORT = 4


class Ages(NamedTuple):
    """Samples of how long a stay has lasted."""

    steps: NDArray[np.int64]  # before its last
    weight: Floats  # which undoes the bias of the draw


class _Leap(NamedTuple):
    """The map of some steps, from D to H + A (I + D G)^-1 D A', and the machine's over the same."""

    A: Floats
    G: Floats
    H: Floats
    next: Indices

    def doubled(self) -> "_Leap":
        A, G, H, next = self
        # W = (I + H G)^-1
        WA, WH = np.linalg.solve(np.eye(len(A)) + H @ G, np.array([A, H]))
        return _Leap(A=A @ WA, G=G + A.T @ G @ WA, H=H + A @ WH @ A.T, next=next[next])

    def move(self, D: Floats) -> Floats:
        A, G, H, _ = self
        if G.any() and A.any():
            D = np.linalg.solve(np.eye(len(A)) + D @ G, D).astype(np.float64, copy=False)
        return H + A @ D @ A.T


def draw_ages(stay: float, uniform: Floats) -> Ages:
    """One for each uniform draw. `stay` is the chance to go on.

    Both ends are drawn far more often than they occur: the long stays, in which a blind filter's
    error grows, and the first steps of a long one, in which it recovers.
    """
    if stay == 0:
        return Ages(np.zeros(uniform.shape, np.int64), np.ones(uniform.shape))
    if stay == 1:
        return Ages((_FOR_EVER + _SPREAD * uniform).astype(np.int64), np.ones(uniform.shape))
    v = uniform.clip(_EDGE, 1 - _EDGE)
    log_mean_length = -np.log1p(-stay)
    towards_short = np.clip(log_mean_length / 4, 1, _MOST_TOWARDS_SHORT)
    odds = (1 - v) ** towards_short / v**_TOWARDS_LONG  # against a stay that lasts so long
    # The chance of lasting so long is stay^steps = 1 / (1 + odds). The weight is its slope in v.
    steps = np.minimum(np.log1p(odds) / -np.log(stay), _FOR_EVER)
    weight = odds / (1 + odds) ** 2 * (_TOWARDS_LONG / v + towards_short / (1 - v))
    return Ages(steps.astype(np.int64), weight)


class Leaps:
    """Any number of Riccati steps in one mode, in a time that grows with its logarithm.

    Around a covariance `base`, 2^k steps take D = P - base to H + A (I + D G)^-1 D A'. Two such
    maps make one of the same form. With a base, R may be singular and A unstable.
    """

    def __init__(self, system: System, base: Floats, sd: Floats, next: Indices) -> None:
        """`sd` has the states' units. `next` moves a machine that follows the same steps."""
        self._base = base
        self._units = np.outer(sd, sd)
        _, M = optimal_gains(system, base)
        Phi = innovation_covariance(system, base)
        one_step = _Leap(
            A=(system.A - M @ system.C) * (sd / sd[:, None]),
            G=(system.C * sd).T @ np.linalg.solve(Phi, system.C) * sd,
            H=(predicted_covariance(system, base, M) - base) / self._units,
            next=next,
        )
        self._levels = [one_step]  # level k takes 2^k steps; they are added as they are needed

    def __call__(
        self, P: Floats, state: Indices, steps: NDArray[np.int64]
    ) -> tuple[Floats, Indices]:
        """Each covariance and machine state, after its own number of steps."""
        D = (P - self._base) / self._units
        state = state.copy()
        for level in range(int(steps.max()).bit_length()):
            if level == len(self._levels):
                self._levels.append(self._levels[-1].doubled())
            leap = self._levels[level]
            leaping = (steps & 2**level) != 0
            D[leaping] = leap.move(D[leaping])
            state[leaping] = leap.next[state[leaping]]
        moved = symmetric(D) * self._units + self._base
        return np.where(steps[..., None, None] > 0, moved, P), state
