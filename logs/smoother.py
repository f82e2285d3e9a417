"""The fixed-interval smoother: each row's state from the whole track."""

from math import isqrt
from typing import NamedTuple

import numpy as np

from ..gains_store.riccati import Bools, Floats, solve_or_project, symmetric, variances
from ..node.estimator.runner import Runner
from .forward import ForwardPass, forward_pass
from .refiltering import refiltered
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
    """The backward recursion in Durbin and Koopman's form, which inverts no state covariance.

    With H = C' Phi^-1 C and L = F (I - P_prior H), and + for the next row's:

        r = C' Phi^-1 e + L' r+        N = H + L' N+ L

    The estimate is then x + P F' r+, and its covariance P - P F' N+ F P.
    """
    C = forward.C
    F = forward.F
    P = forward.P
    solved = C.mT @ solve_or_project(forward.Phi, np.concatenate([C, forward.e[..., None]], -1))
    H = solved[..., :-1]
    news = solved[..., -1:]
    r, N = _backward(F - F @ (forward.P_prior @ H), news, H)

    onward = P @ F.mT
    covariances = P - onward @ N @ onward.mT
    has_cancelled = np.einsum("kaa->ka", covariances) < _LOST_DIGITS * variances(P)
    for row in np.flatnonzero(has_cancelled.any(axis=1))[::-1]:
        covariances[row] = _without_cancelling(forward, row, covariances[row + 1])
    return forward.x + (onward @ r)[..., 0], covariances


def _without_cancelling(forward: ForwardPass, row: int, smoothed_next: Floats) -> Floats:
    """A row's smoothed covariance after a wide prior, in Rauch, Tung and Striebel's form.

    With G = P F' (P_prior+)^-1, it is the sum (I - G F) P (I - G F)' + G (Q + smoothed+) G'.
    """
    P = forward.P[row]
    F = forward.F[row]
    P_next = forward.P_prior[row + 1]
    unit = np.sqrt(np.maximum(P_next.diagonal(), _LEAST_VARIANCE))  # each state in its own sd
    G = solve_or_project(P_next / np.outer(unit, unit), (P @ F.T / unit).T).T / unit
    kept = np.eye(len(G)) - G @ F
    return symmetric(kept @ P @ kept.T + G @ (forward.Q[row] + smoothed_next) @ G.T)


def _backward(L: Floats, news: Floats, H: Floats) -> tuple[Floats, Floats]:
    """Each row's r+ and N+, where `news` is C' Phi^-1 e.

    The rows are cut into lanes that numpy runs side by side: once from 0, to learn what each lane
    hands back, and again from its true end.
    """
    steps = len(L)
    length = isqrt(steps) + 1
    lanes = -(-steps // length)

    def in_lanes(X: Floats) -> Floats:
        """(place in the lane, lane, ...)"""
        padded = np.concatenate([X, np.zeros((lanes * length - steps, *X.shape[1:]))])
        return padded.reshape(lanes, length, *X.shape[1:]).swapaxes(0, 1)

    def in_rows(X: Floats) -> Floats:
        return X.swapaxes(0, 1).reshape(-1, *X.shape[2:])[:steps]

    L = in_lanes(L)
    news = in_lanes(news)
    H = in_lanes(H)

    # What each lane hands back if its r+ and N+ are 0, and the product of its L.
    lane_L = np.broadcast_to(np.eye(L.shape[-1]), L.shape[1:])
    lane_r = np.zeros(news.shape[1:])
    lane_N = np.zeros(H.shape[1:])
    for i in reversed(range(length)):
        lane_L = lane_L @ L[i]
        lane_r = news[i] + L[i].mT @ lane_r
        lane_N = H[i] + L[i].mT @ lane_N @ L[i]

    # The true r+ and N+ at the end of each lane.
    r = np.zeros(news.shape)
    N = np.zeros(H.shape)
    for lane in reversed(range(1, lanes)):
        r[-1, lane - 1] = lane_r[lane] + lane_L[lane].T @ r[-1, lane]
        N[-1, lane - 1] = lane_N[lane] + lane_L[lane].T @ N[-1, lane] @ lane_L[lane]

    # From there, back through every lane.
    for i in reversed(range(1, length)):
        r[i - 1] = news[i] + L[i].mT @ r[i]
        N[i - 1] = H[i] + L[i].mT @ N[i] @ L[i]
    return in_rows(r), in_rows(N)
