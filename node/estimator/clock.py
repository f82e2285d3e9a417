"""Time stamps on the model's grid."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...gains_store.errors import InputError
from ...gains_store.riccati import Floats

_MOST_STEPS = 2**62  # from the first stamp, so that differences fit in 64 bits


class Clock(NamedTuple):
    """The first stamp fixes the grid. Every other goes to the nearest step."""

    origin: float  # the time of step 0
    k: int  # the last step that was taken


class Grid(NamedTuple):
    """The steps of a run's rows."""

    k: NDArray[np.int64]
    origin: float  # the time of step 0


def place(clock: Clock | None, t: Floats, dt: float | None) -> tuple[Clock, NDArray[np.int64]]:
    """The clock before these stamps, and their steps. Raises InputError unless those rise."""
    if dt is None:
        raise InputError("t needs the model's dt")
    clock = clock or Clock(origin=float(t[0]), k=-1)
    steps = np.rint((t - clock.origin) / dt)
    if not np.abs(steps).max() < _MOST_STEPS:
        raise InputError("t is more than 2^62 steps from the first stamp")

    apart = np.diff(steps, prepend=clock.k)
    if apart.min() > 0:
        return clock, steps.astype(np.int64)
    first = int((apart <= 0).argmax())
    if apart[first] < 0:
        raise InputError(
            f"t = {t[first]:.15g} goes back in time; only a node and replay can rewind"
        )
    raise InputError(
        f"t = {t[first]:.15g} falls on the same step of {dt:g} s as the one before; give both in "
        "one y, or make dt finer"
    )
