"""The bank's members, and mixing them.

There is one for each mode that the last step may have had: its x_next, a factor and the logarithm
of a weight. They hold while the footing is BANKED.
"""

import numpy as np

from ....gains_store.riccati import Floats
from ..design import Design
from ..design.record import NEVER
from ..factors import Sum, as_sum
from ..memory import BANKED, EXACT, Memory
from .angles import wrapped_states
from .factors import Belief, refactorise
from .logarithms import Shares, can_happen, shares_of


def member(memory: Memory, mode: int) -> Belief:
    return Belief(memory.members["x_next"][mode], memory.members["factor"][mode])


def live_modes(memory: Memory) -> list[int]:
    """Those whose members have any weight."""
    live: list[int] = np.flatnonzero(memory.members["log_weight"] > NEVER).tolist()
    return live


def last_mode(design: Design, memory: Memory) -> int:
    """The model's mode at the last step, or -1."""
    return int(memory.counts.mode) // design.sizes.phases


def last_chain_mode(design: Design, memory: Memory, mode: int) -> int:
    """The chain's mode at the last step, had the model's been this one."""
    phases = design.sizes.phases
    return mode * phases + int(memory.counts.mode) % phases


def ways(design: Design, memory: Memory, mode: int) -> Shares:
    """The chance that `mode` is next, and with a bank the shares in which its members lead to it.

    If none does, the shares are the members' own.
    """
    log_jumps = design.log_chances[:, mode]
    if memory.counts.footing != BANKED:
        return Shares(float(log_jumps[1 + last_mode(design, memory)]), np.zeros(0))
    log_weights = memory.members["log_weight"]
    log_ways = log_weights + log_jumps[1:]
    if can_happen(log_ways.max()):
        return shares_of(log_ways)
    return Shares(NEVER, shares_of(log_weights).shares)


def mix(design: Design, memory: Memory, shares: Floats) -> Belief:
    """One Gaussian for the members in these shares:

        x = sum of share[j] x[j]        P = sum of share[j] (P[j] + (x[j] - x) (x[j] - x)')

    The sums are taken about the likeliest member, so that members which agree leave no rounding.
    """
    live = np.flatnonzero(shares > 0)
    xs = memory.members["x_next"]
    centre = xs[shares.argmax()]
    from_centre = wrapped_states(design, xs[live] - centre)
    shift = shares[live] @ from_centre

    parts = [as_sum(factor) for factor in memory.members["factor"][live]]
    weights = [share * part.d for share, part in zip(shares[live], parts, strict=True)]
    columns = np.vstack([*(part.columns for part in parts), from_centre - shift])
    d = np.concatenate([*weights, shares[live]]).astype(centre.dtype)
    factor = np.zeros_like(memory.upper)
    refactorise(Sum(columns, d), np.zeros_like(factor), factor, design.precision.tiny)
    return Belief(centre + shift, factor)


def collapse(design: Design, memory: Memory, shares: Floats) -> None:
    """Make one ordinary filter of the bank. Its last mode is the likeliest of these shares."""
    Belief(memory.x_next, memory.upper).assign(mix(design, memory, shares))
    memory.counts.mode = last_chain_mode(design, memory, int(shares.argmax()))
    memory.counts.footing = EXACT
