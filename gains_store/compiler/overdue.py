"""Giving a table the steps at which a report is overdue.

A node publishes such a step without the report, and takes it again once that has come. So no later
step builds on it, and it needs no part in the fit. Its entry branches off the fitted ones, with the
Kalman filter's gains for the covariance that they hand on.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ..model import Model, Sensor
from ..model.cycle import steps_released
from ..model.schedule import MAX_CHAIN, Schedule, Waits, chain_size, schedule
from ..recursion import Flow, solve_entries
from ..recursion.chain import occupancy
from ..recursion.step import fill_impossible
from ..riccati import Floats, Indices, optimal_gains, predicted_covariance
from ..table import Table, empty_arrays
from ..table.record import BY_ENTRY, BY_MODE

_TRANSPORT_STEPS = 1  # that a delayed report may spend on the wire, beyond its delay
_SHORTER = 0.8  # each choice of waits is this share of the one before


def needed_waits(model: Model) -> Waits:
    return tuple(_wait(model, sensor) for sensor in model.output_sensors)


def choices_of_waits(model: Model) -> Iterator[Waits]:
    """Those whose chain is not too large, from all that the sensors need to none."""
    waits = needed_waits(model)
    while any(waits):
        if chain_size(model, waits) <= MAX_CHAIN:
            yield waits
        waits = _shorter(waits)


def _wait(model: Model, sensor: Sensor) -> int:
    """The steps that can go out before a report has come."""
    if sensor.delay > 0:
        return steps_released(sensor.delay, model.dt) + _TRANSPORT_STEPS
    # The first message of a step releases it, which may be that of any source as quick as this.
    others = [other for other in model.output_sensors if other is not sensor]
    is_overtaken = any(other.period(model.dt) <= sensor.period(model.dt) for other in others)
    return 1 if is_overtaken or model.inputs else 0


def _shorter(waits: Waits) -> Waits:
    """The waits of a single step go first, since they gain the least."""
    if 1 in waits:
        return tuple(0 if wait == 1 else wait for wait in waits)
    return tuple(int(_SHORTER * wait) for wait in waits)


def with_overdue_entries(fitted: Table, model: Model, waits: Waits) -> Table:
    """The model's table, from the one that was fitted to its chain on time."""
    if not waits:
        return replace(fitted, model=model)
    plan = schedule(model, waits)
    arrays = _spread(fitted, plan)
    steady = slice(fitted.trie_states, None)
    if not fitted.finite:
        p, arrays["Z"][steady] = _branches(fitted, plan, arrays, longest=max(waits))
        arrays["possible"][steady] = p > 0

    overdue = np.ones(len(plan.chain.modes), np.bool_)
    overdue[plan.on_time_modes] = False
    stand_ins = arrays["Z"].copy()
    fill_impossible(arrays["possible"].astype(np.float64), stand_ins)
    arrays["Z"][:, overdue] = stand_ins[:, overdue]
    K, M, _ = solve_entries(plan.chain, arrays["Z"])
    arrays["K"][:, overdue] = K[:, overdue]
    arrays["M"][:, overdue] = M[:, overdue]
    return replace(fitted, model=model, waits=waits, **arrays)


def _spread(fitted: Table, plan: Schedule) -> dict[str, Any]:
    """The fitted arrays, each mode at its place in the whole chain."""
    states = len(fitted.next)
    arrays = empty_arrays(plan.chain, states, len(fitted.mse))
    arrays["mse"] = fitted.mse
    # The machine stands still while a report is overdue, so it forgets nothing.
    arrays["next"][:] = np.arange(states)[:, None]
    for name in BY_MODE:
        arrays[name][plan.on_time_modes] = getattr(fitted, name)
    for name in BY_ENTRY:
        arrays[name][:, plan.on_time_modes] = getattr(fitted, name)
    return arrays


def _branches(
    fitted: Table, plan: Schedule, arrays: dict[str, Any], longest: int
) -> tuple[Floats, Floats]:
    """The p and Z of the steady part. Each sweep carries them one step further from the fit."""
    first = fitted.trie_states
    on_time = plan.on_time_modes
    next: Indices = arrays["next"][first:] - first
    fitted_p = occupancy(fitted.model, next[:, on_time]) * fitted.possible[first:]

    p = np.zeros(next.shape)
    p[:, on_time] = fitted_p
    Z = arrays["Z"][first:]
    for _ in range(longest):
        reached = np.nonzero(p)
        system = plan.chain.system.mode(reached[1].astype(np.int32))
        _, M = optimal_gains(system, Z[reached])
        W = np.zeros_like(Z)
        W[reached] = predicted_covariance(system, Z[reached], M)

        flow = Flow(plan.chain.transition, p, next, len(next))
        p = flow.p
        Z = flow.carry(W)
        p[:, on_time] = fitted_p
        Z[:, on_time] = fitted.Z[first:]
    return p, Z
