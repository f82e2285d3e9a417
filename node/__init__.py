"""The estimator, and the node that serves it over ZeroMQ."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .estimator import Estimator
from .estimator.estimate import Estimate, Estimates
from .estimator.forecast import Forecast

if TYPE_CHECKING:
    from .client import Client
    from .transport.security import Security

__all__ = ["Client", "Estimate", "Estimates", "Estimator", "Forecast", "Security"]

# Imported on first use, so that the estimator alone needs no ZeroMQ.
_NETWORKED = {"Client": ".client", "Security": ".transport.security"}


def __getattr__(name: str) -> Any:
    if name not in _NETWORKED:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_NETWORKED[name], __name__), name)
