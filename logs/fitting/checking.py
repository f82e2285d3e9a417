"""Trying a model as it will be used, behind a gate, where a level that is likeliest may lose track.

A log seldom has the truth. But a filter's error is a part of its next innovations, and the rest is
noise that is the same for any filter. So smaller innovations show a smaller error.
"""

from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...gains_store.model import Model
from ...gains_store.riccati import Floats
from ...node.estimator.runner import Runner
from ..gated import gated_terms, runner_in_use
from ..outliers import first_reports, without
from ..passes import Pass
from ..track import Track
from . import likelihood
from .climbing import bounded
from .search import Maximum
from .unknowns import Unknowns

_SIGMAS = 3  # of a difference between two models, beyond which it is no chance
_MATTERS = 1.02  # times the other's squared innovations
_GROSS = 1.2  # times those: this counts even if it comes from a few steps,
_GROSS_SIGMAS = 1.5  # but not from one or two
_STRAYS = 1.25  # times the other's drifts, which have noise in them too: about 1.2 in RMS error
_DRIFT_SHARE = 0.3  # of an error's square at the end of a gap, that it has on average
_DOUBLINGS = 14  # of Q, at most


class Performance(NamedTuple):
    """Of one model, on each row of a track."""

    terms: Floats  # the log-likelihood, with what the gate rejects scored as outliers
    squares: Floats  # of the innovations, each in the sd that the likeliest model gives it
    drifts: Floats  # the same in fixed units, and counted for each step of the gap before

    def part(self, rows: slice) -> "Performance":
        return Performance(self.terms[rows], self.squares[rows], self.drifts[rows])

    def errs_more(self, other: "Performance") -> bool:
        return _is_larger(self.squares, other.squares)

    def strays_further(self, other: "Performance") -> bool:
        """A few long gaps may decide the RMS error, so this asks for no more than that."""
        return bool(self.drifts.sum() > _STRAYS * other.drifts.sum())

    def is_worse(self, other: "Performance") -> bool:
        return self.errs_more(other) or _sigmas(other.terms - self.terms) > _SIGMAS


class Judge:
    """Scores models on the reports that are no outliers, whether or not their gate rejects them."""

    def __init__(self, unknowns: Unknowns, best: Maximum, track: Track) -> None:
        model = unknowns.model(best.vector)
        self._infers = unknowns.infers
        cleaned = without(model, track, best.screening.outliers)
        pivots = Pass(Runner(model, infer_mode=self._infers), cleaned).pivots
        # The first innovations show the prior's error, which would drown those of the levels.
        is_learning = first_reports(model, track, pivots > 0)
        self._weights = ~is_learning / np.where(pivots > 0, pivots, np.inf)
        by_output = [_drift_weights(track, each) for each in pivots.T]
        self._drift_weights = np.where(is_learning, 0, np.transpose(by_output))

    def performance(self, model: Model, track: Track) -> Performance:
        filtered = Pass(runner_in_use(model, self._infers), track)
        terms = gated_terms(model, filtered)
        drifts = _weighted(self._drift_weights, filtered)
        return Performance(terms, self.squares(filtered), drifts)

    def squares(self, filtered: Pass) -> Floats:
        return _weighted(self._weights, filtered)


def _drift_weights(track: Track, pivots: Floats) -> Floats:
    """For one output. An innovation after a long gap stands for the errors all through it."""
    weights = np.zeros(len(pivots))
    rows = np.flatnonzero(pivots > 0)
    if len(rows) > 1:
        gaps = np.diff(track.k[rows]) * (np.diff(track.run[rows]) == 0)
        usual_gap = max(_median(gaps), 1)
        spans = np.minimum(gaps, usual_gap) + _DRIFT_SHARE * np.maximum(gaps - usual_gap, 0)
        weights[rows[1:]] = spans / usual_gap / _median(pivots[rows])
    return weights


def _median(values: NDArray[Any]) -> float:
    return float(np.partition(values, len(values) // 2)[len(values) // 2])


def _weighted(weights: Floats, filtered: Pass) -> Floats:
    e = np.nan_to_num(filtered.innovation)
    squares: Floats = np.einsum("km,km,km->k", weights, e, e)
    return squares


def following(unknowns: Unknowns, best: Maximum) -> Floats:
    """The likeliest vector, with Q doubled as often as makes a filter behind a gate err least.

    The likeliest Q is an average over quiet stretches and manoeuvres. With it the gate may reject a
    manoeuvre, and the error then grows until its patience ends.
    """
    doubling = np.log(2) * unknowns.along_q()
    if not (best.screening.manoeuvres and doubling.any()):
        return best.vector
    track = best.screening.track
    judge = Judge(unknowns, best, track)

    # The screening's gate is tighter than the one in use, which leaves a margin.
    rungs = []
    for doublings in range(_DOUBLINGS + 1):
        vector = bounded(best.vector + doublings * doubling)
        runner = likelihood.screening_runner(unknowns.model(vector), unknowns.infers)
        filtered = Pass(runner, track)
        rungs.append(_Rung(vector, judge.squares(filtered)))
        # More Q mends only what the gate rejects, and makes the rest worse.
        rest = rungs[-1].squares[~filtered.verdicts().rejected.any(axis=1)].sum()
        if rest * _MATTERS >= min(rung.total for rung in rungs):
            break
    better = [rung for rung in rungs if _is_larger(rungs[0].squares, rung.squares)]

    @cache
    def in_use(rung: _Rung) -> Performance:
        return judge.performance(unknowns.model(rung.vector), track)

    # A wider gate may let in an outlier, though, and more Q makes the rates noisier for a gap.
    for rung in sorted(better, key=lambda rung: rung.total):
        likeliest = in_use(rungs[0])
        if not (in_use(rung).errs_more(likeliest) or in_use(rung).strays_further(likeliest)):
            return rung.vector
    return best.vector


@dataclass(frozen=True, eq=False)
class _Rung:
    """A level of Q that has been tried."""

    vector: Floats
    squares: Floats

    @property
    def total(self) -> float:
        return float(self.squares.sum())


def _is_larger(squares: Floats, others: Floats) -> bool:
    """Beyond chance, and by enough to matter."""
    sigmas = _sigmas(squares - others)
    if squares.sum() > _GROSS * others.sum():
        return sigmas > _GROSS_SIGMAS
    return sigmas > _SIGMAS and bool(squares.sum() > _MATTERS * others.sum())


def _sigmas(differences: Floats) -> float:
    """How far their sum is from 0, in the sd that it would have if their signs were by chance."""
    largest = np.abs(differences).max(initial=0)
    if not 0 < largest < np.inf:
        return float(np.nan_to_num(differences.sum()))
    scaled = differences / largest
    return float(scaled.sum() / np.sqrt(scaled @ scaled))
