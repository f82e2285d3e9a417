"""The model, its keys and its files."""

from .record import SHIFTS, Model, Sensor, thresholds, wrap

__all__ = ["SHIFTS", "Model", "Sensor", "thresholds", "wrap"]
