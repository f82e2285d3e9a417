"""Working out a table's size before any of it is allocated."""

from itertools import islice
from typing import NamedTuple

import numpy as np

from ..errors import InputError, size_text
from ..model import Model
from ..riccati import Indices
from ..table import MAX_TABLE_BYTES, bytes_per_gain
from .clustering import cluster_count
from .histories import deepest_window, history_counts

MAX_HORIZON = 100_000
MAX_STEADY_BYTES = 128 * 2**20  # the fixed point is solved with all its entries in memory


class WindowSize(NamedTuple):
    """A window's depth, and the machine states that it takes."""

    memory: int
    states: int


def trie_size(model: Model, labels: Indices, horizon: int, reserved: int = 0) -> int:
    """The number of states of a trie. Refuses one too large beside `reserved` other states."""
    room = states_in(model, MAX_TABLE_BYTES) - reserved
    states = 0
    counts = history_counts(model, labels, model.initial_mode > 0)
    for step, count in enumerate(islice(counts, horizon)):
        states += count
        if states > room:
            raise InputError(
                f"--horizon {horizon} needs at least {_cost(model, states + reserved)}, past the "
                f"limit of {size_text(MAX_TABLE_BYTES)}; use --horizon {step} or fewer --clusters"
            )
    return states


def window_size(model: Model, labels: Indices, depth: int) -> int:
    """The number of states of a window. Refuses one that is too large."""
    largest = largest_window(model, labels, states_in(model, MAX_STEADY_BYTES), depth)
    if largest.memory < depth and cluster_count(labels) > 1:
        raise InputError(
            f"--memory {depth} is past the limit for a steady part, which is "
            f"{size_text(MAX_STEADY_BYTES)} and {deepest_window(labels)} steps; use --memory "
            f"{largest.memory}, which needs {_cost(model, largest.states)}, or fewer --clusters"
        )
    return largest.states


def largest_window(model: Model, labels: Indices, room: int, depth: int) -> WindowSize:
    """The deepest window in `room` states, with a memory of at most `depth`."""
    counts = history_counts(model, labels, np.ones(len(labels), dtype=np.bool_))
    deepest = min(depth, deepest_window(labels))
    largest = WindowSize(memory=0, states=1)
    for memory, states in enumerate(islice(counts, deepest + 1)):
        if states > room:
            break
        largest = WindowSize(memory, states)
    return largest


def states_in(model: Model, size: int) -> int:
    """The machine states that fit in so many bytes."""
    return size // (len(model.modes) * bytes_per_gain(model))


def _cost(model: Model, states: int) -> str:
    gains = states * len(model.modes)
    return f"{gains:,} gains ({size_text(gains * bytes_per_gain(model))})"
