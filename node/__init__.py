"""The estimator, and the node that serves it over ZeroMQ."""

from typing import TYPE_CHECKING

from ..gains_store.lazy import on_first_use
from .estimator import Estimator
from .estimator.estimate import Estimate
from .estimator.estimates import Estimates
from .estimator.forecast import Forecast

if TYPE_CHECKING:
    from .client import Client
    from .fusion import Fusion
    from .transport.security import Security

__all__ = ["Client", "Estimate", "Estimates", "Estimator", "Forecast", "Fusion", "Security"]

# Imported on first use, so that the estimator alone needs neither ZeroMQ nor the stream.
_LATER = {"Client": ".client", "Fusion": ".fusion", "Security": ".transport.security"}

__getattr__ = on_first_use(__name__, _LATER)
