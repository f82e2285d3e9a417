"""What the user asks of a fitted table, and choosing the machine that answers it."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from math import inf

import numpy as np

from ..errors import InputError, UnstableError, shown, unknown
from ..model import Model, checks
from ..recursion import Mapper, Progress
from ..recursion.assessment import error_radius, kalman_limit
from ..recursion.histories import window
from ..recursion.limits import MAX_STEADY_BYTES, largest_window, states_in
from ..recursion.long_run import LongRun
from ..recursion.steady import Steady, solve_steady
from ..riccati import Floats
from .fitting import ladder
from .rewiring import Problem

Weights = Sequence[float] | Mapping[str, float]

_UNITS = {"": 1, "b": 1, "k": 10**3, "m": 10**6, "g": 10**9, "ki": 2**10, "mi": 2**20, "gi": 2**30}
_WITHIN_GAINS = 2**13  # the largest table that --within tries


class TooSmallError(UnstableError):
    """Nothing stable fits the budget, but a machine of `states` states is stable."""

    states = 0


def parse_size(size: int | str) -> int:
    """Bytes, from a number or from text such as 64KB (64,000) or 64KiB (65,536)."""
    found = re.fullmatch(r"(\d{1,15}(?:\.\d+)?) ?((?:[kmg]i?)?)b?", str(size).strip().lower())
    if found is None:
        raise InputError(f"--max-size takes a size such as 64KB or 1MiB, found {shown(size)}")
    return int(float(found[1]) * _UNITS[found[2]])


def parse_weights(model: Model, weights: Weights | None) -> Floats:
    """One for each state: in order, or by name with 1 for the others."""
    if isinstance(weights, Mapping):
        for name in weights:
            if name not in model.states:
                raise unknown("state in --weights", name, model.states)
        weights = [weights.get(state, 1.0) for state in model.states]
    n = len(model.states)
    array = np.ones(n) if weights is None else checks.vector("--weights", weights, n, "states")
    if array.min() < 0 or not array.any():
        raise InputError("--weights must not be negative, and one at least must be above 0")
    return array


def best_in(problem: Problem, states: int, progress: Progress, mapper: Mapper) -> Steady:
    """The best machine found with at most `states` states: fitted, or else the deepest window."""
    model, labels, _ = problem
    *_, best = ladder(problem, max(states, 1), progress, mapper)
    if len(best.next) > states:
        error = TooSmallError()
        error.states = len(best.next)
        raise error
    memory, _ = largest_window(model, labels, min(states, states_in(model, MAX_STEADY_BYTES)), 62)
    with suppress(UnstableError):
        rival = solve_steady(model, window(model, labels, memory), progress)
        if problem.cost(rival) < problem.cost(best) * (1 - 1e-12):
            return rival
    return best


def smallest_within(problem: Problem, share: float, progress: Progress, mapper: Mapper) -> Steady:
    """The first machine on the ladder whose cost is within `share` of the Kalman limit."""
    model, _, weights = problem
    bound, estimated_at = inf, 0
    for machine in ladder(problem, _WITHIN_GAINS // len(model.modes), progress, mapper):
        cost = problem.cost(machine)
        # The estimate of the limit sharpens as the machines improve, so it is renewed often.
        if cost <= (1 + share) * bound or len(machine.next) >= 2 * estimated_at:
            radius = error_radius(model, machine, LongRun(model, machine.next))
            limit = kalman_limit(model, machine, weights, radius)
            if cost <= (1 + share) * (limit.value - 2 * limit.error) or limit.gap <= 1e-12:
                return machine
            bound, estimated_at = limit.value + 2 * limit.error, len(machine.next)
    raise InputError(
        f"no table was found within {100 * share:g}% of the Kalman limit: the best, with "
        f"{machine.next.size:,} gains, is {cost / limit.value - 1:.3%} above it. Ask for less, or "
        "run the estimator with --online"
    )
