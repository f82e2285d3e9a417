"""The gate as a user sets it: a distance or a chance, and how long it may keep rejecting."""

from functools import lru_cache
from math import erfc, exp, inf, lgamma, log, sqrt
from numbers import Real
from typing import NamedTuple

import numpy as np

from ...gains_store.model import checks
from ...gains_store.riccati import Floats

PATIENCE = 50  # rejections in a row; bursts of outliers are shorter, and a lost track is not
_BISECTIONS = 52  # one for each bit of a double


class Gate(NamedTuple):
    """The NIS that a measurement may have. A limit of infinity is no gate."""

    nis_limit: float  # with all outputs present
    shares: Floats  # of that limit, by the number of outputs that are present
    patience: int  # rejections in a row, after which the data are believed; 0 is never
    limits: list[float]  # the first two multiplied, as the kernel does it


def make_gate(gate: float | str | None, patience: int, outputs: int) -> Gate:
    patience = checks.count("--patience", patience, checks.MAX_PATIENCE)
    shares = [1.0] * (outputs + 1)
    if gate is None:
        nis_limit = inf
    elif isinstance(gate, Real) and gate > 0:
        nis_limit = float(gate) * float(gate)
    else:
        limits = _limits(1 - checks.chance("--gate", gate), outputs)
        nis_limit = limits[-1]
        shares = [limit / nis_limit for limit in limits]
    return Gate(nis_limit, np.array(shares), patience, [nis_limit * share for share in shares])


@lru_cache(16)
def _limits(beyond: float, outputs: int) -> tuple[float, ...]:
    """The NIS that a healthy step exceeds with the chance `beyond`, for each number of outputs."""
    without_outputs = 1.0  # any will do, since the NIS is then 0
    return (without_outputs, *(_quantile(beyond, count) for count in range(1, outputs + 1)))


def _quantile(beyond: float, freedom: int) -> float:
    low = 0.0
    high = 3.0 * freedom + 100  # past any chance that a double can tell from 100%
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        if chi_square_tail(middle, freedom) > beyond:
            low = middle
        else:
            high = middle
    return high


def chi_square_tail(value: float, freedom: int) -> float:
    """The chance of exceeding `value`. It is a finite sum, so the node needs no scipy.

    With h = value / 2, it is the sum of h^p e^-h / p! over p = freedom / 2 - 1, freedom / 2 - 2 and
    so on while p >= 0. An odd freedom adds erfc(sqrt h).
    """
    if not 0 < value < inf:
        return float(value <= 0)
    half = value / 2
    is_odd = freedom % 2 == 1
    first = 0.5 if is_odd else 0.0
    powers = (first + k for k in range(freedom // 2))
    tail = sum(exp(p * log(half) - half - lgamma(p + 1)) for p in powers)
    return erfc(sqrt(half)) + tail if is_odd else float(tail)
