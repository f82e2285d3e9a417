"""From the modes that Python users give, or leave out, to their numbers."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from ...gains_store.model import Model
from ...gains_store.riccati import Bools, Floats, Indices
from .arguments import is_no_mode
from .precision import HUGE
from .rows import ANY_MODE


def mode_indices(model: Model, modes: Any) -> Indices:
    """With ANY_MODE for those that are not given."""
    if type(modes) is list and all(mode is None for mode in modes):
        return np.full(len(modes), ANY_MODE, np.int32)
    seen: dict[tuple[type, Any], int] = {}  # with the type, because 1 and True are equal keys

    def index(mode: Any) -> int:
        key = (type(mode), mode) if isinstance(mode, Hashable) else None
        if key in seen:
            return seen[key]
        if is_no_mode(mode):
            return ANY_MODE
        number = model.mode_index(mode)
        if key is not None:
            seen[key] = number
        return number

    return np.fromiter(map(index, modes), dtype=np.int32)


def imply_modes(model: Model, modes: Indices, ys: Floats, last: int) -> Bools:
    """Fill in the modes that are not given. Returns the steps at which one had to be held.

    The outputs may imply one mode. If they fit several or none, the last mode is held, or else the
    likeliest of those that fit. `last` is the mode before the first step, or -1.
    """
    held = np.zeros(len(modes), np.bool_)
    if len(model.modes) == 1:
        modes[:] = 0
        return held

    open_steps = np.flatnonzero(modes == ANY_MODE)
    fitting: dict[bytes, list[int]] = {}  # by the outputs that are present
    for k, present in zip(open_steps.tolist(), np.abs(ys[open_steps]) <= HUGE, strict=True):
        key = present.tobytes()
        if key not in fitting:
            names = model.modes_implied(present) or model.modes
            fitting[key] = [model.mode_index(name) for name in names]
        modes[k] = _choose(model, fitting[key], modes[k - 1] if k else last)
        held[k] = len(fitting[key]) > 1
    return held


def _choose(model: Model, choices: list[int], last: int) -> int:
    if len(choices) == 1:
        return choices[0]
    if last in choices:
        return last
    chances = model.transition[last] if last >= 0 else model.initial_mode
    return choices[int(chances[choices].argmax())]
