"""Checks on the arrays and mode names that a caller gives the estimator."""

from numbers import Real
from typing import Any

import numpy as np

from ...gains_store.errors import InputError, shown
from ...gains_store.model import Model
from ...gains_store.riccati import Floats, Indices
from .walker import HUGE


def outputs(key: str, value: Any, shape: tuple[int, ...]) -> Floats:
    """Real numbers of exactly this shape, where None reads as NaN.

    A last axis of length 1 may be left out. Nothing is broadcast.
    """
    try:
        array = np.asarray(value)
        if array.dtype == object and all(v is None or isinstance(v, Real) for v in array.flat):
            array = array.astype(np.float64)
    except (ValueError, OverflowError):
        array = np.array(None)
    if array.dtype.kind not in "fiu":
        raise InputError(f"{key} must be an array of real numbers, found {shown(value)}")
    if shape not in (array.shape, (*array.shape, 1)) and (array.size or shape[0]):
        raise InputError(f"{key} must have shape {shape}, found {array.shape}")
    array = np.ascontiguousarray(array.reshape(shape), np.float64)
    return array if array.flags.aligned else array.copy()


def inputs(key: str, value: Any, shape: tuple[int, ...]) -> Floats:
    """Like `outputs`, but none may be missing, and the result is a copy."""
    array = outputs(key, value, shape)
    if array.size and not -HUGE <= array.min() <= array.max() <= HUGE:
        raise InputError(f"{key} must hold finite numbers, at most {HUGE:g} in magnitude")
    return array.copy()


def mode_indices(model: Model, modes: Any) -> Indices:
    if isinstance(modes, str) or not hasattr(modes, "__iter__"):
        raise InputError(f"modes must be a sequence of mode names, found {shown(modes)}")
    return np.fromiter(map(model.mode_index, modes), dtype=np.int32)
