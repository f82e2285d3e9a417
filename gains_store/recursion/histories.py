"""The shapes of machines that remember cluster histories: tries and windows.

Only histories that the chain can produce get a state.
"""

from collections import Counter
from collections.abc import Iterator
from functools import cache

import numpy as np

from ..errors import InputError
from ..model import Model
from ..riccati import Bools, Indices


def history_counts(model: Model, labels: Indices, first: Bools) -> Iterator[int]:
    """How many cluster histories of length 0, 1, 2, ... can occur, from the modes in `first`.

    Histories that allow the same modes next grow alike, so they are counted together and
    nothing of a table's size is allocated.
    """
    jumps = model.transition > 0

    @cache
    def children(allowed: bytes) -> list[bytes]:
        modes = np.frombuffer(allowed, dtype=np.bool_)
        return [jumps[modes & (labels == c)].any(axis=0).tobytes() for c in set(labels[modes])]

    counts = Counter({first.tobytes(): 1})
    while True:
        yield counts.total()
        parents, counts = counts, Counter()
        for allowed, count in parents.items():
            for child in children(allowed):
                counts[child] += count


def branch(allowed: Bools, labels: Indices) -> tuple[Indices, Indices, Indices]:
    """Extend histories by one cluster, given the modes (histories, N) that each allows.

    Returns `next` (histories, N), and for each child its parent and one mode that leads to it.
    A cluster that cannot follow a history leads to a sibling, so the machine stays total.
    """
    member = labels[:, None] == np.arange(labels.max() + 1)
    exists = allowed @ member
    child = np.cumsum(exists, dtype=np.int32).reshape(exists.shape) - 1
    child = np.where(exists, child, child[:, -1:])
    parent, cluster = np.nonzero(exists)
    mode = member.argmax(axis=0)[cluster]
    return child[:, labels], parent.astype(np.int32), mode.astype(np.int32)


def chance_window(model: Model, room: int) -> Indices | None:
    """`next` for the machine of at most `room` states that remembers the last jumps by chance.

    On a schedule most modes follow for certain, and an ordinary window fills up with those.
    None if there are no such modes.
    """
    by_chance = ((model.transition > 0) & (model.transition < 1)).any(axis=0)
    if by_chance.all() or not 2 <= (kinds := int(by_chance.sum())) <= room:
        return None
    states = np.arange(kinds ** int(np.log(room + 0.5) / np.log(kinds)))[:, None]
    shifted = (states * kinds + by_chance.cumsum() - 1) % len(states)
    return np.where(by_chance, shifted, states).astype(np.int32)


def deepest_window(labels: Indices) -> int:
    """The longest memory whose histories can be numbered in 62 bits."""
    clusters = int(labels.max()) + 1
    return 0 if clusters == 1 else int(62 / np.log2(clusters))


def window(model: Model, labels: Indices, depth: int) -> Indices:
    """`next` for the machine that remembers the last `depth` clusters."""
    c, N = int(labels.max()) + 1, len(labels)
    if depth == 0 or c == 1:
        return np.zeros((1, N), dtype=np.int32)
    if depth > deepest_window(labels):
        raise InputError(f"with {c} clusters, --memory is at most {deepest_window(labels)}")
    # A history is a number in base c whose leading digit is the newest cluster.
    codes, allowed = np.zeros(1, dtype=np.int64), np.ones((1, N), dtype=np.bool_)
    for digit in range(depth):
        _, parent, mode = branch(allowed, labels)
        codes = codes[parent] + labels[mode].astype(np.int64) * c**digit
        allowed = (allowed[parent] & (labels == labels[mode, None])) @ (model.transition > 0)
    codes.sort()
    wanted = codes[:, None] // c + labels.astype(np.int64) * c ** (depth - 1)
    # An impossible history takes the stored one that agrees with it furthest back. In sorted
    # order that is one of its two neighbours.
    above = np.minimum(np.searchsorted(codes, wanted), len(codes) - 1)
    below = np.maximum(above - 1, 0)
    agreement = [
        sum(codes[side] // c**digit == wanted // c**digit for digit in range(depth))
        for side in (above, below)
    ]
    next: Indices = np.where(agreement[0] >= agreement[1], above, below).astype(np.int32)
    return next
