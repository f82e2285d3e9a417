"""Simulation: the plant, and checks of a table and the estimator against it."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .simulation import simulate
    from .verification import verify

__all__ = ["simulate", "verify"]

# Imported on first use, so that a publishing plant starts without scipy.
_HOMES = {"simulate": ".simulation", "verify": ".verification"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HOMES[name], __name__), name)
