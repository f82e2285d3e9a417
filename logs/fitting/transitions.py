"""The transition matrix of a fit: from the jumps that a log names, or from inferred modes."""

from typing import NamedTuple

import numpy as np

from ...gains_store.model import Model
from ...gains_store.riccati import Floats
from ...node.estimator.runner import Runner
from ..passes import Pass
from ..track import Track, transition_counts
from .search import PSEUDO_COUNT, Maximum
from .unknowns import Unknowns

_NUDGE = 1e-6  # in a logarithm, for differences
_GIVEN_JUMPS = 100  # that the given row counts as, for a mode from which the log has no jump


class Transitions(NamedTuple):
    """In each field, [j, i] is about the jump from mode j to mode i."""

    matrix: Floats
    error: Floats  # standard errors
    counts: Floats


def counted_transitions(model: Model, track: Track, sparse: bool) -> Transitions:
    """With half a count more, so that no jump is impossible. A mode never left keeps its row."""
    counts = transition_counts(model, track, sparse)
    has_jumps = counts.any(axis=1, keepdims=True)
    weights = np.where(has_jumps, counts, _GIVEN_JUMPS * model.transition) + PSEUDO_COUNT
    T = weights / weights.sum(axis=1, keepdims=True)
    error = np.sqrt(T * (1 - T) / (counts.sum(axis=1, keepdims=True) + 1))
    return Transitions(T, error, counts)


def inferred_transitions(unknowns: Unknowns, best: Maximum, track: Track) -> Transitions:
    """The counts are those to be expected, and the errors follow from those of the logarithms."""
    model = unknowns.model(best.vector)
    visits = Pass(Runner(model, infer_mode=True), track).probabilities.sum(axis=0)
    counts = visits[:, None] * model.transition

    axes = np.eye(len(best.vector))
    nudged = np.array([unknowns.transition(best.vector + _NUDGE * axis) for axis in axes])
    slopes = (nudged - unknowns.transition(best.vector)) / _NUDGE
    variances = np.einsum("aji,ab,bji->ji", slopes, best.covariance, slopes)
    return Transitions(model.transition, np.sqrt(np.abs(variances)), counts)


def jumps_log_likelihood(counts: Floats, transition: Floats) -> float:
    seen = counts > 0
    return float(counts[seen] @ np.log(transition[seen]))
