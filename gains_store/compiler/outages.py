"""The length of stay in each mode beyond which the steady covariance cannot be believed.

A steady entry's Z is an average over all the histories that lead to it. In a stay that goes on and
on, the real covariance can outgrow that average, and the estimator must then leave the table.
"""

from typing import NamedTuple

import numpy as np

from ..model import Model
from ..recursion import Flow
from ..recursion.steady import Steady
from ..recursion.work import products
from ..riccati import Floats, Indices, System, predicted_covariance, variances

RARE = 1e-3  # at most this share of a mode's stays count as outages
UNDERSTATED = 1.5  # an outage begins where some variance is this many times the table's

# A stay is followed for as many steps as _WORK allows, within these bounds.
_SHORTEST = 128
_LONGEST = 2000
_WORK = 8e5

# Variances have levelled off if they change by at most this share in so many steps.
_LEVEL_CHANGE = 1e-6
_LEVEL_STEPS = 32
_STEADY_GROWTH = 0.9  # they grow for ever if a stay's second half adds this share of the first's

_NO_VARIANCE = 1e-90  # a difference that counts as 0
_HUGE_VARIANCE = 1e100  # the stay is followed no further, lest it overflow
_LAST_STEP = 2**30  # steps are stored in 32 bits


class Outages(NamedTuple):
    """For each mode, where in a stay an outage begins."""

    steps: Indices  # (N,) counted from 1; 0 for never
    covariance: Floats  # (N, n, n) the real one at that step


class _Outage(NamedTuple):
    """Of one mode."""

    step: int
    covariance: Floats


class _Stay(NamedTuple):
    """The machine states in which one step of a stay may be."""

    states: Indices
    p: Floats  # of each, with a sum of 1
    Z: Floats  # the real covariance in each


def find_outages(model: Model, steady: Steady) -> Outages:
    N = len(model.modes)
    jumps = Flow(model.transition * (1 - np.eye(N)), steady.p, steady.next, len(steady.next))
    Z_after_jump = jumps.carry(steady.W)

    # In the other modes, a stay lasts either one step or for ever.
    staying = model.transition.diagonal()
    modes = np.flatnonzero((staying > 0) & (staying < 1)).tolist()
    affordable = _WORK / products(12, 1, len(model.states)) / max(len(modes), 1)
    longest = int(np.clip(affordable, _SHORTEST, _LONGEST))

    outages = Outages(np.zeros(N, dtype=np.int32), np.zeros(model.A.shape))
    for j in modes:
        if jumps.p[:, j].any():
            first_step = _first_step(jumps.p[:, j], Z_after_jump[:, j])
        else:
            first_step = _first_step(steady.p[:, j], steady.Z[:, j])
        outage = _follow_stay(model, steady, j, first_step, longest)
        if outage is not None:
            outages.steps[j] = outage.step
            outages.covariance[j] = outage.covariance
    return outages


def _follow_stay(model: Model, steady: Steady, j: int, stay: _Stay, longest: int) -> _Outage | None:
    """Run the recursion on mode j alone, from the first step of a stay."""
    system = model.system.mode(j)
    rare_from = int(min(np.log(RARE) / np.log(model.transition[j, j]) + 2, _LAST_STEP))
    history = []  # of the real variances
    for step in range(1, longest + 1):
        covariance = np.tensordot(stay.p, stay.Z, 1)
        real = variances(covariance)
        history.append(real)
        claimed = stay.p @ variances(steady.Z[stay.states, j])
        understated = np.any(real > UNDERSTATED * claimed + _NO_VARIANCE)
        if _has_levelled(history):
            return _Outage(max(step, rare_from), covariance) if understated else None
        if understated and (step >= rare_from or real.max() > _HUGE_VARIANCE):
            return _Outage(step, covariance)
        stay = _next_step(system, steady, j, stay)
    if _keeps_growing(history):
        return _Outage(min(max(longest, rare_from), _LONGEST), covariance)
    return None


def _first_step(p: Floats, Z: Floats) -> _Stay:
    states = np.flatnonzero(p).astype(np.int32)
    return _Stay(states, p[states] / p.sum(), Z[states])


def _next_step(system: System, steady: Steady, j: int, stay: _Stay) -> _Stay:
    """States that lead to the same one are merged."""
    W = predicted_covariance(system, stay.Z, steady.M[stay.states, j])
    states, merged_into = np.unique(steady.next[stay.states, j], return_inverse=True)
    total = np.zeros((len(states), *W.shape[1:]))
    np.add.at(total, merged_into, stay.p[:, None, None] * W)
    p = np.bincount(merged_into, stay.p).astype(np.float64)
    return _Stay(states, p, total / p[:, None, None])


def _has_levelled(history: list[Floats]) -> bool:
    if len(history) <= 2 * _LEVEL_STEPS:
        return False
    earlier = history[-1 - _LEVEL_STEPS]
    return bool((abs(history[-1] - earlier) <= _LEVEL_CHANGE * earlier + _NO_VARIANCE).all())


def _keeps_growing(history: list[Floats]) -> bool:
    first = history[0]
    middle = history[len(history) // 2]
    last = history[-1]
    grew = last > middle * (1 + _LEVEL_CHANGE)
    kept_pace = last - middle > _STEADY_GROWTH * (middle - first)
    return bool(np.any(grew & kept_pace))
