"""What the user asks of a fitted table, and choosing the machine that answers it."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import chain
from typing import NamedTuple

import numpy as np

from ..errors import InputError, UnstableError, shown, unknown
from ..model import Model, checks
from ..recursion import Mapper, Progress
from ..recursion.assessment import error_radius
from ..recursion.histories import chance_window, window
from ..recursion.kalman_limit import Limit, kalman_errors
from ..recursion.limits import MAX_STEADY_BYTES, largest_window, states_in
from ..recursion.long_run import LongRun
from ..recursion.steady import Steady, solve_steady
from ..recursion.work import SpentError, Work, products
from ..riccati import Floats
from .fitting import ladder
from .rewiring import Problem

Weights = Sequence[float] | Mapping[str, float]

_UNITS = {"": 1, "b": 1, "k": 10**3, "m": 10**6, "g": 10**9, "ki": 2**10, "mi": 2**20, "gi": 2**30}
DEFAULT_GAINS = 1024
WITHIN_GAINS = 2**13  # the largest table that --within tries
_WORK = 7e6  # of a search for the default budget, at an effort of 1
_WINDOW_PRODUCTS = 1000  # to solve a window from a fair guess


class Found(NamedTuple):
    machine: Steady
    ending: str | None  # "out_of_effort" or "interrupted", if the search was cut short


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


def allowance(model: Model, gains: int, effort: float) -> Work:
    """More for a budget above the default, and up to twice as much for a large model."""
    return Work(
        _WORK * effort * max(gains / DEFAULT_GAINS, 1) * np.clip(len(model.states) / 20, 1, 2)
    )


def best_in(
    problem: Problem, states: int, effort: float, progress: Progress, mapper: Mapper
) -> Found:
    """The best machine found with at most `states` states: fitted, or else a window."""
    machines = ladder(problem, max(states, 1), effort, progress, mapper)
    best, ending = next(machines), None
    if len(best.next) > states:
        error = TooSmallError()
        error.states = len(best.next)
        raise error
    try:
        try:
            for machine in machines:
                best = machine
        except SpentError:
            ending = "out_of_effort"
        for rival in _windows(problem, states, best, progress):
            if problem.cost(rival) < problem.cost(best) * (1 - 1e-8):
                best = rival
    except KeyboardInterrupt:
        ending = "interrupted"
    return Found(best, ending)


def _windows(problem: Problem, states: int, best: Steady, progress: Progress) -> Iterator[Steady]:
    """The deepest that fit the budget, and that can be solved with a part of the search's work."""
    model, labels, limit = problem.model, problem.labels, problem.work.limit / 4
    each = products(_WINDOW_PRODUCTS, 1000 * len(labels), len(model.states)) / 1000
    room = min(states, states_in(model, MAX_STEADY_BYTES), int(limit / each))
    shapes = [window(model, labels, largest_window(model, labels, room, 62)[0])]
    if labels.max() + 1 == len(labels) and (shape := chance_window(model, room)) is not None:
        shapes.append(shape)
    guess = np.einsum("sj,sjab->jab", best.p / best.p.sum(axis=0), best.Z)
    for shape in shapes:
        with suppress(UnstableError, SpentError):
            yield solve_steady(model, shape, progress, guess=guess, rounds=60, work=Work(limit))


def smallest_within(
    problem: Problem, share: float, effort: float, progress: Progress, mapper: Mapper
) -> Found:
    """The first machine on the ladder that its certificate shows within `share` of the limit."""
    model, weights = problem.model, problem.weights

    def limit_by(machine: Steady) -> Limit | None:
        run = LongRun(model, machine.next)
        errors = kalman_errors(model, machine, run, error_radius(machine, run), progress)
        return errors and errors.limit(weights)

    machines = ladder(problem, WITHIN_GAINS // len(model.modes), effort, progress, mapper)
    best, limit, estimated_at, remedy = next(machines), None, 0, "Ask for less"
    try:
        for machine in chain([best], machines):
            best, least = machine, problem.cost(machine) / (1 + share)
            # The estimate sharpens as the machines improve, so it is renewed where it may decide.
            grown = len(best.next) >= 1.4 * estimated_at
            if limit and least > limit.value + (3 if grown else -2) * limit.error:
                continue
            limit, estimated_at = limit_by(best), len(best.next)
            if limit is None:
                break
            if limit.gap is not None and (
                least <= limit.value - 2 * limit.error or limit.gap < 1e-9
            ):
                return Found(best, None)
    except SpentError:
        remedy = "Raise --effort, ask for less"
    except KeyboardInterrupt:
        return Found(best, "interrupted")
    if limit and len(best.next) > estimated_at:
        limit = limit_by(best)
    found = "the limit cannot be estimated well enough to tell. Use --max-gains"
    if limit and limit.gap is not None:
        found = (
            f"the best, with {best.next.size:,} gains, is {limit.gap:.3%} above it, give or take "
            f"{2 * limit.error / limit.value:.3%}. {remedy}"
        )
    raise InputError(
        f"no table was shown to be within {100 * share:g}% of the Kalman limit: {found}, or run "
        "the model without a table"
    )
