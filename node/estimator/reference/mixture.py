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


def mix(design: Design, parts: list[Belief], shares: Floats) -> Belief:
    """One Gaussian for the parts in these shares:

        x = sum of share[j] x[j]        P = sum of share[j] (P[j] + (x[j] - x) (x[j] - x)')

    The sums are taken about the likeliest part, so that parts which agree leave no rounding.
    """
    centre, likeliest_factor = parts[int(shares.argmax())]
    live = [part for part, share in zip(parts, shares, strict=True) if share > 0]
    shares = shares[shares > 0]
    if len(live) == 1:
        return Belief(centre.copy(), likeliest_factor.copy())
    from_centre = wrapped_states(design, np.array([part.x for part in live]) - centre)
    shift = shares @ from_centre

    sums = [as_sum(part.factor) for part in live]
    weights = [share * each.d for share, each in zip(shares, sums, strict=True)]
    columns = np.vstack([*(each.columns for each in sums), from_centre - shift])
    d = np.concatenate([*weights, shares]).astype(centre.dtype)
    factor = np.zeros_like(likeliest_factor)
    refactorise(Sum(columns, d), np.zeros_like(factor), factor, design.precision.tiny)
    return Belief((centre + shift).astype(centre.dtype), factor)


def mix_members(design: Design, memory: Memory, shares: Floats) -> Belief:
    return mix(design, [member(memory, mode) for mode in range(len(shares))], shares)


def collapse(design: Design, memory: Memory, shares: Floats) -> None:
    """Make one ordinary filter of the bank. Its last mode is the likeliest of these shares."""
    Belief(memory.x_next, memory.upper).assign(mix_members(design, memory, shares))
    memory.counts.mode = last_chain_mode(design, memory, int(shares.argmax()))
    memory.counts.footing = EXACT
