"""Predictions over steps whose modes are not known yet."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ...gains_store.errors import InputError
from ...gains_store.model import Model
from ...gains_store.riccati import Floats, Indices, symmetric, variances
from .flags import Flag
from .moves import Moves, Starts

Move = Callable[[Starts], Moves]  # Runner.move


class Forecast(NamedTuple):
    """Row h is the state h + 1 steps after the last one, if nothing more is measured."""

    x: Floats
    sd: Floats
    cov: Floats


class Mixture(NamedTuple):
    """The next step's prior, in parts."""

    xs: Floats  # (parts, n)
    Ps: Floats  # (parts, n, n)
    ways: Floats  # (parts, modes): the probability of each part, and of each mode at that step


class _Moments(NamedTuple):
    """Of the state at one step. The last two are given each mode, times that mode's chance."""

    x: Floats  # the mean over all modes
    p: Floats  # (modes,) their chances
    first: Floats  # (modes, n) the mean of the state less x
    second: Floats  # (modes, n, n) and its second moment


class _Motions(NamedTuple):
    """In mode j the state goes to centres[j] + A[j] (state - x) + w, with cov w = Q[j]."""

    centres: Floats
    A: Floats
    B: Floats
    Q: Floats


@np.errstate(all="ignore")
def forecast(
    model: Model,
    move: Move,
    prior: Mixture,
    u: Floats,
    steps: int,
    allowances: Iterator[Floats] | None = None,
) -> Forecast:
    """The exact mean and covariance over all paths of the modes, with the input u held.

    A motion that is not affine is linearised in each mode, at the mean given that mode.

    allowances: for each step after the first, the variances by which that input may be wrong.
    """
    n = len(model.states)
    means = np.empty((steps, n))
    covariances = np.empty((steps, n, n))
    moments = _first_moments(model, prior)
    for h in range(steps):
        means[h] = model.wrapped(moments.x)
        covariances[h] = symmetric(moments.second.sum(axis=0))
        if h + 1 == steps:
            break
        motions = _motions(model, move, moments, u)
        if allowances is not None:
            motions = motions._replace(Q=motions.Q + (motions.B * next(allowances)) @ motions.B.mT)
        moments = _next_moments(model, motions, moments)

    finite = np.isfinite(covariances).all(axis=(1, 2)) & np.isfinite(means).all(axis=1)
    if not finite.all():
        cause = "the motion is not finite" if model.moves_by_equations else "the plant is unstable"
        raise InputError(f"{cause}, so forecast at most {finite.argmin():,} steps")
    return Forecast(means, np.sqrt(variances(covariances)), covariances)


def one_step(move: Move, modes: Indices, xs: Floats, Ps: Floats, u: Floats) -> Moves:
    """From each of these states. A move that cannot be trusted ends nowhere, at NaN."""
    count = len(modes)
    moves = move(Starts(modes, np.ones(count, np.int64), xs, variances(Ps), np.tile(u, (count, 1))))
    moves.x[moves.flags & Flag.DOUBTFUL > 0] = np.nan
    return moves


def _motions(model: Model, move: Move, moments: _Moments, u: Floats) -> _Motions:
    if not model.moves_by_equations:
        centres = model.A @ moments.x + (model.B @ u + model.state_offset)
        return _Motions(centres, model.A, model.B, model.Q)

    chances = np.where(moments.p > 0, moments.p, 1)
    offsets = moments.first / chances[:, None]
    seconds = moments.second / chances[:, None, None]
    modes = np.arange(len(chances), dtype=np.int32)
    modes[moments.p == 0] = moments.p.argmax()  # whose equations must not spoil the result
    x, A, B, Q, _ = one_step(move, modes, moments.x + offsets, seconds, u)
    return _Motions(x - (A @ offsets[..., None])[..., 0], A, B, Q)


def _first_moments(model: Model, prior: Mixture) -> _Moments:
    xs, Ps, ways = prior
    x = xs[0] + ways.sum(axis=1) @ model.wrapped(xs - xs[0])
    apart = model.wrapped(xs - x)
    second = np.tensordot(ways.T, Ps + apart[:, :, None] * apart[:, None], 1)
    return _Moments(x, ways.sum(axis=0), ways.T @ apart, second)


def _next_moments(model: Model, motions: _Motions, moments: _Moments) -> _Moments:
    """The state moves, and then the mode jumps."""
    _, p, first, second = moments
    centres, A, _, Q = motions
    T = model.transition
    moved = (A @ first[..., None])[..., 0]

    # Measured from one mode's centre, so that modes which agree leave no rounding.
    likeliest = centres[p.argmax()]
    from_likeliest = model.wrapped(centres - likeliest)
    shift = p @ from_likeliest + moved.sum(axis=0)
    apart = from_likeliest - shift

    cross = (2 * moved + p[:, None] * apart)[:, :, None] * apart[:, None, :]
    second = A @ second @ A.mT + p[:, None, None] * Q + symmetric(cross)
    first = moved + p[:, None] * apart
    return _Moments(likeliest + shift, p @ T, T.T @ first, np.tensordot(T.T, second, 1))
