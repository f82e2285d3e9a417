"""Walking the table's machine. It is walked at every step, on the table or off it."""

import numpy as np

from ....gains_store.riccati import Floats
from ..design import Design
from ..flags import Flag
from ..memory import Counts

LONGEST_COUNT = 2**30 - 1  # of steps; such counts go no further, so none overflows


def next_entry(design: Design, counts: Counts, mode: int) -> int:
    """The entry for a step in this mode."""
    entry: int = counts.state * design.sizes.modes + mode
    return entry


def chain_mode(design: Design, last: int, mode: int, y: Floats | None) -> int:
    """The chain's mode for a step in the model's `mode`. It also says which sensors have arrived.

    y is None if none has.
    """
    phases = design.sizes.phases
    if phases == 1:
        return mode
    if_absent, if_arrived = design.hops[last + 1].T
    if y is None:
        return mode * phases + int(if_absent.sum())
    arrived = np.bincount(design.owners, abs(y) <= design.precision.huge) > 0
    return mode * phases + int(np.where(arrived, if_arrived, if_absent).sum())


def stay(counts: Counts, mode: int) -> int:
    """How many steps the mode will have lasted, with one more step in `mode`."""
    return (counts.stay & LONGEST_COUNT) + 1 if mode == counts.mode else 1


def surprises(design: Design, counts: Counts, mode: int, on_table: bool) -> int:
    """The flags for what the model does not expect of a step in this mode."""
    flags = 0
    trie_states = design.sizes.trie_states
    if not design.allowed.item(counts.mode + 1, mode):
        # Only a trie relies on the chances of the first mode.
        matters = counts.mode >= 0 or (on_table and 0 <= counts.state < trie_states)
        if matters:
            flags |= Flag.IMPOSSIBLE
    if counts.state >= trie_states and 0 < design.outage.item(mode) <= stay(counts, mode):
        flags |= Flag.OUTAGE
    return flags


def advance(design: Design, counts: Counts, mode: int, served: int = -1) -> None:
    """Move on by a step in this mode. `served` is the entry that took it, if any did."""
    counts.stay = stay(counts, mode)
    counts.entry = served
    counts.mode = mode
    if served >= 0:
        counts.state = design.next.item(served)
    elif counts.state >= 0:
        counts.state = design.next.item(next_entry(design, counts, mode))


def restart_machine(design: Design, counts: Counts, mode: int) -> None:
    """After a gap in this mode, the machine starts again at its steady part, if it has one."""
    counts.state = design.sizes.trie_states if design.sizes.has_steady_part else -1
    counts.entry = -1
    counts.mode = mode
    counts.stay = 0
