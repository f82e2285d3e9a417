"""The model, its keys and its files."""

from .record import SHIFTS, Model, thresholds, wrap

__all__ = ["SHIFTS", "Model", "thresholds", "wrap"]
