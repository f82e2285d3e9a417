"""Working out a table's size before any of it is allocated."""

from itertools import islice

import numpy as np

from ..errors import InputError, size_text
from ..model import Model
from ..riccati import Indices
from ..table import MAX_TABLE_BYTES, bytes_per_gain
from .histories import deepest_window, history_counts

MAX_HORIZON = 100_000
MAX_STEADY_BYTES = 128 * 2**20  # the fixed point is solved with all its entries in memory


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
    fits, states = largest_window(model, labels, states_in(model, MAX_STEADY_BYTES), depth)
    if fits < depth and labels.any():
        raise InputError(
            f"--memory {depth} is past the limit for a steady part, which is "
            f"{size_text(MAX_STEADY_BYTES)} and {deepest_window(labels)} steps; use --memory "
            f"{fits}, which needs {_cost(model, states)}, or fewer --clusters"
        )
    return states


def largest_window(model: Model, labels: Indices, room: int, depth: int) -> tuple[int, int]:
    """The memory, up to `depth`, and the states of the deepest window in `room` states."""
    counts = history_counts(model, labels, np.ones(len(labels), dtype=np.bool_))
    best = (0, 1)
    for memory, states in enumerate(islice(counts, min(depth, deepest_window(labels)) + 1)):
        if states > room:
            break
        best = (memory, states)
    return best


def states_in(model: Model, size: int) -> int:
    return size // (len(model.modes) * bytes_per_gain(model))


def _cost(model: Model, states: int) -> str:
    gains = states * len(model.modes)
    return f"{gains:,} gains ({size_text(gains * bytes_per_gain(model))})"
