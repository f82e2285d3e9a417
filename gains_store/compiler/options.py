"""The offline compiler: from a model and options to a gain table."""

from concurrent.futures import Executor
from numbers import Real
from typing import Any

import numpy as np

from ..errors import CompileInterrupt, InputError, UnstableError, shown
from ..model import Model, checks
from ..model.record import MAX_MODES
from ..model.schedule import chained, schedule
from ..recursion import Mapper, Progress, quiet
from ..recursion.clustering import Clusters, cluster_names, clusters_text, parse_clusters
from ..recursion.histories import window
from ..recursion.impossibility import why_no_filter_is_stable
from ..recursion.limits import MAX_HORIZON, trie_size, window_size
from ..recursion.steady import Steady, solve_steady
from ..recursion.structure import unobservable
from ..riccati import Floats, Indices
from ..search.budget import (
    DEFAULT_GAINS,
    WITHIN_GAINS,
    Found,
    TooSmallError,
    Weights,
    allowance,
    best_in,
    parse_size,
    parse_weights,
    smallest_within,
)
from ..search.clusterings import Question, rank_clusterings
from ..search.fitting import NotFoundError
from ..search.rewiring import Problem
from ..table import Table
from ..table.file import planned_size
from .assembly import assemble

MAX_EFFORT = 1000
AUTO_GAINS = 2**16  # the largest clustering that "auto" considers
AUTO_MEMORY = 2  # of the windows by which it ranks them for a fitted table
AUTO_SLACK = 0.01  # it takes the smallest that is this close to the best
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

    At most one of these says what follows the trie. The default is a fit of 1,024 gains.

    finite: nothing.
    memory: the window that remembers so many clusters.
    max_gains, max_size: the best fit for which the whole table has so many gains, or bytes.
    within: the smallest fit whose cost is this share (0.01 for 1%) above the Kalman limit.

    If no particular table is asked for and the model has no steady error, the table holds step 0
    alone, and the estimator takes exact steps from there on.

    Raises InputError, or its subclass UnstableError if the steady error would be infinite. Ctrl-C
    in a search raises a KeyboardInterrupt whose `table` is the best so far.
    """
    if not isinstance(model, Model):
        raise InputError(f"expected a Model, as load_model gives, found {shown(model)}")
    asked = _checked(horizon or 0, finite, memory, max_gains, max_size, within)
    mapper: Mapper = map if executor is None else executor.map
    weighting = parse_weights(model, weights)
    given, model = model, chained(model)
    too_large = bool(given.sensors) and schedule(given).too_large
    if given.sensors and clusters != "all":
        raise InputError("--clusters does not apply to a model with sensors")
    if too_large and asked != {"horizon": 0}:
        raise InputError(f"{why_too_large(given)}. {_WITHOUT_A_TABLE}")
    if clusters == "auto":
        by_trie = asked["horizon"] or None
        by_window = None if by_trie else AUTO_MEMORY if memory is None else memory
        question = Question(model, weighting, by_trie, by_window, AUTO_GAINS)
        labels = _auto_clusters(question, progress, mapper)
    else:
        labels = parse_clusters(model, clusters)
    options = {"clusters": [] if given.sensors else cluster_names(model, labels), **asked}
    if weights is not None:
        options["weights"] = weighting.tolist()
    if effort is not None:
        if not (isinstance(effort, Real) and 0.01 <= float(effort) <= MAX_EFFORT):
            raise InputError(f"--effort must be from 0.01 to {MAX_EFFORT}, found {shown(effort)}")
        options["effort"] = float(effort)

    reserved = window_size(model, labels, options["memory"]) if memory is not None else 0
    trie_states = trie_size(model, labels, options["horizon"], reserved)
    by_default = asked == {"horizon": 0} and (clusters == "auto" or labels.max() + 1 == len(labels))
    steady, ending = None, None
    try:
        if memory is not None:
            steady = _solve_window(model, labels, options["memory"], progress)
        elif not (finite or too_large or (by_default and unobservable(model))):
            steady, ending = _fit(given, labels, weighting, options, trie_states, progress, mapper)
    except UnstableError as error:
        if not (by_default and isinstance(error, NotFoundError | TooSmallError)):
            advice = "" if isinstance(error, TooSmallError) else f". {_WITHOUT_A_TABLE}"
            raise UnstableError(f"{error}{advice}") from None
    if steady is None and not finite:
        options, trie_states = options | {"horizon": 1, "finite": True, "exact": True}, 1
    if ending:
        options[ending] = True
    table = assemble(given, options, labels, trie_states, steady, progress)
    if ending == "interrupted":
        raise CompileInterrupt(table)
    return table


def why_too_large(model: Model) -> str:
    return (
        f"the sensors' rates and losses make a chain of {schedule(model).needed:,} modes, and a "
        f"table can be made for at most {MAX_MODES}"
    )


def _checked(
    horizon: int,
    finite: bool,
    memory: int | None,
    max_gains: int | None,
    max_size: int | str | None,
    within: float | None,
) -> dict[str, Any]:
    """The options that were given, as a table stores them."""
    asked: dict[str, Any] = {"horizon": checks.count("--horizon", horizon, MAX_HORIZON)}
    if finite:
        asked["finite"] = True
    if memory is not None:
        asked["memory"] = checks.count("--memory", memory, MAX_HORIZON)
    if max_gains is not None:
        asked["max_gains"] = checks.count("--max-gains", max_gains, 10**12)
    if max_size is not None:
        asked["max_size"] = parse_size(max_size)
    if within is not None:
        if not (isinstance(within, Real) and 0 < within < 1e6):
            raise InputError(f"--within must be a share above 0, found {shown(within)}")
        asked["within"] = float(within)
    if len(asked) > 2:
        flags = [f"--{name.replace('_', '-')}" for name in list(asked)[1:]]
        raise InputError(f"{' and '.join(flags)} exclude each other")
    if finite and not horizon:
        raise InputError("--finite needs a --horizon of 1 or more")
    return asked


def _auto_clusters(question: Question, progress: Progress, mapper: Mapper) -> Indices:
    front = rank_clusterings(question, progress=progress, mapper=mapper).front()
    good = [score.labels for score in front if score.cost <= (1 + AUTO_SLACK) * front[-1].cost]
    # If all diverge, the finest clustering has the best chance, and the clearest error.
    return np.array(good[0] if good else range(len(question.model.modes)), dtype=np.int32)


def _solve_window(model: Model, labels: Indices, memory: int, progress: Progress) -> Steady:
    try:
        return solve_steady(model, window(model, labels, memory), progress)
    except UnstableError as error:
        finer = "finer --clusters, " if labels.max() + 1 < len(labels) else ""
        advice = f"Try {finer}a larger --memory, or no --memory for a fitted table"
        if reason := why_no_filter_is_stable(model):
            advice = f"No filter can be stable for this model: {reason}"
        raise UnstableError(
            f"the filter with clusters {clusters_text(cluster_names(model, labels))[:200]} and "
            f"memory {memory} diverges: {error}. {advice}"
        ) from None


def _fit(
    given: Model,
    labels: Indices,
    weights: Floats,
    options: dict[str, Any],
    trie_states: int,
    progress: Progress,
    mapper: Mapper,
) -> Found:
    model, N, effort = chained(given), len(labels), options.get("effort", 1)
    if "within" in options:
        problem = Problem(model, labels, weights, allowance(model, WITHIN_GAINS, effort))
        return smallest_within(problem, options["within"], effort, progress, mapper)

    def size(states: int) -> int:
        return planned_size(given, options | {"out_of_effort": True}, trie_states + states)

    if "max_size" in options:
        states = (options["max_size"] - size(0)) // (size(1) - size(0))
    else:
        states = options.get("max_gains", DEFAULT_GAINS + trie_states * N) // N - trie_states
    problem = Problem(model, labels, weights, allowance(model, states * N, effort))
    try:
        return best_in(problem, states, effort, progress, mapper)
    except TooSmallError as error:
        reason = "no stable table was found that fits the budget"
        if states < 1:
            beside = f", beside the trie's {trie_states * N:,}" if trie_states else ""
            reason = f"the budget is too small: it needs a gain for each of the {N} modes{beside}"
        enough = f"--max-gains {(trie_states + error.states) * N}"
        if "max_size" in options:
            enough = f"--max-size {size(error.states) + 8}"  # the larger number takes room too
        kind = InputError if states < 1 else TooSmallError
        raise kind(f"{reason}. A stable filter does exist, and {enough} would work") from None
