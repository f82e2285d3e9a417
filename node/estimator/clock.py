"""Time stamps on the model's grid."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...gains_store.errors import InputError
from ...gains_store.riccati import Floats


class Clock(NamedTuple):
    """The first stamp fixes the grid. Every other goes to the nearest step."""

    origin: float
    k: int  # the last step that was taken, counted from the first stamp's


def place(clock: Clock | None, t: Floats, dt: float | None) -> tuple[Clock, NDArray[np.int64]]:
    """The clock before these stamps, and their steps. Raises InputError unless those rise."""
    if dt is None:
        raise InputError("t needs the model's dt")
    clock = clock or Clock(float(t[0]), -1)
    steps = np.rint((t - clock.origin) / dt)
    if not np.abs(steps).max() < 2**62:
        raise InputError("t is more than 2^62 steps from the first stamp")
    if (apart := np.diff(steps, prepend=clock.k)).min() <= 0:
        stamp = t[at := int((apart <= 0).argmax())]
        raise InputError(
            f"t = {stamp:.15g} goes back in time; only a node and replay can rewind"
            if apart[at]
            else f"t = {stamp:.15g} falls on the same step of {dt:g} s as the one before; give "
            "both in one y, or make dt finer"
        )
    return clock, steps.astype(np.int64)
