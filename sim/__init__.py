"""Simulation: the plant, checks of a table and the estimator against it, and the closed loop."""

from typing import TYPE_CHECKING

from ..gains_store.lazy import on_first_use

if TYPE_CHECKING:
    from .checks.verification import verify
    from .control.closing import loop
    from .plant.simulation import simulate

__all__ = ["loop", "simulate", "verify"]

# Imported on first use, so that a publishing plant starts without scipy.
_HOMES = {
    "loop": ".control.closing",
    "simulate": ".plant.simulation",
    "verify": ".checks.verification",
}

__getattr__ = on_first_use(__name__, _HOMES)
