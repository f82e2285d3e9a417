"""Fitting a machine to a budget.

The search climbs a ladder of sizes, and each rung is built from those below it alone. The budget
and the bound on work only say where to stop, so a larger budget can never give a worse machine.
"""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from itertools import count
from typing import NamedTuple

import numpy as np

from ..errors import InputError, UnstableError
from ..recursion import Mapper, Progress
from ..recursion.clustering import cluster_count, is_finest
from ..recursion.histories import window
from ..recursion.impossibility import why_no_filter_is_stable
from ..recursion.limits import largest_window
from ..recursion.steady import ROUNDS, Steady, solve_steady
from ..recursion.stein import SingularError
from ..recursion.work import SpentError, Work
from .annealing import annealed, annealing_work
from .quantising import Sample, sample_covariances
from .rewiring import Problem, polish, resize

_MAX_PRICES = 2**24  # states x clusters x states; the ladder ends here
_BETTER = 1e-8  # a machine must lower the cost by this share to replace another

# Shares by which doubling the size lowers the cost, and the states from which they are heeded.
_PROMISING = 3e-3  # below this, fresh starts are not worth their time
_FRESH_FROM = 16
_PLATEAU = 1e-4  # below this, the ladder ends
_PLATEAU_FROM = 32

# The size of a rung, as gains x (states + outputs)^2, above which it gets less effort.
_MODERATE = 1_200
_HEAVY = 12_000

# At an effort of 1, the most fresh starts for one rung, and the work that they may take.
_FRESH_STARTS = 3
_FRESH_WORK = 1.1e6

_POLISH_ROUNDS = 2  # for a fresh machine, and for one that is being shrunk
_EXACT_ROUNDS = 30  # to solve a machine exactly, from its rough solution

# The search for a first stable machine.
_STABLE_GAINS = 2**14  # of the largest window that is tried
_STABLE_MEMORY = 16  # of the deepest
_WINDOW_ROUNDS = 60  # before a window with some memory is taken to diverge
_SHED = 8  # it then sheds one state in so many at a time


class NotFoundError(UnstableError):
    """No stable machine was found, but one may exist."""


class _Rung(NamedTuple):
    """One size of machine that the search tries."""

    states: int
    is_octave: bool  # whether its gains are a power of two
    size: int  # gains x (states + outputs)^2 of the model, a measure of its work


class _Trial(NamedTuple):
    """The outcome of one start, which may have run in another process."""

    machine: Steady | None  # solved roughly; None if the start failed
    work: float  # which is not yet counted in the problem's


def ladder(
    problem: Problem, most: int, effort: float, progress: Progress, mapper: Mapper
) -> Iterator[Steady]:
    """Ever larger and better machines, each solved exactly, until SpentError at the latest.

    The first is the smallest stable one that is found, whatever its size. The others have at most
    `most` states. Raises UnstableError if none is found.
    """
    best = _smallest_stable(problem, progress)
    yield best
    sample = None
    cost_at_half = np.inf  # at the last octave
    gained = 1.0  # the share by which the last doubling lowered the cost
    for rung in _rungs(problem, most):
        if rung.states <= len(best.next):
            continue
        share = max(rung.states / most, problem.work.done / problem.work.limit)
        progress(f"Fitting {rung.states * len(problem.model.modes):,} gains", min(share, 1))

        fresh_starts = _fresh_starts(problem, rung, gained, effort)
        if fresh_starts and sample is None:
            sample = sample_covariances(problem, best)
        rounds = _polish_rounds(rung, effort)
        task = partial(_fit, problem, sample if fresh_starts else None, rung.states, rounds)
        trials = list(mapper(task, [best, *range(fresh_starts)]))
        if all(_is_unchanged(trial, best) for trial in trials):
            return  # no state gains from a split

        winner = _winner(problem, trials)
        if winner is not None and is_better(problem, winner, best):
            best = winner
            yield best
        problem.work.spend(sum(trial.work for trial in trials))

        if rung.is_octave:
            gained = 1 - problem.cost(best) / cost_at_half if cost_at_half else 0
            if rung.states >= _PLATEAU_FROM and gained < _PLATEAU:
                return
            cost_at_half = problem.cost(best)


def is_better(problem: Problem, machine: Steady, other: Steady) -> bool:
    return problem.cost(machine) < problem.cost(other) * (1 - _BETTER)


def _rungs(problem: Problem, most: int) -> Iterator[_Rung]:
    """Four to each doubling while they are small, then two, and then one."""
    if cluster_count(problem.labels) == 1:
        return  # the machine has nothing to tell apart
    N, m, n = problem.model.C.shape
    for power in count():
        for quarters, largest in ((4, np.inf), (5, _MODERATE), (6, _HEAVY), (7, _MODERATE)):
            gains = 2**power * quarters // 4
            rung = _Rung(states=gains // N, is_octave=quarters == 4, size=gains * (n + m) ** 2)
            if rung.size > largest:
                continue
            if rung.states > most or not _can_be_priced(problem, rung.states):
                return
            yield rung


def _can_be_priced(problem: Problem, states: int) -> bool:
    return states * cluster_count(problem.labels) * states <= _MAX_PRICES


def _fresh_starts(problem: Problem, rung: _Rung, gained: float, effort: float) -> int:
    """How many fresh machines compete with the one that grows from the rung below."""
    is_promising = rung.is_octave and rung.states >= _FRESH_FROM and gained > _PROMISING
    if not is_promising:
        return 0
    affordable = _FRESH_WORK / annealing_work(problem, rung.states)
    return int(effort * min(_FRESH_STARTS, affordable))


def _polish_rounds(rung: _Rung, effort: float) -> int:
    if rung.size <= effort * _MODERATE:
        return 4
    if rung.size <= effort * _HEAVY:
        return 2
    return 1


def _fit(
    problem: Problem, sample: Sample | None, states: int, rounds: int, start: Steady | int
) -> _Trial:
    """Bring a machine to `states`: one that is given, or a fresh one with this seed."""
    work = Work(problem.work.limit - problem.work.done)
    problem = problem._replace(work=work)
    machine = None
    with suppress(SpentError, SingularError):
        if isinstance(start, Steady):
            machine = resize(problem, start, states, rounds)
        elif sample is not None:
            machine = _fresh_machine(problem, sample, states, seed=start)
    return _Trial(machine, work.done)


def _fresh_machine(problem: Problem, sample: Sample, states: int, seed: int) -> Steady | None:
    machine = annealed(problem, sample, states, seed)
    if machine is None:
        return None
    return resize(problem, polish(problem, machine, _POLISH_ROUNDS), states, _POLISH_ROUNDS)


def _is_unchanged(trial: _Trial, start: Steady) -> bool:
    return trial.machine is not None and np.array_equal(trial.machine.next, start.next)


def _winner(problem: Problem, trials: list[_Trial]) -> Steady | None:
    """The cheapest machine that can be solved exactly."""
    machines = [trial.machine for trial in trials if trial.machine is not None]
    for machine in sorted(machines, key=problem.cost):
        exact = _exactly(problem, machine)
        if exact is not None:
            return exact
    return None


def _exactly(problem: Problem, machine: Steady) -> Steady | None:
    """Its work is counted, but a machine that has been found is never given up for want of it."""
    work = Work()
    try:
        return solve_steady(
            problem.model, machine.next, guess=machine.Z, rounds=_EXACT_ROUNDS, work=work
        )
    except InputError:
        return None
    finally:
        problem.work.done += work.done


def _smallest_stable(problem: Problem, progress: Progress) -> Steady:
    """The first stable window, less every state that it can do without."""
    machine = _first_stable_window(problem, progress)
    with suppress(SpentError):
        while len(machine.next) > 1 and _can_be_priced(problem, len(machine.next)):
            progress(f"Looking for a stable table of under {machine.next.size:,} gains", None)
            states = len(machine.next)
            fewer = states - max(1, states // _SHED)
            trial = _fit(problem, None, fewer, _POLISH_ROUNDS, machine)
            smaller = _winner(problem, [trial])
            if smaller is None:
                break
            machine = smaller
            problem.work.spend(trial.work)
    return machine


def _first_stable_window(problem: Problem, progress: Progress) -> Steady:
    model = problem.model
    labels = problem.labels
    deepest = largest_window(model, labels, _STABLE_GAINS // len(labels), _STABLE_MEMORY).memory
    tried = "within the effort"
    for memory in range(deepest + 1):
        next = window(model, labels, memory)
        rounds = ROUNDS if memory == 0 else _WINDOW_ROUNDS
        try:
            return solve_steady(model, next, progress, rounds=rounds, work=problem.work)
        except SpentError:
            raise _not_found(tried, "more --effort") from None
        except UnstableError:
            reason = why_no_filter_is_stable(model) if memory == 0 else None
            if reason:
                raise UnstableError(
                    f"no filter can be stable for this model, whatever its size: {reason}"
                ) from None
            tried = f"up to --memory {memory} with {next.size:,} gains: every window diverges"
    raise _not_found(tried, "a larger --memory" if is_finest(labels) else "finer --clusters")


def _not_found(tried: str, remedy: str) -> NotFoundError:
    return NotFoundError(
        f"no stable table was found {tried}. It is not proven that none exists. Try {remedy}, "
        "or --finite with a --horizon"
    )
