"""What the default estimator makes of a table: how much it uses it, and what that costs.

The estimator itself is run, beside the Kalman filter on the same noise. Its error is the Kalman
filter's plus the difference between the two, which is independent of that. So only the difference
has to be sampled, and it is small.
"""

from math import ceil
from typing import NamedTuple

import numpy as np

from ...gains_store.model import Model, thresholds
from ...gains_store.recursion import Progress
from ...gains_store.recursion.chain import mode_chain
from ...gains_store.recursion.kalman_paths import Paths
from ...gains_store.table import Table
from .pair import Pair, Tally
from .runs import step_work

_WORK = 1.3e6  # for the runs from the prior, and again for those in the long run
_WORK_PER_STEP = 2.5  # in exact steps: the two estimators, and the sums over their results
_LARGE_MODEL = 20  # states, beyond which the work grows in proportion, up to twice as much
_LONG_RUNS = 6  # independent ones, whose spread gives a standard error
_MOST_LONG_RUNS = 32  # where more are needed, to meet each offset between the sensors
_MOST_STARTS = 64  # runs from the prior
_ENOUGH_SPANS = 2000  # of the filter's memory or the longest mean stay, in all long runs together
_SHORTEST_SPAN = 20  # steps
_FEWEST_STEPS = 40  # of a long run, and of a stay that is cut short
_FEWEST_STAYS = 6  # in a long run; longer stays are cut short, so that it meets other modes too
_FIRST_STRETCH = 64  # steps from the prior, before the first look at how far a run has come
_SCHEDULE_TURNS = 4  # that are run to let a schedule join the table, and again to count them


class Service(NamedTuple):
    """What the runs of the default estimator showed."""

    tally: Tally
    on_table_error: float  # the standard error of the long-run share
    first_on_table: int | None  # the median step at which the steady part first serves
    waited: int  # steps, if it never did
    length: int  # of a run in the long run


class _Arrival(NamedTuple):
    """How soon runs from the prior reach the steady part. The fields are those of `Service`."""

    first_on_table: int | None
    waited: int


def observe(table: Table, samples: list[Paths], memory: float, progress: Progress) -> Service:
    """`samples` are the Kalman filter's in each mode. With none, the long run is left out.

    `memory` is the number of steps in which the filter forgets.
    """
    model = table.model
    budget = _affordable_steps(model)
    length = _long_run_length(model, memory, budget)
    pair = Pair(table, longest_stay=max(length // _FEWEST_STAYS, _FEWEST_STEPS))
    tally = Tally.empty(model)

    arrival = _run_from_prior(pair, tally, budget, progress, await_table=bool(samples))
    on_table_error = 0.0
    if samples:
        on_table_error = _run_long(pair, tally, samples, length, progress)
        _run_unmet_modes(pair, tally, samples, length)
    return Service(tally, on_table_error, arrival.first_on_table, arrival.waited, length)


def _affordable_steps(model: Model) -> int:
    allowance = _WORK * np.clip(len(model.states) / _LARGE_MODEL, 1, 2)
    return int(allowance / (_WORK_PER_STEP * step_work(model)))


def _long_run_length(model: Model, memory: float, budget: int) -> int:
    stickiest = model.transition.diagonal()[mode_chain(model).lasting].max()
    longest_mean_stay = 1 / max(1 - stickiest, 1e-9)  # finite, even if the mode is never left
    enough = _ENOUGH_SPANS * max(memory, longest_mean_stay, _SHORTEST_SPAN)
    return max(int(min(budget, enough)) // len(_first_modes(model)), _FEWEST_STEPS)


def _first_modes(model: Model) -> list[int]:
    """Of the long runs: spread evenly over the long-run distribution, and over its closed sets.

    A run never leaves its set of modes, and on a schedule each offset between the sensors is one.
    """
    chain = mode_chain(model)
    sets = len(np.unique(chain.classes[chain.lasting]))
    runs = min(sets * ceil(_LONG_RUNS / sets), _MOST_LONG_RUNS)
    by_set = np.argsort(chain.classes, kind="stable")
    quantiles = (np.arange(runs) + 0.5) / runs
    modes: list[int] = by_set[thresholds(chain.shares[by_set]).searchsorted(quantiles)].tolist()
    return modes


def _run_from_prior(
    pair: Pair, tally: Tally, budget: int, progress: Progress, await_table: bool
) -> _Arrival:
    """Tally the phases, which are met only here, and time the way to the steady part."""
    model = pair.model
    chain = mode_chain(model)
    has_phases = chain.phases.any()
    if not has_phases:
        budget *= 3  # with nothing to tally, a step takes only one estimator and no noise

    arrivals: list[float] = []
    spent = 0
    while spent < budget and len(arrivals) < _MOST_STARTS:
        pair.start(int(pair.random.choice(len(model.modes), p=model.initial_mode)))
        this_run = Tally.empty(model)
        while spent + pair.steps_run < budget:
            steps_left = budget - spent - pair.steps_run
            progress("Running the estimator from the prior", 1 - steps_left / budget)
            stretch = min(max(pair.steps_run // 2, _FIRST_STRETCH), steps_left)
            pair.run(stretch, this_run if has_phases else None)
            still_waiting = await_table and pair.first_on_table is None
            if chain.lasting[pair.mode] and not still_waiting:
                break
        tally.add(this_run, chain.phases)
        spent += pair.steps_run

        # A run that was cut off before it could tell counts only if there is no other.
        cut_off = pair.first_on_table is None and spent >= budget
        if not cut_off or not arrivals:
            arrivals.append(np.inf if pair.first_on_table is None else pair.first_on_table)
            waited = round(pair.steps_elapsed)

    median = sorted(arrivals)[len(arrivals) // 2]
    return _Arrival(None if median == np.inf else int(median), waited)


def _run_long(
    pair: Pair, tally: Tally, samples: list[Paths], length: int, progress: Progress
) -> float:
    """Tally the lasting modes. Returns the standard error of the share of steps on the table."""
    chain = mode_chain(pair.model)
    first_modes = _first_modes(pair.model)
    warm_up = length // 4  # while the two filters drift apart

    shares_on_table = []
    for done, mode in enumerate(first_modes):
        progress("Running the estimator in the long run", done / len(first_modes))
        pair.start_settled(mode, samples)
        pair.tallied(warm_up)
        this_run = pair.tallied(length - warm_up)
        tally.add(this_run, chain.lasting)
        shares_on_table.append(this_run.on_table.sum() / this_run.steps.sum())
    return float(np.std(shares_on_table, ddof=1) / np.sqrt(len(first_modes)))


def _run_unmet_modes(pair: Pair, tally: Tally, samples: list[Paths], length: int) -> None:
    """Give a short run of its own to each mode that was too rare for the other runs to meet."""
    model = pair.model
    lasting = mode_chain(model).lasting
    # Jumps that are certain make a schedule, and one turn of it has at most that many steps.
    certain_jumps = int((model.transition == 1).sum())
    turn = min(certain_jumps, length // (4 * _SCHEDULE_TURNS))
    schedule_steps = _SCHEDULE_TURNS * turn

    unmet = [paths.mode for paths in samples if not tally.steps[paths.mode]]
    for mode in unmet:
        if tally.steps[mode]:  # an earlier run of this loop has met it
            continue
        pair.start_settled(mode, samples)
        # Together, these runs take a quarter of a long run's steps.
        early = pair.tallied(max(length // len(unmet) // 4, schedule_steps))
        # A schedule joins the table only once a turn, so its first turns tell too little.
        if schedule_steps:
            later = pair.tallied(schedule_steps)
            tally.add(later, (tally.steps == 0) & lasting)
        if not tally.steps[mode]:
            tally.add(early, np.arange(len(model.modes)) == mode)
