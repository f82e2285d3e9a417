"""Chances as logarithms."""

from math import log, pi
from typing import Any, NamedTuple

import numpy as np

from ....gains_store.riccati import Floats
from ..design.record import NEVER

_UNDERFLOW = -700  # the logarithm of a share that counts as 0


class Shares(NamedTuple):
    """Of some weights that were given as logarithms."""

    log_total: float
    shares: Floats  # which sum to 1


def can_happen(log_chance: Any) -> Any:
    """Whether a sum of logarithms has no NEVER in it."""
    return log_chance > NEVER / 2


def shares_of(logs: Floats) -> Shares:
    top = logs.max()
    below = logs - top
    weights = np.where(below > _UNDERFLOW, np.exp(np.maximum(below, _UNDERFLOW)), 0)
    return Shares(float(top + np.log(weights.sum())), weights / weights.sum())


def log_density(pivots: Floats, nis: float) -> float:
    """Of a measurement. A pivot of 0 stands for an output that is absent."""
    pivots = pivots[pivots > 0]
    if not len(pivots):
        return 0.0
    nis = min(nis, -NEVER / 4)  # however unlikely, it is not impossible
    return -(nis + float(np.log(pivots).sum()) + len(pivots) * log(2 * pi)) / 2
