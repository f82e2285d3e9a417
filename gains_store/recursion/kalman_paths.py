"""Sampling the Kalman filter's covariance along random mode paths, in the long run.

The mean covariance is often ruled by rare paths, such as long outages of an unstable plant. So the
paths carry weights, and those with a large covariance are split while others are dropped.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..model import Model, thresholds
from ..riccati import (
    Floats,
    Indices,
    innovation_covariance,
    optimal_gains,
    predicted_covariance,
    variances,
)
from .steady import Steady

ISLANDS = 16  # groups of paths that never mix, so that their spread gives a standard error


class Paths(NamedTuple):
    """One step of all paths. The leading axes are (ISLANDS, paths)."""

    weight: Floats  # sums to 1 in each island
    state: Indices  # of a machine that reads the same modes
    mode: Indices
    P: Floats  # the Kalman filter's prior covariance
    M: Floats  # its predictor gain
    Phi: Floats  # its innovation covariance


def kalman_paths(model: Model, machine: Steady, weights: Floats, paths: int) -> Iterator[Paths]:
    """Yield step after step. Each path starts at one of the machine's entries, with its Z."""
    random, jumps = np.random.default_rng(0), thresholds(model.transition)
    usual = machine.cost(weights) or 1.0

    def draw(weight: Floats, P: Floats) -> tuple[Indices, Floats]:
        """Resample each island systematically, in proportion to weight times importance."""
        importance = 1 + variances(P) @ weights / usual
        limits = thresholds(np.broadcast_to(weight * importance, (ISLANDS, weight.shape[-1])))
        marks = (np.arange(paths) + random.random((ISLANDS, 1))) / paths
        picks = np.array(
            [row.searchsorted(at, "right") for row, at in zip(limits, marks, strict=True)]
        )
        picks = np.minimum(picks, weight.shape[-1] - 1)
        weight = 1 / np.take_along_axis(np.atleast_2d(importance), picks, 1)
        return picks, weight / weight.sum(axis=1, keepdims=True)

    Z = machine.Z.reshape(-1, *model.A.shape[1:])
    entry, weight = draw(machine.p.ravel(), Z)
    (state, mode), P = np.divmod(entry, len(jumps)), Z[entry]
    while True:
        for _ in range(2):
            system = model.system.mode(mode)
            _, M = optimal_gains(system, P)
            yield Paths(weight, state, mode, P, M, innovation_covariance(system, P))
            state, P = machine.next[state, mode], predicted_covariance(system, P, M)
            mode = (jumps[mode] <= random.random((*mode.shape, 1))).sum(axis=-1)
        picks, weight = draw(weight, P)
        at = (np.arange(ISLANDS)[:, None], picks)
        state, mode, P = state[at], mode[at], P[at]
