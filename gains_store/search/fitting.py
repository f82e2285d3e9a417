"""Fitting a machine to a budget.

The search climbs a ladder of sizes, and each rung is built from those below it alone. The budget
only says where to stop, so a larger one can never give a worse machine.
"""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from itertools import count

import numpy as np

from ..errors import InputError, UnstableError
from ..recursion import Mapper, Progress
from ..recursion.histories import window
from ..recursion.impossibility import why_no_filter_is_stable
from ..recursion.limits import largest_window
from ..recursion.steady import Steady, solve_steady
from .quantising import Sample, quantised, sample_covariances
from .rewiring import Problem, polish, resize

_MAX_PRICES = 2**24  # states x clusters x states; the ladder ends here
_STABLE_SEARCH = 2**14  # gains of the largest window in which stability is sought

# Shares by which doubling the size lowers the cost. Below the first, fresh starts are not worth
# their time. Below the second, the ladder ends.
_PROMISING, _PLATEAU = 3e-3, 1e-4

# The work of one sweep, as gains x (states + outputs)^2, above which a rung gets less effort.
_MODERATE, _HEAVY = 4_000, 40_000


def ladder(problem: Problem, most: int, progress: Progress, mapper: Mapper) -> Iterator[Steady]:
    """Ever larger and better machines, each solved exactly.

    The first is the smallest stable one that is found, whatever its size. The others have at most
    `most` states. Raises UnstableError if none is found.
    """
    model, clusters = problem.model, int(problem.labels.max()) + 1
    best = _smallest_stable(problem, progress)
    yield best
    sample, cost_at_half, gained = None, np.inf, 1.0
    for states, octave, work in _rungs(problem) if clusters > 1 else ():
        if states > most or states * clusters * states > _MAX_PRICES:
            return
        if states <= len(best.next):
            continue
        progress(f"Fitting {states * len(model.modes):,} gains", min(states / most, 1))
        starts: list[Steady | int] = [best]
        if octave and states >= 32 and gained > _PROMISING and work <= 16 * _HEAVY:
            sample = sample or sample_covariances(problem, best)
            # Many centres are never reached, and each count gives quite another machine.
            factors = np.linspace(1.2, 1.9, 8).tolist() if work <= _MODERATE else (1.1,)
            starts += [round(factor * states) for factor in factors]
        rounds = 4 if work <= _MODERATE else 2 if work <= _HEAVY else 1
        fitted = mapper(
            partial(_fit, problem, sample if len(starts) > 1 else None, states, rounds), starts
        )
        for trial in sorted(filter(None, fitted), key=problem.cost):
            exact = _exactly(problem, trial)
            if exact is not None:
                if problem.cost(exact) < problem.cost(best) * (1 - 1e-9):
                    best = exact
                    yield best
                break
        if octave:
            gained = 1 - problem.cost(best) / cost_at_half if cost_at_half else 0
            if states >= 32 and gained < _PLATEAU:
                return
            cost_at_half = problem.cost(best)


def _rungs(problem: Problem) -> Iterator[tuple[int, bool, int]]:
    """The states of each rung, whether its gains are a power of two, and the work of a sweep."""
    N, m, n = problem.model.C.shape
    for power in count():
        for quarters in (4, 5, 6, 7):
            gains = (quarters << power) // 4
            work = gains * (n + m) ** 2
            if quarters == 4 or work <= _MODERATE or (quarters == 6 and work <= _HEAVY):
                yield gains // N, quarters == 4, work


def _fit(
    problem: Problem, sample: Sample | None, states: int, rounds: int, start: Steady | int
) -> Steady | None:
    """Bring a machine to `states`: one that is given, or one quantised with so many centres."""
    if isinstance(start, Steady):
        return resize(problem, start, states, rounds)
    machine = quantised(problem, sample, start) if sample else None
    return machine and resize(problem, polish(problem, machine, rounds + 2), states, rounds)


def _exactly(problem: Problem, machine: Steady) -> Steady | None:
    with suppress(InputError):
        return solve_steady(problem.model, machine.next, guess=machine.Z, tries=3)
    return None


def _smallest_stable(problem: Problem, progress: Progress) -> Steady:
    """The first stable window, less every state that it can do without."""
    model, labels, _ = problem
    with suppress(UnstableError):
        return solve_steady(model, window(model, labels, 0), progress)
    if reason := why_no_filter_is_stable(model):
        raise UnstableError(f"no filter can be stable for this model, whatever its size: {reason}")
    deepest, states = largest_window(model, labels, _STABLE_SEARCH // len(labels), 16)
    for memory in range(1, deepest + 1):
        with suppress(UnstableError):
            machine = solve_steady(model, window(model, labels, memory), progress, tries=3)
            break
    else:
        remedy = "finer --clusters" if labels.max() + 1 < len(labels) else "a larger --memory"
        raise UnstableError(
            f"no stable table was found: every window diverges, up to --memory {deepest} with "
            f"{states * len(labels):,} gains. It is not proven that none exists. Try {remedy}, "
            "or --finite with a --horizon"
        )
    while 1 < (size := len(machine.next)) <= np.sqrt(_MAX_PRICES / (labels.max() + 1)):
        progress("Looking for a smaller stable table", None)
        smaller = resize(problem, machine, size - max(1, size // 8), 2)
        if (smaller := smaller and _exactly(problem, smaller)) is None:
            break
        machine = smaller
    return machine
