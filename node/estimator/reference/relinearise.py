"""A measurement that is not affine: linearised at the prior, and again at each update's result.

About the point prior + p, the measurement y = h(x) + v is the line

    y - h(prior + p) + C p = C (x - prior) + v

so an update with that innovation is an ordinary one. Repeating it from each result is Gauss and
Newton's method for the likeliest state. It has settled once the line foretells the outputs at the
result.

That method can overshoot, or leave the domain of a root. So a point must fit the measurement better
than the prior does, or else it goes only a part of the way. To ask for a gain at every turn would
be too slow in a curved valley, such as ranges from afar make.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ....gains_store.riccati import Bools, Floats
from ..design import Design
from ..memory import Memory
from .angles import wrapped_outputs
from .curvature import discounted, is_wide, trust
from .equations import find_program, measurement_program, note_undefined
from .linearise import Linear
from .update import Posterior, update

# Squares of a miss, in units of the output's noise.
SETTLED_MISS = 0.0001  # a hundredth of its sd
DOUBTFUL_MISS = 9  # if so much is left in the end, the result does not explain the measurement

MOST_HALVINGS = (
    12  # of the way to a result; a shorter step would gain nothing in the turns that are left
)


class _Probe(NamedTuple):
    """The equations at one point. Both are as `_in_noises` gives them."""

    miss: float  # from a tangent
    misfit: float  # from the measurement


def _expect(design: Design, memory: Memory, mode: int, x: Floats) -> tuple[Floats, Floats]:
    """The outputs at x, and the mode's stack with C there.

    An output that has a derivative which is not finite gets a value that is not either.
    """
    program = find_program(design, measurement_program(design, mode))
    expected, entries = program.evaluate(x, memory.u)
    C = program.jacobian(entries)[:, : design.sizes.n]
    is_finite = abs(C) <= design.precision.huge
    stack = design.stack[mode, :, : design.rows.y.stop].copy()
    stack[:, design.rows.y] = np.where(is_finite, C, 0).T
    return np.where(is_finite.all(axis=1), expected, np.nan), stack


def linearise_outputs(design: Design, memory: Memory, linear: Linear) -> None:
    """Finish `linearise`, whose design has C = 0. An output that is not finite is left out."""
    if not design.sizes.nonlinear_measurement or not linear.count:
        return
    expected, linear.stack = _expect(design, memory, linear.mode, linear.mean[design.rows.x])
    undefined = linear.present & ~(abs(expected) <= design.precision.huge)
    for output in np.flatnonzero(undefined).tolist():
        note_undefined(memory, measurement_program(design, linear.mode), output)
        linear.count -= 1
        linear.lacks_outputs = True
    linear.present = linear.present & ~undefined
    innovation = wrapped_outputs(design, linear.y - expected)
    linear.innovation = np.where(linear.present, innovation, 0)


def _in_noises(design: Design, linear: Linear, used: Bools, difference: Floats) -> float:
    """The sum of its squares in the outputs that are used, each in units of its noise."""
    precision = design.precision
    noise = linear.output_noise()
    rounding = precision.crumb * linear.y**2 + precision.tiny
    squares = np.fmin(difference / (noise + rounding) * difference, precision.overflow)
    return float(squares[used].sum())


def _probe(design: Design, memory: Memory, tangent: Linear, used: Bools, shift: Floats) -> _Probe:
    """At the prior plus this shift."""
    program = find_program(design, measurement_program(design, tangent.mode))
    x = tangent.mean[design.rows.x] + shift
    expected = program.evaluate(x, memory.u, with_derivatives=False).values
    rest = wrapped_outputs(design, tangent.y - expected)
    on_line = tangent.innovation - shift @ tangent.stack[:, design.rows.y]
    return _Probe(
        miss=_in_noises(design, tangent, used, rest - on_line),
        misfit=_in_noises(design, tangent, used, rest),
    )


def _approach(
    design: Design, memory: Memory, first: Linear, used: Bools, point: Floats, target: Floats
) -> Floats | None:
    """The target, or a place towards it, that fits the measurement better than the prior does."""
    priors_misfit = _in_noises(design, first, used, first.innovation)
    for _ in range(1 + MOST_HALVINGS):
        if _probe(design, memory, first, used, target).misfit < priors_misfit:
            return target
        target = (point + target) / 2
    return None


def _relinearise(
    design: Design, memory: Memory, first: Linear, used: Bools, point: Floats
) -> Linear | None:
    """About the prior plus `point`. None if something is not finite there."""
    expected, stack = _expect(design, memory, first.mode, first.mean[design.rows.x] + point)
    if not (abs(expected[used]) <= design.precision.huge).all():
        return None
    rest = wrapped_outputs(design, first.y - expected)
    return replace(first, stack=stack, innovation=rest + point @ stack[:, design.rows.y])


def _tangent(design: Design, linear: Linear, used: Bools) -> Floats:
    """[C, innovation], with 0 for the outputs that are not used."""
    C = linear.stack[:, design.rows.y].T
    return np.where(used[:, None], np.column_stack([C, linear.innovation]), 0)


def condition(
    design: Design, memory: Memory, linear: Linear, factor: Floats, used: Bools
) -> Posterior:
    """`update`, for any measurement."""
    posterior = update(design, linear, factor, used)
    sizes = design.sizes
    if not sizes.nonlinear_measurement:
        return posterior
    if not linear.count or sizes.iterations == 1:
        return posterior._replace(tangent=_tangent(design, linear, used))
    posterior = _iterate(design, memory, linear, factor, used, posterior)
    if not posterior.is_astray and is_wide(linear, posterior):
        return _allow_for_bends(design, memory, linear, factor, used, posterior)
    return posterior


def _allow_for_bends(
    design: Design, memory: Memory, first: Linear, factor: Floats, used: Bools, posterior: Posterior
) -> Posterior:
    """Update again with more noise, if the equations bend across what is still unknown."""
    again = _relinearise(design, memory, first, used, posterior.shift[design.rows.x])
    if again is None:
        return posterior
    trusts = trust(design, memory, again, used, posterior)
    if (trusts == 1).all():
        return posterior
    again = discounted(design, again, trusts)
    posterior = update(design, again, factor, used)
    return posterior._replace(
        pivots=posterior.pivots / trusts**2, tangent=_tangent(design, again, used)
    )


def _iterate(
    design: Design,
    memory: Memory,
    linear: Linear,
    factor: Floats,
    used: Bools,
    posterior: Posterior,
) -> Posterior:
    """Repeat the update that gave the posterior, until it agrees with the equations."""
    latest = linear
    result = posterior.shift[design.rows.x]
    miss = _probe(design, memory, linear, used, result).miss
    point = np.zeros_like(result)  # of the latest linearisation, less the prior
    for _ in range(1, design.sizes.iterations):
        if miss <= SETTLED_MISS:
            break
        better = _approach(design, memory, linear, used, point, result)
        again = None if better is None else _relinearise(design, memory, linear, used, better)
        if better is None or again is None:
            break
        point = better
        latest = again
        posterior = update(design, again, factor, used)
        result = posterior.shift[design.rows.x]
        miss = _probe(design, memory, again, used, result).miss
    return posterior._replace(
        is_astray=miss > DOUBTFUL_MISS, tangent=_tangent(design, latest, used)
    )
