"""Ranking clusterings by their error and their number of gains."""

from collections.abc import Iterable, Iterator
from functools import partial
from itertools import combinations, islice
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
from ..recursion.trie import trie_batches
from ..riccati import Floats, variances
from ..table import MAX_TABLE_BYTES, bytes_per_gain

Labels = tuple[int, ...]  # the cluster of each mode, numbered in order of first appearance

EXHAUSTIVE_MODES = 7  # 877 clusterings; 8 modes have 4,140
_BEAM = 3  # clusterings of each count that the guided search goes on from
_WORK = 2 * 10**9  # entries x sweeps x (states + outputs)^2; about a minute
_SWEEPS, _OVERHEAD = 50, 1500  # a typical fixed point's sweeps, and the fixed work of each


class Question(NamedTuple):
    """The cost at step `horizon` of a trie, or else the steady cost of a window of `memory`."""

    model: Model
    weights: Floats
    horizon: int | None
    memory: int | None
    max_gains: int | None = None

    def gains(self, labels: Labels) -> int | None:
        """None for a table past the limit."""
        model, array = self.model, np.array(labels, dtype=np.int32)
        room = (MAX_TABLE_BYTES if self.horizon else MAX_STEADY_BYTES) // bytes_per_gain(model)
        room = min(room, self.max_gains or room) // len(labels)
        first = model.initial_mode > 0 if self.horizon else np.ones(len(labels), dtype=np.bool_)
        depth = (self.memory or 0) if array.any() else 0
        if depth > deepest_window(array):
            return None
        states = 0
        for count in islice(history_counts(model, array, first), self.horizon or depth + 1):
            states = states + count if self.horizon else count
            if states > room:
                return None
        return states * len(labels)

    def cost(self, labels: Labels) -> float:
        """Infinite for a window that diverges."""
        model, array = self.model, np.array(labels, dtype=np.int32)
        if self.horizon:
            last = (
                b for b in trie_batches(model, array, self.horizon) if b.step + 1 == self.horizon
            )
            return sum(
                float(np.sum(b.joint * (variances(b.entries.W) @ self.weights))) for b in last
            )
        try:
            return solve_steady(model, window(model, array, self.memory or 0), rounds=60).cost(
                self.weights
            )
        except UnstableError:
            return inf

    def work(self, gains: int) -> int:
        per_gain = (len(self.model.states) + len(self.model.outputs)) ** 2
        if self.horizon:
            return gains * per_gain + _OVERHEAD * self.horizon
        return _SWEEPS * (gains * per_gain + _OVERHEAD)


class Score(NamedTuple):
    cost: float
    gains: int
    labels: Labels


class Ranking(NamedTuple):
    scores: list[Score]  # best first
    exhaustive: bool
    left_out: int  # clusterings that were met, but were too large to try

    def front(self) -> list[Score]:
        """The Pareto front: no other clustering is as small and better, or smaller and as good."""
        front: list[Score] = []
        for score in sorted(self.scores, key=lambda score: (score.gains, score.cost)):
            if score.cost < (front[-1].cost * (1 - 1e-12) if front else inf):
                front.append(score)
        return front


def rank_clusterings(
    question: Question, guided: bool = False, progress: Progress = quiet, mapper: Mapper = map
) -> Ranking:
    """Try every clustering where that is feasible and `guided` is not set, and else search."""
    N, search = len(question.model.modes), _Search(question, progress, mapper)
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
        self._question, self._progress, self._mapper = question, progress, mapper
        self.scores: dict[Labels, Score] = {}
        self.left_out: set[Labels] = set()
        self._work = 0

    def try_all(self, candidates: Iterable[Labels], limit: int = _WORK) -> None:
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
        self.try_all([(0,) * N])
        self.try_all([tuple(range(N))], _WORK // 4)
        for count in range(2, N):
            self._improve(count, [new for old in self._beam(count - 1) for new in _splits(old)])
        for count in range(N - 1, 1, -1):
            self._improve(count, [new for old in self._beam(count + 1) for new in _merges(old)])

    def _beam(self, count: int) -> list[Labels]:
        level = sorted(score for score in self.scores.values() if max(score.labels) + 1 == count)
        return [score.labels for score in level[: _BEAM if len(self.scores) < 1000 else 1]]

    def _improve(self, count: int, candidates: list[Labels]) -> None:
        self.try_all(candidates)
        before = None
        while (beam := self._beam(count)) != before:
            before = beam
            self.try_all(new for old in beam for new in _moves(old) if max(new) + 1 == count)


def _partitions(N: int) -> Iterator[Labels]:
    if N == 1:
        yield (0,)
        return
    for start in _partitions(N - 1):
        yield from ((*start, label) for label in range(max(start) + 2))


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
