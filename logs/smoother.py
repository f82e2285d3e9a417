"""The fixed-interval smoother: each row's state from the whole track."""

from typing import NamedTuple

import numpy as np

from ..gains_store.riccati import Bools, Floats, solve_or_project, symmetric, variances
from ..node.estimator.runner import Runner
from .blocks import Whole
from .forward import ForwardPass, forward_pass
from .refiltering import refiltered
from .stacks import Backward, backward
from .track import Track

_LOST_DIGITS = 1e-5  # of a variance is left, where its smoothed value is worked out another way
_LEAST_VARIANCE = 1e-300  # so that a state which is known exactly can still be scaled

_MOST_PASSES = 8  # after the first, for a motion that is not affine; most logs need two or three
_SETTLED = 0.2  # of its sd, by which a state may still move; the next pass would move it far less
_ROUNDING = 1e-9  # of a state that is known exactly


class Smoothed(NamedTuple):
    """Each field has the row as its first axis."""

    x: Floats
    sd: Floats
    unsettled: Bools  # further passes did not agree, so these are the first one's


@np.errstate(all="ignore")
def smooth(runner: Runner, track: Track) -> Smoothed:
    """`runner` has no table, and infers no modes."""
    model = runner.model
    forward = forward_pass(runner, track)
    x, covariances = _smoothed(forward)
    smoothed = Smoothed(x, np.sqrt(variances(covariances)), np.zeros(len(x), np.bool_))
    if model.equations and model.equations.motion and model.equations.iterations > 1:
        passes = min(model.equations.iterations - 1, _MOST_PASSES)
        smoothed = _iterated(runner, track, forward, smoothed, covariances, passes)
    return smoothed._replace(x=model.wrapped(smoothed.x))


def _iterated(
    runner: Runner,
    track: Track,
    forward: ForwardPass,
    first: Smoothed,
    covariances: Floats,
    passes: int,
) -> Smoothed:
    """Smooth again along each result, which is Gauss and Newton's method for the likeliest path."""
    x = first.x
    for _ in range(passes):
        before = x
        x, covariances = _smoothed(refiltered(runner, track, forward, x, covariances))
        sd = np.sqrt(variances(covariances))
        is_near = abs(x - before) <= _SETTLED * sd + _ROUNDING * abs(x)
        is_settled: Bools = np.asarray(is_near.all(axis=1))
        if is_settled.all() or not np.isfinite(x).all():
            break
    return Smoothed(
        x=np.where(is_settled[:, None], x, first.x),
        sd=np.where(is_settled[:, None], sd, first.sd),
        unsettled=~is_settled,
    )


def _smoothed(forward: ForwardPass) -> tuple[Floats, Floats]:
    """Each row's estimate and its covariance."""
    given = Backward._make(getattr(forward, name) for name in Backward._fields)
    shifts, covariances = backward(given)
    has_cancelled = np.zeros(len(shifts), np.bool_)
    for a in range(shifts.shape[1]):
        has_cancelled |= covariances[:, a, a] < _LOST_DIGITS * np.maximum(forward.P[:, a, a], 0)
    for rows in _from_last_to_first(np.flatnonzero(has_cancelled)):
        covariances[rows] = _without_cancelling(forward, rows, covariances[rows + 1])
    return forward.x + shifts, covariances


def _from_last_to_first(rows: Whole) -> list[Whole]:
    """In groups, each of which needs only those before it: [0, 1, 7] gives [1, 7] and [0]."""
    if not len(rows):
        return []
    ends = rows[np.diff(rows, append=-1) != 1]
    from_end = ends[ends.searchsorted(rows)] - rows
    return np.split(rows[np.argsort(from_end)], np.cumsum(np.bincount(from_end))[:-1])


def _without_cancelling(forward: ForwardPass, rows: Whole, smoothed_next: Floats) -> Floats:
    """The smoothed covariances of rows after a wide prior, in Rauch, Tung and Striebel's form.

    With G = P F' (P_prior+)^-1, each is the sum (I - G F) P (I - G F)' + G (Q + smoothed+) G'.
    """
    P = forward.P[rows]
    F = forward.F[rows]
    P_next = forward.P_prior[rows + 1]
    unit = np.sqrt(np.maximum(variances(P_next), _LEAST_VARIANCE))[:, None]  # each state's own sd
    G = solve_or_project(P_next / (unit.mT * unit), (P @ F.mT / unit).mT).mT / unit
    kept = np.eye(P.shape[-1]) - G @ F
    return symmetric(kept @ P @ kept.mT + G @ (forward.Q[rows] + smoothed_next) @ G.mT)
