"""Whole stays in one mode: how long they last, and what they do to the Kalman filter.

A stay has no memory. So its last step is also a fair sample of all the steps in that mode.
"""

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


def draw_ages(stay: float, uniform: Floats) -> tuple[NDArray[np.int64], Floats]:
    """The steps of a stay before its last, and their weights. `stay` is the chance to go on.

    Both ends are drawn far more often than they occur: the long stays, in which a blind filter's
    error grows, and the first steps of a long one, in which it recovers.
    """
    if stay == 0:
        return np.zeros(uniform.shape, np.int64), np.ones(uniform.shape)
    if stay == 1:
        return (_FOR_EVER + 64 * uniform).astype(np.int64), np.ones(uniform.shape)
    v, old, young = uniform.clip(1e-9, 1 - 1e-9), 3, np.clip(-np.log1p(-stay) / 4, 1, 4)
    odds = (1 - v) ** young / v**old  # against a stay that lasts so long
    weight = odds / (1 + odds) ** 2 * (old / v + young / (1 - v))
    return np.minimum(np.log1p(odds) / -np.log(stay), _FOR_EVER).astype(np.int64), weight


class Leaps:
    """Any number of Riccati steps in one mode, in a time that grows with its logarithm.

    Around a covariance `base`, 2^k steps take D = P - base to H + A (I + D G)^-1 D A'. Two such
    maps make one of the same form. With a base, R may be singular and A unstable.
    """

    def __init__(self, system: System, base: Floats, sd: Floats, next: Indices) -> None:
        """`sd` has the states' units. `next` moves a machine that follows the same steps."""
        _, M = optimal_gains(system, base)
        self._base, self._units, C = base, np.outer(sd, sd), system.C * sd
        G = C.T @ np.linalg.solve(innovation_covariance(system, base), system.C) * sd
        H = (predicted_covariance(system, base, M) - base) / self._units
        self._levels = [((system.A - M @ system.C) * (sd / sd[:, None]), G, H, next)]

    def __call__(
        self, P: Floats, state: Indices, steps: NDArray[np.int64]
    ) -> tuple[Floats, Indices]:
        D, state, eye = (P - self._base) / self._units, state.copy(), np.eye(len(self._base))
        for level in range(int(steps.max()).bit_length()):
            if level == len(self._levels):
                A, G, H, next = self._levels[-1]
                WA, WH = np.linalg.solve(eye + H @ G, np.array([A, H]))
                self._levels.append((A @ WA, G + A.T @ G @ WA, H + A @ WH @ A.T, next[next]))
            (A, G, H, next), at = self._levels[level], steps >> level & 1 > 0
            kept = np.linalg.solve(eye + D[at] @ G, D[at]) if G.any() and A.any() else D[at]
            D[at], state[at] = H + A @ kept @ A.T, next[state[at]]
        return np.where(
            steps[..., None, None] > 0, symmetric(D) * self._units + self._base, P
        ), state
