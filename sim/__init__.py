"""Simulation: the plant, and checks of a table and the estimator against it."""

from typing import TYPE_CHECKING

from ..gains_store.lazy import on_first_use

if TYPE_CHECKING:
    from .checks.verification import verify
    from .plant.simulation import simulate

__all__ = ["simulate", "verify"]

# Imported on first use, so that a publishing plant starts without scipy.
_HOMES = {"simulate": ".plant.simulation", "verify": ".checks.verification"}

__getattr__ = on_first_use(__name__, _HOMES)
