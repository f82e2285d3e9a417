"""Estimating a model's noise levels, transitions, and its sensors' rates and losses from a log."""

from .result import Fit, fit

__all__ = ["Fit", "fit"]
