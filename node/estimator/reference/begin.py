"""The start of a step: from what the last one left to this one's prior."""

from typing import Any

from ..design import Design
from ..memory import BANKED, Memory
from .factors import Belief
from .mixture import last_chain_mode, live_modes, member
from .motion import carry


def carry_all(design: Design, memory: Memory) -> None:
    """`carry` for the one filter, or for each of the bank's members."""
    if memory.counts.footing == BANKED:
        for live in live_modes(memory):
            carry(design, memory, last_chain_mode(design, memory, live), member(memory, live))
    else:
        carry(design, memory, memory.counts.mode, Belief(memory.x_next, memory.upper))
    if design.sizes.nonlinear_motion:
        memory.held[:] = 0


def begin_step(design: Design, memory: Memory, u_prev: Any, u: Any) -> None:
    """Take up a step's inputs, of which either may be None."""
    if u_prev is not None:
        memory.u[:] = u_prev
    carry_all(design, memory)
    if u is not None:
        memory.u[:] = u
