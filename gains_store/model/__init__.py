"""The model, its keys and its files."""

from .record import Model, thresholds

__all__ = ["Model", "thresholds"]
