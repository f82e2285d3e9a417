"""Finding the steady part that the options ask for, with advice where there is none."""

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

from ..errors import InputError, UnstableError
from ..model import Model
from ..model.schedule import Waits, chain_size, on_time_chain, schedule
from ..progress import Progress
from ..recursion import Mapper
from ..recursion.clustering import cluster_names, clusters_text, is_finest
from ..recursion.histories import stay_window, window
from ..recursion.impossibility import why_no_filter_is_stable
from ..recursion.limits import window_size
from ..recursion.steady import solve_steady
from ..riccati import Floats, Indices
from ..search.budget import (
    DEFAULT_GAINS,
    OUT_OF_EFFORT,
    WITHIN_GAINS,
    Found,
    Shape,
    TooSmallError,
    allowance,
    best_in,
    smallest_within,
)
from ..search.rewiring import Problem
from ..table import MAX_TABLE_BYTES, bytes_per_gain
from ..table.file import planned_size

_LONGEST_CLUSTERS_TEXT = 200  # characters, in a message
_NUMBER_BYTES = 8  # by which a larger --max-size may grow the file, which records it

# A schedule multiplies the gains of each state, and a model's modes need no fewer states for that.
# So with both, the default budget is at least so many states, as far as they fit in these bytes.
_SCHEDULED_STATES = 16
_SCHEDULED_BYTES = 4 * 2**20


class Plan(NamedTuple):
    """What is settled about a table before any of it is computed. The options are checked."""

    model: Model
    waits: Waits
    labels: Indices  # the cluster of each mode of `chain`
    weights: Floats  # of the states' squared errors
    options: Mapping[str, Any]  # as the table stores them
    trie_states: int

    @property
    def chain(self) -> Model:
        """To which the table is fitted."""
        return on_time_chain(self.model, self.waits)

    @property
    def state_gains(self) -> int:
        """The gains of one machine state, with those for overdue reports."""
        return chain_size(self.model, self.waits)

    @property
    def is_affordable(self) -> bool:
        """Whether the smallest table of this plan is within the user's budget, and the limits."""
        steady_states = 1
        if "memory" in self.options:
            steady_states = window_size(self.chain, self.labels, self.options["memory"])
        elif "within" not in self.options and _states_in_budget(self) < 1:
            return False
        gains = (self.trie_states + steady_states) * self.state_gains
        return gains * bytes_per_gain(self.model) <= MAX_TABLE_BYTES


def find_steady_part(plan: Plan, progress: Progress, mapper: Mapper) -> Found:
    """Raises UnstableError if nothing stable is found, and InputError if the budget is at fault."""
    if "memory" in plan.options:
        return _window(plan, progress)
    effort = plan.options.get("effort", 1)
    if "within" in plan.options:
        problem = _problem(plan, WITHIN_GAINS, effort)
        return smallest_within(problem, plan.options["within"], effort, progress, mapper)

    states = _states_in_budget(plan)
    problem = _problem(plan, states * len(plan.labels), effort)
    try:
        return best_in(problem, states, effort, progress, mapper, _stay_windows(plan))
    except TooSmallError as error:
        raise _budget_error(plan, allowed=states, needed=error.states) from None


def _stay_windows(plan: Plan) -> list[Shape]:
    """One for each sensor that is slower than the model, if that has modes."""
    if len(plan.model.modes) == 1 or not plan.model.sensors:
        return []
    whole = schedule(plan.model, plan.waits)
    modes = whole.on_time_modes // whole.phases
    arrivals = whole.arrived[whole.on_time_modes].T
    return [partial(stay_window, modes, ticks) for ticks in arrivals if not ticks.all()]


def _window(plan: Plan, progress: Progress) -> Found:
    memory = plan.options["memory"]
    try:
        machine = solve_steady(plan.chain, window(plan.chain, plan.labels, memory), progress)
    except UnstableError as error:
        clusters = clusters_text(cluster_names(plan.chain, plan.labels))[:_LONGEST_CLUSTERS_TEXT]
        raise UnstableError(
            f"the filter with clusters {clusters} and memory {memory} diverges: {error}. "
            f"{_window_advice(plan)}"
        ) from None
    return Found(machine, ending=None)


def _window_advice(plan: Plan) -> str:
    reason = why_no_filter_is_stable(plan.chain)
    if reason:
        return f"No filter can be stable for this model: {reason}"
    finer = "" if is_finest(plan.labels) else "finer --clusters, "
    return f"Try {finer}a larger --memory, or no --memory for a fitted table"


def _problem(plan: Plan, gains: int, effort: float) -> Problem:
    return Problem(plan.chain, plan.labels, plan.weights, allowance(plan.chain, gains, effort))


def _states_in_budget(plan: Plan) -> int:
    """For the steady part. The user's budget covers the trie too, and may leave less than none."""
    N = plan.state_gains
    if "max_size" in plan.options:
        without_states = _file_size(plan, 0)
        per_state = _file_size(plan, 1) - without_states
        return int(plan.options["max_size"] - without_states) // per_state
    if "max_gains" in plan.options:
        return int(plan.options["max_gains"]) // N - plan.trie_states
    if not _stay_windows(plan):
        return DEFAULT_GAINS // N
    affordable = _SCHEDULED_BYTES // (N * bytes_per_gain(plan.model))
    return max(DEFAULT_GAINS // N, min(_SCHEDULED_STATES, affordable))


def _file_size(plan: Plan, steady_states: int) -> int:
    """With room for the record of how the search ended."""
    options = {**plan.options, OUT_OF_EFFORT: True}
    return planned_size(plan.model, plan.waits, options, plan.trie_states + steady_states)


def _budget_error(plan: Plan, allowed: int, needed: int) -> InputError:
    """The budget allows so many steady states, and the smallest stable machine needs more."""
    N = plan.state_gains
    if "max_size" in plan.options:
        enough = f"--max-size {_file_size(plan, needed) + _NUMBER_BYTES}"
    else:
        enough = f"--max-gains {(plan.trie_states + needed) * N}"
    remedy = f"A stable filter does exist, and {enough} would work"
    if allowed >= 1:
        return TooSmallError(f"no stable table was found that fits the budget. {remedy}")
    beside = f", beside the trie's {plan.trie_states * N:,}" if plan.trie_states else ""
    return InputError(
        f"the budget is too small: it needs a gain for each of the {N} modes{beside}. {remedy}"
    )
