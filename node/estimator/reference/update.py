"""The update: condition the stack [x_next; x; y] on some of the outputs, one at a time."""

from typing import NamedTuple

import numpy as np

from ....gains_store.model import wrap
from ....gains_store.riccati import Bools, Floats
from ..design import Design
from ..factors import Sum, as_triangle
from .angles import wrapped_states
from .factors import pivot, transform
from .linearise import Linear


class Posterior(NamedTuple):
    """The stack, given the outputs that were used."""

    total: Sum  # its covariance, less the noise that `predict` adds
    shift: Floats  # the correction of its mean
    pivots: Floats  # each innovation's variance in its turn; 0 if it is not used
    nis: float
    is_astray: bool = False  # its linearisations did not settle near the equations
    tangent: Floats | None = None  # the last of those, as in Columns


def update(design: Design, linear: Linear, factor: Floats, used: Bools) -> Posterior:
    """The whole stage, from the prior's factor. The last output goes first."""
    first = design.rows.y.start  # the row of the first output
    tiny = design.precision.tiny
    total = transform(linear.stack, factor)
    noise = linear.measurement_noise
    r = noise.diagonal(first)
    if linear.sd is not None:
        total, noise, r = _replace_noise(total, noise, r, linear.sd)
    if not r.all():
        # An exact sensor must learn nothing from what rounding leaves of its last report.
        r = np.where(used & (r == 0), design.precision.crumb * linear.output_reach(factor), r)

    shift = np.zeros_like(total.columns[0])
    pivots = np.zeros_like(linear.innovation)
    nis = 0.0
    for i in reversed(range(design.sizes.m)):
        row = first + i
        if used[i]:
            variance, gain = pivot(total, row, noise[i], r[i], tiny)
            news = linear.innovation[i] - shift[row]  # beyond the outputs before it
            if design.angles[i]:
                news = wrap(news)
            shift[:row] += news * gain
            if variance > tiny:
                nis += news / variance * news
            pivots[i] = max(variance, tiny)
        elif noise[i, :row].any():  # its noise stays unknown, and others share in it
            total = total.plus(noise[i], r[i])
    return Posterior(total, shift, pivots, float(nis))


def angles_part(design: Design, innovation: Floats) -> bool:
    """Whether two angles lie either side of the point opposite the prior.

    One of them must then be wrapped against the newest mean.
    """
    angles = innovation[design.angles]
    return bool(angles.max() - angles.min() > np.pi)


def _replace_noise(total: Sum, noise: Floats, r: Floats, sd: Floats) -> tuple[Sum, Floats, Floats]:
    """The same three, where the report has brought `sd` for some outputs.

    Their noises are then independent of all others. What the model's noise for those outputs had
    in common with the others stays unknown, as columns of the sum.
    """
    given = ~np.isnan(sd)
    noise = noise.copy()
    noise[:, -len(sd) :][:, given] = 0
    total = total.plus(noise[given], r[given])
    noise[given] = 0
    return total, noise, np.where(given, sd * sd, r)


def filtered_state(design: Design, linear: Linear, posterior: Posterior) -> Floats:
    return wrapped_states(design, linear.mean[design.rows.x] + posterior.shift[design.rows.x])


def filtered_covariance(design: Design, posterior: Posterior) -> Floats:
    """As a triangle."""
    return as_triangle(posterior.total.covariance(design.rows.x))
