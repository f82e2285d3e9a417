"""The offline compiler: from a model and options to a gain table."""

import warnings
from collections.abc import Mapping
from concurrent.futures import Executor
from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np

from ..errors import CompileInterrupt, InputError, UnstableError, shown
from ..model import Model, checks
from ..model.schedule import MAX_CHAIN, chain_size, no_waits, on_time_chain
from ..progress import Progress, quiet
from ..recursion import Mapper
from ..recursion.clustering import Clusters, cluster_names, is_finest, parse_clusters
from ..recursion.limits import MAX_HORIZON, trie_size, window_size
from ..recursion.steady import Steady
from ..recursion.structure import unobservable
from ..riccati import Floats, Indices
from ..search.budget import INTERRUPTED, Found, TooSmallError, Weights, parse_size, parse_weights
from ..search.clusterings import Question, rank_clusterings
from ..search.fitting import NotFoundError
from ..table import Table, without_gains
from .assembly import assemble
from .overdue import choices_of_waits, with_overdue_entries
from .steady_part import Plan, find_steady_part

MIN_EFFORT = 0.01
MAX_EFFORT = 1000
_MAX_GAINS = 10**12
_MAX_WITHIN = 1e6

AUTO_GAINS = 2**16  # the largest clustering that "auto" considers
AUTO_MEMORY = 2  # of the windows by which it ranks them for a fitted table
AUTO_SLACK = 0.01  # it takes the smallest that is this close to the best

_NO_SHAPE = {"horizon": 0}  # the options of shape, if the user gave none
_EXACT_STEPS = {"horizon": 1, "finite": True, "exact": True}  # those of a table of step 0 alone
_NO_GAINS = "the equations are not affine, so there are no gains, and the options have no effect"
_WITHOUT_A_TABLE = "The model can run without a table: give its file to node, replay or export"


def compile_table(
    model: Model,
    *,
    clusters: Clusters = "all",
    horizon: int | None = None,
    finite: bool = False,
    memory: int | None = None,
    max_gains: int | None = None,
    max_size: int | str | None = None,
    within: float | None = None,
    weights: Weights | None = None,
    effort: float | None = None,
    executor: Executor | None = None,
    progress: Progress = quiet,
) -> Table:
    """Compute a gain table. The arguments are the options of `jumpfilter compile`.

    clusters: what the table may tell apart in its past: "one", "all", "auto", "1,2,3|4", or
        lists of mode names.
    horizon: begin with the paper's trie, for steps 0 to horizon - 1.
    weights: of the states' squared errors, in order or by name, for the searches.
    effort: scales the work that a fit may do. The default is 1.
    executor: runs the searches' tasks. It changes no result.

    At most one of these says what follows the trie. The default is a fit of 1,024 gains,
    or more for a model with both modes and slow sensors.

    finite: nothing.
    memory: the window that remembers so many clusters.
    max_gains, max_size: the best fit for which the whole table has so many gains, or bytes.
    within: the smallest fit whose cost is this share (0.01 for 1%) above the Kalman limit.

    If no particular table is asked for and the model has no steady error, the table holds step 0
    alone, and the estimator takes exact steps from there on. A model whose equations are not affine
    gets a table without gains, which only holds the model.

    Raises InputError, or its subclass UnstableError if the steady error would be infinite. Ctrl-C
    in a search raises a KeyboardInterrupt whose `table` is the best so far.
    """
    if not isinstance(model, Model):
        raise InputError(f"expected a Model, as load_model gives, found {shown(model)}")
    mapper: Mapper = map if executor is None else executor.map
    shape = _shape_options(horizon or 0, finite, memory, max_gains, max_size, within)
    state_weights = parse_weights(model, weights)
    if model.equations:
        if shape != _NO_SHAPE or clusters != "all" or weights is not None or effort is not None:
            warnings.warn(_NO_GAINS, stacklevel=2)
        return without_gains(model)
    _check_sensors(model, clusters, shape)

    waits = no_waits(model)
    chain = on_time_chain(model, waits)
    if clusters == "auto":
        labels = _auto_clusters(chain, state_weights, shape, progress, mapper)
    else:
        labels = parse_clusters(chain, clusters)

    options = {"clusters": [] if model.sensors else cluster_names(chain, labels), **shape}
    if weights is not None:
        options["weights"] = state_weights.tolist()
    if effort is not None:
        options["effort"] = _checked_effort(effort)

    plan = Plan(model, waits, labels, state_weights, options, _trie_states(chain, labels, shape))
    any_table_will_do = shape == _NO_SHAPE and (clusters == "auto" or is_finest(labels))
    return _compile(plan, any_table_will_do, progress, mapper)


def why_too_large(model: Model) -> str:
    return (
        f"the sensors' rates and losses make a chain of {chain_size(model):,} modes, and a "
        f"table can be made for at most {MAX_CHAIN:,}"
    )


def is_too_large(model: Model) -> bool:
    return chain_size(model) > MAX_CHAIN


def _shape_options(
    horizon: int,
    finite: bool,
    memory: int | None,
    max_gains: int | None,
    max_size: int | str | None,
    within: float | None,
) -> dict[str, Any]:
    """The horizon, and the option that says what follows the trie, as a table stores them."""
    horizon = checks.count("--horizon", horizon, MAX_HORIZON)
    after_trie: dict[str, Any] = {}
    if finite:
        after_trie["finite"] = True
    if memory is not None:
        after_trie["memory"] = checks.count("--memory", memory, MAX_HORIZON)
    if max_gains is not None:
        after_trie["max_gains"] = checks.count("--max-gains", max_gains, _MAX_GAINS)
    if max_size is not None:
        after_trie["max_size"] = parse_size(max_size)
    if within is not None:
        after_trie["within"] = _checked_within(within)
    if len(after_trie) > 1:
        flags = [f"--{name.replace('_', '-')}" for name in after_trie]
        raise InputError(f"{' and '.join(flags)} exclude each other")
    if finite and horizon == 0:
        raise InputError("--finite needs a --horizon of 1 or more")
    return {"horizon": horizon, **after_trie}


def _checked_within(within: float) -> float:
    if not (isinstance(within, Real) and 0 < within < _MAX_WITHIN):
        raise InputError(f"--within must be a share above 0, found {shown(within)}")
    return float(within)


def _checked_effort(effort: float) -> float:
    if not (isinstance(effort, Real) and MIN_EFFORT <= float(effort) <= MAX_EFFORT):
        raise InputError(
            f"--effort must be from {MIN_EFFORT} to {MAX_EFFORT}, found {shown(effort)}"
        )
    return float(effort)


def _check_sensors(model: Model, clusters: Clusters, shape: dict[str, Any]) -> None:
    if model.sensors and clusters != "all":
        raise InputError("--clusters does not apply to a model with sensors")
    if is_too_large(model) and shape != _NO_SHAPE:
        raise InputError(f"{why_too_large(model)}. {_WITHOUT_A_TABLE}")


def _auto_clusters(
    chain: Model, weights: Floats, shape: dict[str, Any], progress: Progress, mapper: Mapper
) -> Indices:
    """Clusterings are ranked by their tries if there is a horizon, and else by their windows."""
    if shape["horizon"]:
        question = Question(chain, weights, shape["horizon"], None, AUTO_GAINS)
    else:
        question = Question(chain, weights, None, shape.get("memory", AUTO_MEMORY), AUTO_GAINS)
    smallest_first = rank_clusterings(question, progress=progress, mapper=mapper).front()
    for score in smallest_first:
        if score.cost <= (1 + AUTO_SLACK) * smallest_first[-1].cost:
            return np.array(score.labels, dtype=np.int32)
    # If all diverge, the finest clustering has the best chance, and the clearest error.
    return np.arange(len(chain.modes), dtype=np.int32)


def _trie_states(chain: Model, labels: Indices, shape: Mapping[str, Any]) -> int:
    """Refuses a trie or a window that is too large, before any of it is computed."""
    window_states = window_size(chain, labels, shape["memory"]) if "memory" in shape else 0
    return trie_size(chain, labels, shape["horizon"], reserved=window_states)


def _compile(plan: Plan, any_table_will_do: bool, progress: Progress, mapper: Mapper) -> Table:
    if "finite" in plan.options:
        return _table(plan, None, progress)
    fit = _fit(plan, any_table_will_do, progress, mapper)
    if fit is None:
        exact = plan._replace(options={**plan.options, **_EXACT_STEPS}, trie_states=1)
        return _table(exact, None, progress)
    plan, found = fit
    if found.ending is not None:
        plan = plan._replace(options={**plan.options, found.ending: True})
    table = _table(plan, found.machine, progress)
    if found.ending == INTERRUPTED:
        raise CompileInterrupt(table)
    return table


def _table(plan: Plan, steady: Steady | None, progress: Progress) -> Table:
    fitted = assemble(plan.chain, plan.options, plan.labels, plan.trie_states, steady, progress)
    return with_overdue_entries(fitted, plan.model, plan.waits)


def _fit(
    plan: Plan, any_table_will_do: bool, progress: Progress, mapper: Mapper
) -> tuple[Plan, Found] | None:
    """The steady part, with the plan that it is for. None if exact steps are to take its place."""
    if is_too_large(plan.model):
        return None
    if any_table_will_do and unobservable(plan.chain):
        return None
    try:
        waiting = _with_longest_waits(plan)
        if waiting is not None:
            with suppress(TooSmallError):  # a stable machine may need the room that they take
                return waiting, find_steady_part(waiting, progress, mapper)
        return plan, find_steady_part(plan, progress, mapper)
    except UnstableError as error:
        may_exist = isinstance(error, NotFoundError | TooSmallError)
        if may_exist and any_table_will_do:
            return None
        if isinstance(error, TooSmallError):  # its text already names a budget that works
            raise UnstableError(str(error)) from None
        raise UnstableError(f"{error}. {_WITHOUT_A_TABLE}") from None


def _with_longest_waits(plan: Plan) -> Plan | None:
    """None if the sensors need no waits, or there is no room for any."""
    for waits in choices_of_waits(plan.model):
        chain = on_time_chain(plan.model, waits)
        labels = parse_clusters(chain, "all")
        with suppress(InputError):  # the trie or the window has become too large
            trie_states = _trie_states(chain, labels, plan.options)
            waiting = plan._replace(waits=waits, labels=labels, trie_states=trie_states)
            if waiting.is_affordable:
                return waiting
    return None
