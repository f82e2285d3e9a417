"""One step of the filter, in C and in numpy, and its export."""

from .interface import Estimator

__all__ = ["Estimator"]
