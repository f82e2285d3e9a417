"""The gate, as a distance or as a chance, and how long it may keep rejecting."""

from functools import lru_cache
from math import erfc, exp, inf, lgamma, log, sqrt
from numbers import Real
from typing import NamedTuple

import numpy as np

from ...gains_store.model import checks
from ...gains_store.riccati import Floats

PATIENCE = 50


class Gate(NamedTuple):
    nis_limit: float  # with all outputs present
    shares: Floats  # of that limit, by the number of outputs that are present
    patience: int


def make_gate(gate: float | str | None, patience: int, outputs: int) -> Gate:
    patience = checks.count("--patience", patience, checks.MAX_PATIENCE)
    if gate is None or (isinstance(gate, Real) and gate > 0):
        return Gate(
            inf if gate is None else float(gate) * float(gate), np.ones(outputs + 1), patience
        )
    limits = np.array(_limits(1 - checks.chance("--gate", gate), outputs))
    return Gate(float(limits[-1]), limits / limits[-1], patience)


@lru_cache(16)
def _limits(beyond: float, outputs: int) -> tuple[float, ...]:
    """The NIS that a healthy step exceeds with the chance `beyond`, for each number of outputs."""
    limits = [1.0]
    for count in range(1, outputs + 1):
        low, high = 0.0, 3.0 * count + 100
        for _ in range(52):
            middle = (low + high) / 2
            low, high = (middle, high) if chi_square_tail(middle, count) > beyond else (low, middle)
        limits.append(high)
    return tuple(limits)


def chi_square_tail(value: float, freedom: int) -> float:
    """The chance of exceeding `value`. It is a finite sum, so the node needs no scipy."""
    if not 0 < value < inf:
        return float(value <= 0)
    half, odd = value / 2, freedom % 2
    powers = (k + odd / 2 for k in range(freedom // 2))
    return odd * erfc(sqrt(half)) + sum(exp(p * log(half) - half - lgamma(p + 1)) for p in powers)
