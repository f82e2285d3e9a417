"""Predicting over many steps in which nothing is measured, by repeated squaring.

A motion that is not affine is followed all the way instead.
"""

from math import nan
from typing import NamedTuple

import numpy as np

from ....gains_store.riccati import Floats
from ..design import Design
from ..memory import BANKED, Memory
from ..rows import ANY_MODE
from .bracket import held_factors, leave
from .factors import Belief, propagate
from .history import age
from .linearise import linearise, push
from .machine import chain_mode, restart_machine
from .mixture import collapse, last_chain_mode, last_mode, live_modes, member, ways
from .motion import carry, travel
from .predict import predict_factor
from .result import Measurement
from .update import update


class Span(NamedTuple):
    """The motion over some number of steps: x becomes A x + drive, and P becomes A P A' + Q."""

    A: Floats  # by columns
    Q: Floats  # a factor
    drive: Floats


def skip(design: Design, memory: Memory, mode: int, steps: int) -> None:
    """Pass over steps in the model's `mode`. The next step declares unknown what overflows."""
    last = memory.counts.mode
    idle = chain_mode(design, last, mode, None)
    leave(design, memory)
    _leap(design, memory, last, idle, steps, memory.x_next, held_factors(memory))
    _end_gap(design, memory, mode, steps)


def bank_skip(design: Design, memory: Memory, reported: int, steps: int) -> None:
    """`skip` where modes are inferred. In ANY_MODE each member keeps its mode and its weight."""
    mode = last_mode(design, memory) if reported == ANY_MODE else reported
    if mode < 0:  # there has been no step yet
        mode = int(design.log_chances[0].argmax())
    if memory.counts.footing != BANKED:
        skip(design, memory, mode, steps)
        return

    for live in live_modes(memory):
        last = last_chain_mode(design, memory, live)
        idle = chain_mode(design, last, live if reported == ANY_MODE else reported, None)
        belief = member(memory, live)
        _leap(design, memory, last, idle, steps, belief.x, [belief.factor])
    if reported != ANY_MODE:
        collapse(design, memory, ways(design, memory, reported).shares)
    _end_gap(design, memory, mode, steps)


@np.errstate(all="ignore")
def _leap(
    design: Design,
    memory: Memory,
    last: int,
    mode: int,
    steps: int,
    x: Floats,
    factors: list[Floats],
) -> None:
    """Carry x and its factors over a gap in the chain's `mode`, after a step in `last`."""
    if design.sizes.nonlinear_motion:  # the gap's last step waits for its input, as any does
        belief = Belief(x, *factors)
        carry(design, memory, last, belief)
        travel(design, memory, mode, steps - 1, belief)
        return
    tiny = design.precision.tiny
    pushed = memory.u @ design.B[mode]
    span = _single_span(design, memory, mode, pushed)
    push(design, last, memory.u, x)
    while steps:
        A, Q, drive = span
        if steps & 1:
            x[:] = x @ A + drive
            for factor in factors:
                propagate(A, Q, factor, tiny)
        propagate(A, Q, Q, tiny)
        span = Span(A @ A, Q, drive + drive @ A)
        steps >>= 1
    x -= pushed  # x_next stands before the last input


def _single_span(design: Design, memory: Memory, mode: int, pushed: Floats) -> Span:
    """Of one step in this mode, in which `pushed` is B u."""
    n = design.sizes.n
    nothing = Measurement(np.full(design.sizes.m, nan))
    linear = linearise(design, mode, np.zeros(n), memory.u, nothing)
    # Q is what a step without outputs makes of a covariance of 0.
    Q = np.zeros_like(memory.upper)
    predict_factor(design, linear, update(design, linear, Q, linear.present), Q)
    return Span(linear.stack[:, :n], Q, pushed + design.offsets[mode, :n])


def _end_gap(design: Design, memory: Memory, mode: int, steps: int) -> None:
    """Note that a gap in the model's `mode` has gone by."""
    memory.held[:] = 0
    age(memory, steps)
    restart_machine(design, memory.counts, chain_mode(design, memory.counts.mode, mode, None))
