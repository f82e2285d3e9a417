"""What the user asks of a fitted table, and choosing the machine that answers it."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import chain
from typing import NamedTuple

import numpy as np

from ..errors import InputError, UnstableError, shown
from ..model import Model, checks
from ..model.record import MAX_MODES
from ..recursion import Mapper, Progress
from ..recursion.assessment import error_radius
from ..recursion.clustering import is_finest
from ..recursion.histories import CODE_BITS, chance_window, window
from ..recursion.kalman_limit import Limit, kalman_errors
from ..recursion.limits import MAX_STEADY_BYTES, largest_window, states_in
from ..recursion.long_run import LongRun
from ..recursion.steady import Steady, solve_steady
from ..recursion.work import SpentError, Work, products
from ..riccati import Floats, Indices
from .fitting import is_better, ladder
from .rewiring import Problem

Weights = Sequence[float] | Mapping[str, float]
Shape = Callable[[int], Indices | None]  # `next` for a machine of at most so many states, if any

_UNITS = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "ki": 2**10, "mi": 2**20, "gi": 2**30}
DEFAULT_GAINS = 1024
WITHIN_GAINS = 2**13  # the largest table that --within tries
_WORK = 7e6  # of a search for the default budget, at an effort of 1
_LARGE_MODEL = 20  # states, from which that work grows, until it has doubled

# A window competes with the fit if it can be solved with this share of the search's work.
_WINDOW_SHARE = 0.25
_WINDOW_PRODUCTS = 1000  # to solve a window from a fair guess
_WINDOW_ROUNDS = 60

# For --within. The Kalman limit is an estimate, whose margins are in standard errors.
_SHOWN_BY = 2  # a machine must be within the share by this margin
_IN_REACH = 3  # one that misses by less than this may pass, once the estimate is sharper
_REGROWN = 1.4  # a machine this many times larger is expected to sharpen the estimate
_NO_GAP = 1e-9  # the machine is the Kalman filter, to rounding

# How a search was cut short. The table stores the word among its options.
OUT_OF_EFFORT = "out_of_effort"
INTERRUPTED = "interrupted"


class Found(NamedTuple):
    """The result of a search."""

    machine: Steady
    ending: str | None  # OUT_OF_EFFORT or INTERRUPTED, if it was cut short


class TooSmallError(UnstableError):
    """Nothing stable fits the budget, but a machine of `states` states is stable."""

    states = 0


def parse_size(size: int | str) -> int:
    """Bytes, from a number or from text such as 64KB (64,000) or 64KiB (65,536)."""
    match = re.fullmatch(r"(\d{1,15}(?:\.\d+)?) ?((?:[kmg]i?)?)b?", str(size).strip().lower())
    if match is None:
        raise InputError(f"--max-size takes a size such as 64KB or 1MiB, found {shown(size)}")
    number, prefix = match.groups()
    return int(float(number) * _UNITS[prefix])


def parse_weights(model: Model, weights: Weights | None) -> Floats:
    """One for each state: in order, or by name with 1 for the others."""
    if isinstance(weights, Mapping):
        checks.among("state in --weights", weights, model.states)
        weights = [weights.get(state, 1.0) for state in model.states]
    n = len(model.states)
    array = np.ones(n) if weights is None else checks.vector("--weights", weights, n, "states")
    if array.min() < 0 or not array.any():
        raise InputError("--weights must not be negative, and one at least must be above 0")
    return array


def allowance(model: Model, gains: int, effort: float) -> Work:
    """More for a budget above the default, and up to twice as much for a large model."""
    for_budget = max(gains / DEFAULT_GAINS, 1)
    for_model = np.clip(len(model.states) / _LARGE_MODEL, 1, 2)
    return Work(_WORK * effort * for_budget * for_model)


def best_in(
    problem: Problem,
    states: int,
    effort: float,
    progress: Progress,
    mapper: Mapper,
    other_windows: Sequence[Shape] = (),
) -> Found:
    """The best machine found with at most `states` states: fitted, or else a window."""
    machines = _ladder(problem, max(states, 1), effort, progress, mapper)
    best = next(machines)
    if len(best.next) > states:
        error = TooSmallError()
        error.states = len(best.next)
        raise error
    ending = None
    try:
        try:
            for machine in machines:
                best = machine
        except SpentError:
            ending = OUT_OF_EFFORT
        for rival in _windows(problem, states, best, other_windows, progress):
            if is_better(problem, rival, best):
                best = rival
    except KeyboardInterrupt:
        ending = INTERRUPTED
    return Found(best, ending)


def _ladder(
    problem: Problem, most: int, effort: float, progress: Progress, mapper: Mapper
) -> Iterator[Steady]:
    """A split takes memory by the square of the modes, so a long chain gets the first rung only."""
    can_split = len(problem.model.modes) <= MAX_MODES
    return ladder(problem, most if can_split else 1, effort, progress, mapper)


def _windows(
    problem: Problem, states: int, best: Steady, others: Sequence[Shape], progress: Progress
) -> Iterator[Steady]:
    """The deepest that fit the budget, and that can be solved with a part of the search's work."""
    model = problem.model
    labels = problem.labels
    work_limit = problem.work.limit * _WINDOW_SHARE
    batch = 1000  # states; so many that the fixed work of a product hardly counts
    per_state = products(_WINDOW_PRODUCTS, batch * len(labels), len(model.states)) / batch
    room = min(states, states_in(model, MAX_STEADY_BYTES), int(work_limit / per_state))

    shapes = [window(model, labels, largest_window(model, labels, room, CODE_BITS).memory)]
    if is_finest(labels):
        optional = [chance_window(model, room), *(shape(room) for shape in others)]
        shapes += [shape for shape in optional if shape is not None]
    mean_by_mode = np.einsum("sj,sjab->jab", best.p / best.p.sum(axis=0), best.Z)
    for shape in shapes:
        work = Work(work_limit)
        with suppress(UnstableError, SpentError):
            yield solve_steady(
                model, shape, progress, guess=mean_by_mode, rounds=_WINDOW_ROUNDS, work=work
            )


def smallest_within(
    problem: Problem, share: float, effort: float, progress: Progress, mapper: Mapper
) -> Found:
    """The first machine on the ladder that its certificate shows within `share` of the limit."""
    most = WITHIN_GAINS // len(problem.model.modes)
    machines = _ladder(problem, most, effort, progress, mapper)
    best = next(machines)
    limit = None
    estimated_at = 0  # the states of the machine with which the limit was estimated
    remedy = "Ask for less"
    try:
        for machine in chain([best], machines):
            best = machine
            needed = problem.cost(best) / (1 + share)  # the least limit with which it passes
            has_grown = len(best.next) >= _REGROWN * estimated_at
            if limit is not None and not _may_pass(needed, limit, has_grown):
                continue
            limit = _estimate_limit(problem, best, progress)
            estimated_at = len(best.next)
            if limit is None:
                break
            if _passes(needed, limit):
                return Found(best, None)
    except SpentError:
        remedy = "Raise --effort, ask for less"
    except KeyboardInterrupt:
        return Found(best, INTERRUPTED)
    if limit is not None and len(best.next) > estimated_at:
        limit = _estimate_limit(problem, best, progress)
    raise _not_within(share, best, limit, remedy)


def _estimate_limit(problem: Problem, machine: Steady, progress: Progress) -> Limit | None:
    """None if the model is too large."""
    run = LongRun(problem.model, machine.next)
    errors = kalman_errors(problem.model, machine, run, error_radius(machine, run), progress)
    return None if errors is None else errors.limit(problem.weights)


def _may_pass(needed: float, limit: Limit, has_grown: bool) -> bool:
    """The estimate sharpens as the machines improve, so it is renewed where it may decide."""
    margin = _IN_REACH if has_grown else -_SHOWN_BY
    out_of_reach = needed > limit.value + margin * limit.error
    return not out_of_reach


def _passes(needed: float, limit: Limit) -> bool:
    if limit.gap is None:
        return False
    return needed <= limit.value - _SHOWN_BY * limit.error or limit.gap < _NO_GAP


def _not_within(share: float, best: Steady, limit: Limit | None, remedy: str) -> InputError:
    if limit is None or limit.gap is None:
        finding = "the limit cannot be estimated well enough to tell. Use --max-gains"
    else:
        finding = (
            f"the best, with {best.next.size:,} gains, is {limit.gap:.3%} above it, give or take "
            f"{_SHOWN_BY * limit.error / limit.value:.3%}. {remedy}"
        )
    return InputError(
        f"no table was shown to be within {100 * share:g}% of the Kalman limit: {finding}, or run "
        "the model without a table"
    )
