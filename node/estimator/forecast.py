"""Predictions over steps whose modes are not known yet."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...gains_store.errors import InputError
from ...gains_store.model import Model
from ...gains_store.riccati import Floats, symmetric, variances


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


@np.errstate(all="ignore")
def forecast(
    model: Model, prior: Mixture, u: Floats, steps: int, allowances: Iterator[Floats] | None = None
) -> Forecast:
    """The exact mean and covariance over all paths of the modes, with the input u held.

    allowances: for each step after the first, the variances by which that input may be wrong.
    """
    n = len(model.states)
    drive = model.B @ u + model.state_offset
    means = np.empty((steps, n))
    covariances = np.empty((steps, n, n))
    moments = _first_moments(prior)
    for h in range(steps):
        means[h] = moments.x
        covariances[h] = symmetric(moments.second.sum(axis=0))
        Q = model.Q
        if allowances is not None:
            Q = Q + (model.B * next(allowances)) @ model.B.mT
        moments = _next_moments(model, drive, Q, moments)

    finite = np.isfinite(covariances).all(axis=(1, 2)) & np.isfinite(means).all(axis=1)
    if not finite.all():
        raise InputError(f"the plant is unstable, so forecast at most {finite.argmin():,} steps")
    return Forecast(means, np.sqrt(variances(covariances)), covariances)


def _first_moments(prior: Mixture) -> _Moments:
    xs, Ps, ways = prior
    x = xs[0] + ways.sum(axis=1) @ (xs - xs[0])
    apart = xs - x
    second = np.tensordot(ways.T, Ps + apart[:, :, None] * apart[:, None], 1)
    return _Moments(x, ways.sum(axis=0), ways.T @ apart, second)


def _next_moments(model: Model, drive: Floats, Q: Floats, moments: _Moments) -> _Moments:
    """In mode j the state goes to centre[j] + A[j] (state - x) + w, and then the mode jumps."""
    x, p, first, second = moments
    A = model.A
    T = model.transition
    centres = A @ x + drive
    moved = (A @ first[..., None])[..., 0]

    # Measured from one mode's centre, so that modes which agree leave no rounding.
    likeliest = centres[p.argmax()]
    shift = p @ (centres - likeliest) + moved.sum(axis=0)
    apart = centres - likeliest - shift

    cross = (2 * moved + p[:, None] * apart)[:, :, None] * apart[:, None, :]
    second = A @ second @ A.mT + p[:, None, None] * Q + symmetric(cross)
    first = moved + p[:, None] * apart
    return _Moments(likeliest + shift, p @ T, T.T @ first, np.tensordot(T.T, second, 1))
