"""Ranking clusterings by their error and their number of gains."""

from collections.abc import Iterable, Iterator
from functools import partial
from itertools import accumulate, combinations, islice
from math import inf
from typing import NamedTuple

import numpy as np

from ..errors import InputError, UnstableError
from ..model import Model
from ..recursion import Mapper, Progress, quiet
from ..recursion.clustering import numbered
from ..recursion.histories import deepest_window, history_counts, window
from ..recursion.limits import MAX_STEADY_BYTES
from ..recursion.steady import solve_steady
from ..recursion.trie import Batch, trie_batches
from ..riccati import Floats, Indices, variances
from ..table import MAX_TABLE_BYTES, bytes_per_gain

Labels = tuple[int, ...]  # the cluster of each mode, numbered in order of first appearance

EXHAUSTIVE_MODES = 7  # 877 clusterings; 8 modes have 4,140
_BEAM = 3  # clusterings of each count that the guided search goes on from
_WORK = 2 * 10**9  # entries x sweeps x (states + outputs)^2; about a minute
_SWEEPS = 50  # of a typical fixed point
_OVERHEAD = 1500  # the fixed work of each
_CROWDED = 1000  # clusterings tried, from which the beam narrows to one
_ROUNDS = 60  # before a window is taken to diverge
_AS_GOOD = 1e-12  # costs that differ by a smaller share are equal


class Question(NamedTuple):
    """The cost at step `horizon` of a trie, or else the steady cost of a window of `memory`."""

    model: Model
    weights: Floats
    horizon: int | None
    memory: int | None
    max_gains: int | None = None

    def gains(self, labels: Labels) -> int | None:
        """None for a table past the limit."""
        most_bytes = MAX_TABLE_BYTES if self.horizon else MAX_STEADY_BYTES
        most_gains = most_bytes // bytes_per_gain(self.model)
        if self.max_gains:
            most_gains = min(most_gains, self.max_gains)
        room = most_gains // len(labels)

        array = np.array(labels, dtype=np.int32)
        depth = self.memory if self.memory and array.any() else 0  # one cluster needs no memory
        if depth > deepest_window(array):
            return None
        states = 0
        for states in self._growing_states(array, depth):
            if states > room:
                return None
        return states * len(labels)

    def _growing_states(self, labels: Indices, depth: int) -> Iterator[int]:
        """The states of ever longer tries, or ever deeper windows, up to the one in question."""
        if self.horizon:
            levels = history_counts(self.model, labels, self.model.initial_mode > 0)
            return accumulate(islice(levels, self.horizon))
        any_mode = np.ones(len(labels), dtype=np.bool_)
        return islice(history_counts(self.model, labels, any_mode), depth + 1)

    def cost(self, labels: Labels) -> float:
        """Infinite for a window that diverges."""
        array = np.array(labels, dtype=np.int32)
        if self.horizon:
            batches = trie_batches(self.model, array, self.horizon)
            return sum(self._cost_of(batch) for batch in batches if batch.step + 1 == self.horizon)
        try:
            next = window(self.model, array, self.memory or 0)
            return solve_steady(self.model, next, rounds=_ROUNDS).cost(self.weights)
        except UnstableError:
            return inf

    def _cost_of(self, leaves: Batch) -> float:
        return float(np.sum(leaves.joint * (variances(leaves.entries.W) @ self.weights)))

    def work(self, gains: int) -> int:
        per_gain = (len(self.model.states) + len(self.model.outputs)) ** 2
        if self.horizon:
            return gains * per_gain + _OVERHEAD * self.horizon
        return _SWEEPS * (gains * per_gain + _OVERHEAD)


class Score(NamedTuple):
    """One clustering's result. Scores sort by cost, and then by size."""

    cost: float
    gains: int
    labels: Labels


class Ranking(NamedTuple):
    """The clusterings that were tried."""

    scores: list[Score]  # best first
    exhaustive: bool
    left_out: int  # clusterings that were met, but were too large to try

    def front(self) -> list[Score]:
        """The Pareto front: no other clustering is as small and better, or smaller and as good."""
        front: list[Score] = []
        for score in sorted(self.scores, key=lambda score: (score.gains, score.cost)):
            to_beat = front[-1].cost * (1 - _AS_GOOD) if front else inf
            if score.cost < to_beat:
                front.append(score)
        return front


def rank_clusterings(
    question: Question, guided: bool = False, progress: Progress = quiet, mapper: Mapper = map
) -> Ranking:
    """Try every clustering where that is feasible and `guided` is not set, and else search."""
    N = len(question.model.modes)
    search = _Search(question, progress, mapper)
    everything = list(_partitions(N)) if N <= EXHAUSTIVE_MODES and not guided else []
    work = sum(question.work(question.gains(labels) or 0) for labels in everything)
    exhaustive = bool(everything) and work <= _WORK
    if exhaustive:
        search.try_all(everything)
    else:
        search.climb()
    if not search.scores:
        raise InputError("even one cluster needs too many gains; use a shorter --horizon")
    return Ranking(sorted(search.scores.values()), exhaustive, len(search.left_out))


class _Search:
    """A beam search along the lattice. Refining never raises the error, so the best clusterings
    with c clusters are sought among the refinements of the best with c - 1, among the coarsenings
    of the best with c + 1, and among their own neighbours.
    """

    def __init__(self, question: Question, progress: Progress, mapper: Mapper) -> None:
        self._question = question
        self._progress = progress
        self._mapper = mapper
        self.scores: dict[Labels, Score] = {}
        self.left_out: set[Labels] = set()
        self._work = 0

    def try_all(self, candidates: Iterable[Labels], limit: int = _WORK) -> None:
        """Score those that are new, as long as the whole search's work stays within `limit`."""
        sizes = {}
        for labels in dict.fromkeys(candidates):
            if labels in self.scores or labels in self.left_out:
                continue
            gains = self._question.gains(labels)
            if gains is None or self._work + self._question.work(gains) > limit:
                self.left_out.add(labels)
            else:
                sizes[labels] = gains
                self._work += self._question.work(gains)
        costs = self._mapper(partial(Question.cost, self._question), list(sizes))
        for done, (labels, cost) in enumerate(zip(sizes, costs, strict=True)):
            self.scores[labels] = Score(cost, sizes[labels], labels)
            self._progress(f"Trying clustering {len(self.scores):,}", done / len(sizes))

    def climb(self) -> None:
        N = len(self._question.model.modes)
        coarsest = (0,) * N
        finest = tuple(range(N))
        self.try_all([coarsest])
        self.try_all([finest], _WORK // 4)  # the dearest of all must leave work for the others
        for count in range(2, N):
            self._improve(count, [new for old in self._beam(count - 1) for new in _splits(old)])
        for count in range(N - 1, 1, -1):
            self._improve(count, [new for old in self._beam(count + 1) for new in _merges(old)])

    def _beam(self, count: int) -> list[Labels]:
        """The best so far that have `count` clusters."""
        level = sorted(score for score in self.scores.values() if max(score.labels) + 1 == count)
        width = _BEAM if len(self.scores) < _CROWDED else 1
        return [score.labels for score in level[:width]]

    def _improve(self, count: int, candidates: list[Labels]) -> None:
        """Try the candidates, and then the beam's neighbours until it stays the same."""
        self.try_all(candidates)
        while True:
            beam = self._beam(count)
            self.try_all(new for old in beam for new in _moves(old) if max(new) + 1 == count)
            if self._beam(count) == beam:
                return


def _partitions(N: int) -> Iterator[Labels]:
    if N == 1:
        yield (0,)
        return
    for start in _partitions(N - 1):
        for label in range(max(start) + 2):  # the last mode joins a cluster, or begins one
            yield (*start, label)


def _moves(labels: Labels) -> Iterator[Labels]:
    """One mode goes to another cluster, or to a new one."""
    for j in range(len(labels)):
        for label in range(max(labels) + 2):
            yield numbered((*labels[:j], label, *labels[j + 1 :]))


def _splits(labels: Labels) -> Iterator[Labels]:
    return (new for new in _moves(labels) if max(new) > max(labels))


def _merges(labels: Labels) -> Iterator[Labels]:
    for a, b in combinations(range(max(labels) + 1), 2):
        yield numbered(a if label == b else label for label in labels)
