"""The smoother for inferred modes, in which later data decide the modes too.

Were an old state kept among the states, the filter on pairs would go on improving it for ever. This
gives what that would end with, for every row, in one pass backwards.

Whatever the filter knows of the past hangs on a row's features f. For each mode i those are 1 and
x - x[i] if the row is in that mode, and zeros if not. A merge makes one Gaussian of the old
features and the new state, and so leaves them linear in the next row's features:

    f = M f+ + a noise, whose covariance is W

Their mean and covariance given all the data follow from that, as in Rauch, Tung and Striebel's
smoother. With one mode it is that one.
"""

from typing import NamedTuple

import numpy as np

from ..gains_store.errors import InputError
from ..gains_store.model import Model
from ..gains_store.riccati import Floats, solve_or_project, variances
from ..node.estimator.runner import Runner
from .forward import follow_matrices, row_systems
from .moving import follow_motion
from .pair_pass import Piece, pieces_backwards
from .track import Track

_LEAST_VARIANCE = 1e-300  # so that a state which is known exactly can still be scaled


class SmoothedModes(NamedTuple):
    """Each field has a row for each of the track's."""

    x: Floats
    sd: Floats  # which includes the doubt about the modes
    probabilities: Floats


class _Members(NamedTuple):
    """The filtered state in each mode, as [row, mode]."""

    x: Floats
    P: Floats


class _Belief(NamedTuple):
    """Of one row's features."""

    weights: Floats  # of the modes, by the pairs' shares alone; they say how much each W counts
    mean: Floats
    covariance: Floats


@np.errstate(all="ignore")
def smooth_modes(runner: Runner, track: Track) -> SmoothedModes:
    """`runner` has no table, and weighs every pair."""
    model = runner.model
    if model.S.any() and model.measures_by_equations:
        raise InputError("--smooth cannot infer modes where S goes with a curved measurement")
    rows = len(track.k)
    n = len(model.states)
    whole = SmoothedModes(
        np.zeros((rows, n)), np.zeros((rows, n)), np.zeros((rows, len(model.modes)))
    )
    later = None
    later_run = None
    for piece in pieces_backwards(runner, track):
        members = _merged(model, piece)
        if later is None or piece.track.run[0] != later_run:
            later = _filtered(piece, members, -1)
        later_run = piece.track.run[0]
        beliefs = _backwards(runner, piece, members, later)
        later = _Belief._make(field[0] for field in beliefs)

        is_own = piece.source >= 0
        for array, part in zip(whole, _states(model, piece, members, beliefs), strict=True):
            array[piece.source[is_own]] = part[is_own]
    return whole


def _merged(model: Model, piece: Piece) -> _Members:
    """A mode that is ruled out gets the overall x, and a covariance of 0."""
    shares = piece.shares[..., None]
    centre = np.take_along_axis(piece.pair_x, shares.argmax(axis=2, keepdims=True), axis=2)
    from_centre = np.where(shares > 0, model.wrapped(piece.pair_x - centre), 0)
    shift = (shares * from_centre).sum(axis=2, keepdims=True)
    apart = from_centre - shift
    P = (shares[..., None] * (piece.pair_P + _outer(apart, apart))).sum(axis=2)
    x = np.where(shares.any(axis=2), (centre + shift)[:, :, 0], piece.x[:, None])
    return _Members(x, P)


def _filtered(piece: Piece, members: _Members, row: int) -> _Belief:
    """Where nothing later tells of a row."""
    weights = piece.probabilities[row]
    modes, n = members.x[row].shape
    moments = np.zeros((modes, n + 1, n + 1))
    moments[:, 0, 0] = 1
    moments[:, 1:, 1:] = members.P[row]
    mean = np.column_stack([weights, np.zeros((modes, n))]).ravel()
    square = _block_diagonal(weights[:, None, None] * moments)
    return _Belief(weights, mean, square - np.outer(mean, mean))


def _backwards(runner: Runner, piece: Piece, members: _Members, last: _Belief) -> _Belief:
    """With a first axis for the piece's rows, from the belief about its last."""
    rows = len(piece.x)
    weights, means, covariances = (np.repeat(field[None], rows, axis=0) for field in last)
    if rows == 1:
        return _Belief(weights, means, covariances)
    is_last = piece.afresh[1:].tolist()
    for row in reversed(range(rows - 1)):
        by_later = weights[row + 1] @ piece.shares[row + 1]
        weights[row] = piece.probabilities[row] if is_last[row] else by_later

    M, W = _links(runner, piece, members, weights[1:])
    for row in reversed(range(rows - 1)):
        if is_last[row]:
            _, means[row], covariances[row] = _filtered(piece, members, row)
            continue
        link = M[row]
        means[row] = link.dot(means[row + 1])
        covariances[row] = link.dot(covariances[row + 1]).dot(link.T) + W[row]
    return _Belief(weights, means, covariances)


def _links(
    runner: Runner, piece: Piece, members: _Members, weights: Floats
) -> tuple[Floats, Floats]:
    """M and W, for each row but the last. `weights` are the next row's.

    The axes are [row, next mode j, mode i]. In such a pair, with the next row's state x+,

        x - x[i] = J[i] (x+ - prior[i]) + a noise of covariance E[i]

    and given j alone the features are centre[j] + slope[j] (x+ - x[j]), plus a noise.
    """
    model = runner.model
    J, E = _gains(runner, piece, members)
    shares = piece.shares[1:]
    rows, modes, n = members.x[1:].shape
    is_live = shares[..., None] > 0
    pair_P = piece.pair_P[1:]
    news = np.where(is_live, model.wrapped(piece.pair_x[1:] - piece.priors[1:, None]), 0)
    apart = np.where(is_live, model.wrapped(piece.pair_x[1:] - members.x[1:, :, None]), 0)

    # Each pair's features, as their mean and their slope on x+.
    own_means = np.ones((rows, modes, modes, n + 1, 1))
    own_means[..., 1:, :] = J[:, None] @ news[..., None]
    own_slopes = np.zeros((rows, 1, modes, n + 1, n))
    own_slopes[:, 0, :, 1:] = J
    pair_means = _in_own_block(own_means)
    pair_slopes = _in_own_block(own_slopes)

    # The regression that the merge leaves.
    share = shares[..., None, None]
    centre = (share * own_means).reshape(rows, modes, -1, 1)
    with_state = share * (own_means * apart[..., None, :] + own_slopes @ pair_P)
    slope = _divided(with_state.reshape(rows, modes, -1, n), members.P[1:])
    M = np.concatenate([centre, slope], axis=-1).swapaxes(1, 2).reshape(rows, -1, modes * (n + 1))

    # What that misses, as a sum of squares.
    counts = weights[..., None, None, None] * share
    missed_means = pair_means - centre[:, :, None] - slope[:, :, None] @ apart[..., None]
    missed_slopes = pair_slopes - slope[:, :, None]
    missed = np.concatenate([missed_means, missed_slopes], axis=-1)
    weighed = counts * np.concatenate([missed_means, missed_slopes @ pair_P], axis=-1)
    noises = np.zeros((rows, modes, n + 1, n + 1))
    noises[..., 1:, 1:] = counts.sum(axis=1) * E
    return M, _side_by_side(weighed) @ _side_by_side(missed).mT + _block_diagonal(noises)


def _gains(runner: Runner, piece: Piece, members: _Members) -> tuple[Floats, Floats]:
    """J = P F' (F P F' + Q)^-1 and E = (I - J F) P (I - J F)' + J Q J', as [row, mode]."""
    model = runner.model
    P = members.P
    F = np.zeros_like(P)
    Q = np.zeros_like(P)
    for mode in range(len(model.modes)):
        track = piece.track._replace(mode=np.full(len(P), mode, np.int32))
        if model.moves_by_equations:
            links = follow_motion(runner, track, members.x[:, mode], P[:, mode])
            F[:, mode], Q[:, mode] = links.F, links.Q
        else:
            system = row_systems(model, track).measuring(piece.used & model.measured[mode])
            F[:, mode], Q[:, mode] = follow_matrices(model, track, system)
    P, F, Q = P[:-1], F[:-1], Q[:-1]
    J = _divided(P @ F.mT, F @ P @ F.mT + Q)
    kept = np.eye(P.shape[-1]) - J @ F
    return J, kept @ P @ kept.mT + J @ Q @ J.mT


def _states(model: Model, piece: Piece, members: _Members, beliefs: _Belief) -> SmoothedModes:
    """The state is the sum over the modes of x[i] times one feature, plus the others."""
    rows, modes, n = members.x.shape
    parts = np.zeros((rows, n, modes, n + 1))
    parts[..., 0] = model.wrapped(members.x - piece.x[:, None]).mT
    parts[..., 1:] = np.eye(n)[:, None]
    parts = parts.reshape(rows, n, -1)
    x = model.wrapped(piece.x + (parts @ beliefs.mean[..., None])[..., 0])
    sd = np.sqrt(variances(parts @ beliefs.covariance @ parts.mT))
    chances = np.maximum(beliefs.mean[:, :: n + 1], 0)
    return SmoothedModes(x, sd, chances / chances.sum(axis=1, keepdims=True))


def _divided(X: Floats, P: Floats) -> Floats:
    """X P^-1, with each state in its own sd. One that is known exactly gets a column of 0."""
    diagonal = variances(P)
    is_known = diagonal <= _LEAST_VARIANCE
    unit = np.sqrt(np.where(is_known, 1, diagonal))[..., None, :]
    scaled = P / unit / unit.mT + np.eye(P.shape[-1]) * is_known[..., None]
    return solve_or_project(scaled, (X / unit).mT).mT / unit


def _outer(a: Floats, b: Floats) -> Floats:
    return a[..., :, None] * b[..., None, :]


def _in_own_block(X: Floats) -> Floats:
    """[..., i, a, b] becomes [..., i, all features, b], with 0 for the other modes' features."""
    modes, height, width = X.shape[-3:]
    spread = np.eye(modes)[:, :, None, None] * X[..., None, :, :]
    return spread.reshape(*X.shape[:-2], modes * height, width)


def _block_diagonal(X: Floats) -> Floats:
    """Of the matrices [..., i]."""
    return np.concatenate(np.moveaxis(_in_own_block(X), -3, 0), axis=-1)


def _side_by_side(X: Floats) -> Floats:
    """[row, j, i, feature, b] becomes [row, feature, the rest]."""
    return np.moveaxis(X, 3, 1).reshape(len(X), X.shape[3], -1)
