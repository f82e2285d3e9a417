"""Error against size for each kind of table, to put a compiled one in context."""

from contextlib import suppress
from typing import NamedTuple

from ..errors import InputError
from ..recursion import Mapper, Progress
from ..recursion.clustering import parse_clusters
from ..recursion.limits import largest_window
from ..recursion.work import SpentError
from ..table import Table, bytes_per_gain
from .budget import allowance, parse_weights
from .clusterings import Question, rank_clusterings
from .fitting import ladder
from .rewiring import Problem

TRIE_HORIZON = 10  # as in the paper
_WINDOW_BYTES, _TRIE_BYTES = 2**21, 2**27

Points = list[tuple[int, float]]  # gains and cost


class SizeCurves(NamedTuple):
    tries: Points  # the Pareto front of the clusterings, at step TRIE_HORIZON
    windows: Points
    fitted: Points


def size_curves(table: Table, progress: Progress, mapper: Mapper) -> SizeCurves:
    model, N, size = table.chain, len(table.chain.modes), bytes_per_gain(table.model)
    labels = parse_clusters(model, table.options["clusters"] or "all")
    weights = parse_weights(model, table.options.get("weights"))
    tries, windows, fitted = [], [], []
    with suppress(InputError):
        question = Question(model, weights, TRIE_HORIZON, None, _TRIE_BYTES // size)
        tries = [
            (s.gains, s.cost) for s in rank_clusterings(question, False, progress, mapper).front()
        ]
    for memory in range(largest_window(model, labels, _WINDOW_BYTES // (N * size), 16)[0] + 1):
        question, key = Question(model, weights, None, memory), tuple(labels.tolist())
        windows.append((question.gains(key) or N, question.cost(key)))
    with suppress(InputError, SpentError):
        states, effort = len(table.next) - table.trie_states, table.options.get("effort", 1)
        problem = Problem(model, labels, weights, allowance(model, states * N, effort))
        for machine in ladder(problem, states, effort, progress, mapper):
            fitted.append((machine.next.size, machine.cost(weights)))
    return SizeCurves(tries, windows, fitted)
