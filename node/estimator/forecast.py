"""Predictions over steps whose modes are not known yet."""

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


def forecast(model: Model, xs: Floats, Ps: Floats, ways: Floats, u: Floats, steps: int) -> Forecast:
    """The exact mean and covariance over all paths of the modes, with the input u held.

    The first step's prior is a mixture of the means `xs` with the covariances `Ps`. ways[i, j] is
    the probability of part i, and of mode j at that step.
    """
    p, x = ways.sum(axis=0), xs[0] + ways.sum(axis=1) @ (xs - xs[0])
    n, off = len(x), xs - x
    means, covariances = np.empty((steps, n)), np.empty((steps, n, n))
    drive, T = model.B @ u + model.state_offset, model.transition
    # Given each mode: the deviation from the overall mean x, and its second moment, times p.
    first, second = ways.T @ off, np.tensordot(ways.T, Ps + off[:, :, None] * off[:, None], 1)
    with np.errstate(all="ignore"):
        for h in range(steps):
            means[h], covariances[h] = x, symmetric(second.sum(axis=0))
            moved, centres = (model.A @ first[..., None])[..., 0], model.A @ x + drive
            # Measured from one mode's centre, so that modes which agree leave no rounding.
            apart = centres - centres[p.argmax()]
            shift = p @ apart + moved.sum(axis=0)
            x, apart = centres[p.argmax()] + shift, apart - shift
            cross = (2 * moved + p[:, None] * apart)[:, :, None] * apart[:, None, :]
            second = model.A @ second @ model.A.mT + p[:, None, None] * model.Q + symmetric(cross)
            first, second = T.T @ (moved + p[:, None] * apart), np.tensordot(T.T, second, 1)
            p = p @ T
    finite = np.isfinite(covariances).all(axis=(1, 2)) & np.isfinite(means).all(axis=1)
    if not finite.all():
        raise InputError(f"the plant is unstable, so forecast at most {finite.argmin():,} steps")
    return Forecast(means, np.sqrt(variances(covariances)), covariances)
