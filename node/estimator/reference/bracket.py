"""The rule for leaving the table and returning. design/bounds.py explains it."""

import numpy as np

from ....gains_store.riccati import Floats
from ..design import Design
from ..design.bounds import JOIN, STAY
from ..memory import BRACKETED, EXACT, ON_TABLE, Memory
from .factors import Belief, transform
from .recovery import all_known

Bounds = tuple[float, float]  # low and high, as multiples of an entry's Z
_LOW = 0  # their places in the design's arrays, and in the memory
_HIGH = 1


def stays(design: Design, memory: Memory, entry: int, mode: int) -> Bounds | None:
    """The bounds on this entry, if the table, which served the last step, may go on serving."""
    low, high = memory.bound_numbers.tolist()
    if entry < design.sizes.trie_entries:
        return (low, high) if design.possible[entry] else None
    last = memory.counts.entry - design.sizes.trie_entries  # within the steady part
    if last < 0:  # the end of the trie has no edges, so it must join afresh
        return None
    kind = design.kind_of.item(mode) if design.sizes.phases > 1 else mode
    low *= design.edges.item(last, kind, _LOW)
    high *= design.edges.item(last, kind, _HIGH)
    if low > 1:
        low = 1.0
    if high < 1:
        high = 1.0
    return (low, high) if high <= STAY * low else None


def fade(design: Design, memory: Memory, entry: int, bounds: Bounds) -> None:
    """From bounds on an entry's Z to bounds on what it hands on, which has forgotten some."""
    steady = entry - design.sizes.trie_entries
    if steady >= 0:
        low, high = bounds
        low_kept = design.fading.item(steady, _LOW)
        high_kept = design.fading.item(steady, _HIGH)
        memory.bound_numbers[_LOW] = (1 - low_kept) + low_kept * low
        memory.bound_numbers[_HIGH] = (1 - high_kept) + high_kept * high


def leave(design: Design, memory: Memory) -> None:
    """If the bounds are still multiples of the table's covariance, turn them into factors."""
    counts = memory.counts
    if counts.footing != ON_TABLE:
        return
    # Before the first step there is no entry, and `upper` holds the prior already.
    if counts.entry >= 0:
        memory.upper[:] = design.handed[counts.entry]
    memory.lower[:] = memory.upper
    low, high = memory.bounds
    np.fill_diagonal(memory.lower, memory.lower.diagonal() * low)
    np.fill_diagonal(memory.upper, memory.upper.diagonal() * high)
    counts.footing = BRACKETED if low < high else EXACT


def held_factors(memory: Memory) -> list[Floats]:
    """The bounds, off the table."""
    if memory.counts.footing == BRACKETED:
        return [memory.upper, memory.lower]
    return [memory.upper]


@np.errstate(all="ignore")
def joins(design: Design, memory: Memory, entry: int) -> Bounds | None:
    """The factors as multiples of this entry's Z, if they are close enough for it to take over.

    With V Z V' = I, the eigenvalues of V P V' must lie between the bounds. Gershgorin's circles
    hold those.
    """
    steady = entry - design.sizes.trie_entries
    if not design.sizes.watched or steady < 0:
        return None
    if memory.counts.mode < 0 or not design.possible[entry]:
        return None

    low = high = 1.0
    for factor in held_factors(memory):
        whitened = transform(design.whiteners[steady], factor).covariance(slice(design.sizes.n))
        centres = whitened.diagonal() + design.floors[steady]
        radii = abs(whitened).sum(axis=1) - whitened.diagonal()
        low = min((centres - radii).min(), low)
        high = max((centres + radii).max(), high)
        if not high <= JOIN * low:
            return None
    prior = Belief(memory.x_next, memory.upper)
    return (low, high) if all_known(design, prior, memory.ceiling) else None
