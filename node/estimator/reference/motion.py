"""Moving a belief by equations that are not affine.

Such a motion must be linearised at the filtered state, and with the input that really acted, which
the next step may still bring as `u_prev`. So it is applied at the start of that step, where a
linear model adds B u. Until then the memory holds the filtered belief, because the design's own
matrices leave the state as it is. The x_next that a step publishes is only a look ahead.
"""

import numpy as np

from ....gains_store.riccati import Floats
from ..design import Design
from ..factors import factor_variances, factorise
from ..flags import Flag
from ..memory import Memory
from .angles import wrapped_states
from .equations import note_undefined
from .factors import Belief, propagate
from .integrate import MOST_PARTS, Motion, Start, glance, integrate
from .linearise import push
from .recovery import all_known
from .swing import swing_variances


def _start_from(memory: Memory, mode: int, belief: Belief) -> Start:
    return Start(mode, belief.x.copy(), memory.u, factor_variances(belief.factor))


def _apply(design: Design, motion: Motion, held: Floats | None, belief: Belief) -> None:
    Q = motion.Q
    if held is not None and held.any():
        Q = Q + (motion.B * held) @ motion.B.T
    belief.x[:] = wrapped_states(design, motion.x)
    propagate(motion.A.T, factorise(Q), belief.factor, design.precision.tiny)


@np.errstate(all="ignore")
def travel(
    design: Design,
    memory: Memory,
    mode: int,
    steps: int,
    belief: Belief,
    held: Floats | None = None,
) -> Motion | None:
    """Carry a belief over so many steps, in legs that grow for as long as they need few parts.

    `held` has the variances of the inputs' errors in the first step. Returns the whole motion, or
    None if that takes too many parts. The next step then declares all the states unknown.
    """
    sizes = design.sizes
    identity = np.eye(sizes.n, dtype=belief.x.dtype)
    whole = Motion(belief.x.copy(), identity, 0 * design.B[mode].T, 0 * identity)
    is_too_far = not sizes.continuous and steps > MOST_PARTS
    is_hopeless = is_too_far or not all_known(design, belief, memory.ceiling)
    parts_left = 0 if is_hopeless else MOST_PARTS
    leg = 1
    while steps and parts_left > 0:
        leg = min(leg, steps)
        start = _start_from(memory, mode, belief)
        integrated = integrate(design, start, leg)
        if integrated is None:
            break
        motion, parts = integrated
        if motion.undefined >= 0:
            note_undefined(memory, mode, motion.undefined, Flag.DOUBTFUL)
        motion.Q += np.diag(swing_variances(design, start, leg, integrated))
        whole = whole.then(motion)
        _apply(design, motion, held, belief)
        held = None
        steps -= leg
        parts_left -= parts
        if sizes.continuous and parts <= 2:
            leg *= 2
    if not steps:
        return whole
    belief.x[:] = 2 * design.precision.overflow
    memory.trouble.flags |= Flag.DOUBTFUL
    return None


def carry(design: Design, memory: Memory, last: int, belief: Belief) -> None:
    """Turn what a step in the chain's mode `last` left into the next step's prior."""
    if not design.sizes.nonlinear_motion:
        push(design, last, memory.u, belief.x)
    elif last >= 0:
        travel(design, memory, last, 1, belief, memory.held)


def _foresee(design: Design, memory: Memory, mode: int, filtered: Belief) -> Floats:
    """Where the motion leads from the filtered state, with the latest input."""
    start = _start_from(memory, mode, filtered)
    x_next, undefined, is_accurate = glance(design, start)
    if not is_accurate:
        integrated = integrate(design, start, 1)
        if integrated is None:
            return start.x
        x_next = integrated.motion.x
        undefined = integrated.motion.undefined
    if undefined >= 0:
        note_undefined(memory, mode, undefined)
    return x_next


def hand_on(design: Design, memory: Memory, mode: int, belief: Belief) -> Floats:
    """The end of an exact step: its x_next, from the belief that `predict` has left."""
    if design.sizes.has_angle_states:
        belief.x[:] = wrapped_states(design, belief.x)
    if design.sizes.nonlinear_motion:
        return wrapped_states(design, _foresee(design, memory, mode, belief))
    return belief.x.copy()
