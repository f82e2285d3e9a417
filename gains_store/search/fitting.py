"""Fitting a machine to a budget.

The search climbs a ladder of sizes, and each rung is built from those below it alone. The budget
and the bound on work only say where to stop, so a larger budget can never give a worse machine.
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
from ..recursion.stein import SingularError
from ..recursion.work import SpentError, Work
from .annealing import annealed, annealing_work
from .quantising import Sample, sample_covariances
from .rewiring import Problem, polish, resize

_MAX_PRICES = 2**24  # states x clusters x states; the ladder ends here
_STABLE_SEARCH = 2**14  # gains of the largest window in which stability is sought

# Shares by which doubling the size lowers the cost. Below the first, fresh starts are not worth
# their time. Below the second, the ladder ends.
_PROMISING, _PLATEAU = 3e-3, 1e-4

# The size of a rung, as gains x (states + outputs)^2, above which it gets less effort.
_MODERATE, _HEAVY = 1_200, 12_000

# At an effort of 1, the most fresh starts for one rung, and the work that they may take.
_FRESH_STARTS, _FRESH_WORK = 3, 1.1e6


class NotFoundError(UnstableError):
    """No stable machine was found, but one may exist."""


def ladder(
    problem: Problem, most: int, effort: float, progress: Progress, mapper: Mapper
) -> Iterator[Steady]:
    """Ever larger and better machines, each solved exactly, until SpentError at the latest.

    The first is the smallest stable one that is found, whatever its size. The others have at most
    `most` states. Raises UnstableError if none is found.
    """
    model, clusters, work = problem.model, int(problem.labels.max()) + 1, problem.work
    best = _smallest_stable(problem, progress)
    yield best
    sample, cost_at_half, gained = None, np.inf, 1.0
    for states, octave, size in _rungs(problem) if clusters > 1 else ():
        if states > most or states * clusters * states > _MAX_PRICES:
            return
        if states <= len(best.next):
            continue
        share = min(max(states / most, work.done / work.limit), 1)
        progress(f"Fitting {states * len(model.modes):,} gains", share)
        starts: list[Steady | int] = [best]
        if octave and states >= 16 and gained > _PROMISING:
            fresh = int(effort * min(_FRESH_STARTS, _FRESH_WORK / annealing_work(problem, states)))
            sample = (sample or sample_covariances(problem, best)) if fresh else None
            starts += range(fresh)
        rounds = 4 if size <= effort * _MODERATE else 2 if size <= effort * _HEAVY else 1
        task = partial(_fit, problem, sample if len(starts) > 1 else None, states, rounds)
        fitted, spent = zip(*mapper(task, starts), strict=True)
        if all(trial is not None and np.array_equal(trial.next, best.next) for trial in fitted):
            return  # no state gains from a split
        for trial in sorted(filter(None, fitted), key=problem.cost):
            if (exact := _exactly(problem, trial)) is not None:
                if problem.cost(exact) < problem.cost(best) * (1 - 1e-8):
                    best = exact
                    yield best
                break
        work.spend(sum(spent))
        if octave:
            gained = 1 - problem.cost(best) / cost_at_half if cost_at_half else 0
            if states >= 32 and gained < _PLATEAU:
                return
            cost_at_half = problem.cost(best)


def _rungs(problem: Problem) -> Iterator[tuple[int, bool, int]]:
    """The states of each rung, whether its gains are a power of two, and its size."""
    N, m, n = problem.model.C.shape
    for power in count():
        for quarters in (4, 5, 6, 7):
            gains = (quarters << power) // 4
            size = gains * (n + m) ** 2
            if quarters == 4 or size <= _MODERATE or (quarters == 6 and size <= _HEAVY):
                yield gains // N, quarters == 4, size


def _fit(
    problem: Problem, sample: Sample | None, states: int, rounds: int, start: Steady | int
) -> tuple[Steady | None, float]:
    """Bring a machine to `states`: one that is given, or a fresh one with this seed.

    Also returns the work done, which is counted apart, since this may run in another process.
    """
    work = Work(problem.work.limit - problem.work.done)
    problem = problem._replace(work=work)
    with suppress(SpentError, SingularError):
        if isinstance(start, Steady):
            return resize(problem, start, states, rounds), work.done
        if sample and (machine := annealed(problem, sample, states, start)):
            return resize(problem, polish(problem, machine, 2), states, 2), work.done
    return None, work.done


def _exactly(problem: Problem, machine: Steady) -> Steady | None:
    """Its work is counted, but a machine that has been found is never given up for want of it."""
    work = Work()
    try:
        return solve_steady(problem.model, machine.next, guess=machine.Z, rounds=30, work=work)
    except InputError:
        return None
    finally:
        problem.work.done += work.done


def _smallest_stable(problem: Problem, progress: Progress) -> Steady:
    """The first stable window, less every state that it can do without."""
    model, labels, _, work = problem
    deepest, _ = largest_window(model, labels, _STABLE_SEARCH // len(labels), 16)
    machine, memory, failed = None, 0, "within the effort"
    with suppress(SpentError):
        while machine is None and memory <= deepest:
            try:
                next = window(model, labels, memory)
                machine = solve_steady(
                    model, next, progress, rounds=60 if memory else 150, work=work
                )
            except UnstableError:
                if not memory and (reason := why_no_filter_is_stable(model)):
                    raise UnstableError(
                        f"no filter can be stable for this model, whatever its size: {reason}"
                    ) from None
                failed = f"up to --memory {memory} with {next.size:,} gains: every window diverges"
                memory += 1
        while machine and 1 < (size := len(machine.next)) <= np.sqrt(
            _MAX_PRICES / (labels.max() + 1)
        ):
            progress(f"Looking for a stable table of under {machine.next.size:,} gains", None)
            smaller, spent = _fit(problem, None, size - max(1, size // 8), 2, machine)
            if (smaller := smaller and _exactly(problem, smaller)) is None:
                break
            machine = smaller
            work.spend(spent)
    if machine is None:
        remedy = "finer --clusters" if labels.max() + 1 < len(labels) else "a larger --memory"
        raise NotFoundError(
            f"no stable table was found {failed}. It is not proven that none exists. Try "
            f"{'more --effort' if memory <= deepest else remedy}, or --finite with a --horizon"
        )
    return machine
