"""What a tangent leaves out, while the state is so uncertain that the equations bend across it.

One range from a wide prior leaves an arc. The tangent takes that for a straight band as narrow as
the noise, and the next range would then give a wrong place with a small sd. So the bend counts as
noise. If the equations leave the tangent by b at one sd, the mean square of that is 3 b^2.

An output gets more noise by scaling down its row of C and its innovation, so that the tangent alone
still tells a smoother what the update did.
"""

from dataclasses import replace

import numpy as np

from ....gains_store.riccati import Bools, Floats
from ..design import Design
from ..memory import Memory
from .angles import wrapped_outputs
from .equations import find_program, measurement_program
from .linearise import Linear
from .update import Posterior

WIDE_PIVOT = 10  # times the noise; a filter that is on track has less, and is spared this stage
MEAN_SQUARE = 3  # of the square of a standard normal number
LEAST_BEND = 0.25  # times the noise; less is not worth another update


def is_wide(linear: Linear, posterior: Posterior) -> bool:
    """Whether the prior knew far less of some output than its report has told."""
    return bool((posterior.pivots > WIDE_PIVOT * linear.output_noise()).any())


def _bends(design: Design, memory: Memory, tangent: Linear, posterior: Posterior) -> Floats:
    """How far each output leaves the tangent at one sd, summed over the posterior's directions."""
    program = find_program(design, measurement_program(design, tangent.mode))
    x = tangent.mean[design.rows.x] + posterior.shift[design.rows.x]
    at_result = program.evaluate(x, memory.u, with_derivatives=False).values
    bends = np.zeros_like(tangent.innovation)
    for column, weight in zip(*posterior.total, strict=True):
        shift = np.sqrt(weight) * column[design.rows.x]
        aside = program.evaluate(x + shift, memory.u, with_derivatives=False).values
        on_line = at_result + shift @ tangent.stack[:, design.rows.y]
        miss = abs(wrapped_outputs(design, aside - on_line))
        bends += np.where(miss <= design.precision.huge, miss, 0)
    return bends


def trust(
    design: Design, memory: Memory, tangent: Linear, used: Bools, posterior: Posterior
) -> Floats:
    """For each output, the sd of its noise over that of its noise and its bend together.

    The tangent is at the posterior's result. An exact output has no noise that could be scaled.
    """
    noise = tangent.output_noise()
    bends = _bends(design, memory, tangent, posterior)
    added = np.minimum(MEAN_SQUARE * bends / noise * bends, design.precision.overflow)
    matters = used & (noise > 0) & (added > LEAST_BEND)
    return np.where(matters, 1 / np.sqrt(1 + added), 1)


def discounted(design: Design, tangent: Linear, trust: Floats) -> Linear:
    stack = tangent.stack.copy()
    stack[:, design.rows.y] *= trust
    return replace(tangent, stack=stack, innovation=tangent.innovation * trust)
