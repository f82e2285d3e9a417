"""The shapes of machines that remember cluster histories: tries and windows.

Only histories that the chain can produce get a state.
"""

from collections import Counter
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..model import Model
from ..riccati import Bools, Indices
from .clustering import cluster_count, membership

# A window's history has a code: a number in base c, for c clusters, whose leading digit is the
# newest cluster.
Codes = NDArray[np.int64]
CODE_BITS = 62


class Children(NamedTuple):
    """The histories that are one cluster longer than some others, their parents."""

    next: Indices  # (parents, N) the child that each mode leads to
    parent: Indices  # of each child
    mode: Indices  # for each child, one mode that leads to it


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
        parents = counts
        counts = Counter()
        for allowed, count in parents.items():
            for child in children(allowed):
                counts[child] += count


def branch(allowed: Bools, labels: Indices) -> Children:
    """Extend histories by one cluster, given the modes (histories, N) that each allows.

    A cluster that cannot follow a history leads to a sibling, so the machine stays total.
    """
    member = membership(labels)
    exists = allowed @ member  # (histories, clusters)
    number = np.cumsum(exists, dtype=np.int32).reshape(exists.shape) - 1
    last_sibling = number[:, -1:]
    child = np.where(exists, number, last_sibling)
    parent, cluster = np.nonzero(exists)
    mode = member.argmax(axis=0)[cluster]
    return Children(child[:, labels], parent.astype(np.int32), mode.astype(np.int32))


def chance_window(model: Model, room: int) -> Indices | None:
    """`next` for the machine of at most `room` states that remembers the last jumps by chance.

    On a schedule most modes follow for certain, and an ordinary window fills up with those.
    None if there are no such modes.
    """
    by_chance = ((model.transition > 0) & (model.transition < 1)).any(axis=0)
    kinds = int(by_chance.sum())
    if by_chance.all() or not 2 <= kinds <= room:
        return None
    # A state is a number in base `kinds`. Each jump by chance pushes in a digit.
    depth = int(np.log(room + 0.5) / np.log(kinds))  # the half guards against rounding
    states = np.arange(kinds**depth)[:, None]
    digit = by_chance.cumsum() - 1
    shifted = (states * kinds + digit) % len(states)
    return np.where(by_chance, shifted, states).astype(np.int32)


def stay_window(modes: Indices, ticks: Bools, room: int) -> Indices | None:
    """`next` for the machine of at most `room` states that knows how long a mode has lasted.

    On a schedule, a mode may show only where a slow sensor reports. So the machine looks at those
    steps alone, the `ticks`, and counts them. `modes` has the model's own for each of the chain's.
    None if there is only one of those, or no room for each.
    """
    kinds = int(modes.max()) + 1
    depth = room // kinds
    if kinds == 1 or depth == 0:
        return None
    states = np.arange(kinds * depth)[:, None]
    last_mode, count = np.divmod(states, depth)
    next_count = np.where(modes == last_mode, np.minimum(count + 1, depth - 1), 0)
    return np.where(ticks, modes * depth + next_count, states).astype(np.int32)


def deepest_window(labels: Indices) -> int:
    """The longest memory whose histories have a code."""
    clusters = cluster_count(labels)
    return 0 if clusters == 1 else int(CODE_BITS / np.log2(clusters))


def window(model: Model, labels: Indices, depth: int) -> Indices:
    """`next` for the machine that remembers the last `depth` clusters."""
    c = cluster_count(labels)
    if depth == 0 or c == 1:
        return np.zeros((1, len(labels)), dtype=np.int32)
    if depth > deepest_window(labels):
        raise InputError(f"with {c} clusters, --memory is at most {deepest_window(labels)}")
    codes = _possible_codes(model, labels, depth)
    without_oldest = codes[:, None] // c
    newest = labels.astype(np.int64) * c ** (depth - 1)
    return _nearest(codes, without_oldest + newest, c, depth)


def _possible_codes(model: Model, labels: Indices, depth: int) -> Codes:
    """Sorted. A code's place among them is its machine state."""
    c = cluster_count(labels)
    codes = np.zeros(1, dtype=np.int64)
    allowed = np.ones((1, len(labels)), dtype=np.bool_)  # the modes that may follow each history
    for digit in range(depth):
        children = branch(allowed, labels)
        cluster = labels[children.mode]
        codes = codes[children.parent] + cluster.astype(np.int64) * c**digit
        last_modes = allowed[children.parent] & (labels == cluster[:, None])
        allowed = last_modes @ (model.transition > 0)
    codes.sort()
    return codes


def _nearest(codes: Codes, wanted: Codes, c: int, depth: int) -> Indices:
    """The state of each wanted history.

    An impossible history takes the stored one that agrees with it furthest back. In sorted order
    that is one of its two neighbours.
    """
    above = np.minimum(np.searchsorted(codes, wanted), len(codes) - 1)
    below = np.maximum(above - 1, 0)

    def digits_alike(states: Codes) -> Codes:
        alike = np.zeros(wanted.shape, dtype=np.int64)
        for digit in range(depth):
            alike += codes[states] // c**digit == wanted // c**digit
        return alike

    return np.where(digits_alike(above) >= digits_alike(below), above, below).astype(np.int32)
