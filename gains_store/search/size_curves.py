"""Error against size for each kind of table, to put a compiled one in context."""

from contextlib import suppress
from typing import NamedTuple

from ..errors import InputError
from ..model import Model
from ..recursion import Mapper, Progress
from ..recursion.clustering import parse_clusters
from ..recursion.limits import largest_window, states_in
from ..recursion.work import SpentError
from ..riccati import Floats, Indices
from ..table import Table, bytes_per_gain
from .budget import allowance, parse_weights
from .clusterings import Question, rank_clusterings
from .fitting import ladder
from .rewiring import Problem

TRIE_HORIZON = 10  # as in the paper

# Where the curves end.
_TRIE_BYTES = 2**27
_WINDOW_BYTES = 2**21
_WINDOW_MEMORY = 16

Points = list[tuple[int, float]]  # gains and cost


class SizeCurves(NamedTuple):
    """A curve for each kind of table. One that cannot be computed is short or empty."""

    tries: Points  # the Pareto front of the clusterings, at step TRIE_HORIZON
    windows: Points
    fitted: Points


def size_curves(table: Table, progress: Progress, mapper: Mapper) -> SizeCurves:
    table = table.for_chain()
    labels = parse_clusters(table.chain, table.options["clusters"] or "all")
    weights = parse_weights(table.chain, table.options.get("weights"))
    return SizeCurves(
        tries=_tries(table.chain, weights, progress, mapper),
        windows=_windows(table.chain, labels, weights),
        fitted=_fitted(table, labels, weights, progress, mapper),
    )


def _tries(model: Model, weights: Floats, progress: Progress, mapper: Mapper) -> Points:
    question = Question(model, weights, TRIE_HORIZON, None, _TRIE_BYTES // bytes_per_gain(model))
    try:
        ranking = rank_clusterings(question, progress=progress, mapper=mapper)
    except InputError:
        return []
    return [(score.gains, score.cost) for score in ranking.front()]


def _windows(model: Model, labels: Indices, weights: Floats) -> Points:
    deepest = largest_window(model, labels, states_in(model, _WINDOW_BYTES), _WINDOW_MEMORY).memory
    clustering = tuple(labels.tolist())
    points = []
    for memory in range(deepest + 1):
        question = Question(model, weights, None, memory)
        gains = question.gains(clustering) or len(model.modes)
        points.append((gains, question.cost(clustering)))
    return points


def _fitted(
    table: Table, labels: Indices, weights: Floats, progress: Progress, mapper: Mapper
) -> Points:
    """The ladder up to the table's own size."""
    model = table.chain
    states = len(table.next) - table.trie_states
    effort = table.options.get("effort", 1)
    problem = Problem(model, labels, weights, allowance(model, states * len(model.modes), effort))
    points = []
    with suppress(InputError, SpentError):
        for machine in ladder(problem, states, effort, progress, mapper):
            points.append((machine.next.size, machine.cost(weights)))
    return points
