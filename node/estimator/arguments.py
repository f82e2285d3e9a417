"""From the arrays and modes that Python users have to those that a stepper takes.

pandas and numpy.ma are never imported here: whoever holds one of their objects has done that.
"""

import sys
from collections.abc import Hashable, Mapping, Sequence, Sized
from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np

from ...gains_store.errors import InputError, shown, unknown
from ...gains_store.model import Model
from ...gains_store.riccati import Bools, Floats, Indices
from .precision import HUGE


def outputs(key: str, value: Any, names: Sequence[str], steps: int | None = None) -> Floats:
    """One real number for each name, or a row of them for each step. What is missing reads as NaN.

    A last axis of length 1 may be left out. Nothing is broadcast.
    """
    shape = (len(names),) if steps is None else (steps, len(names))
    try:
        array = _floats(_by_name(key, value, names, shape))
    except (TypeError, ValueError, OverflowError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(f"{key} must be an array of real numbers, found {shown(value)}") from None
    if shape not in (array.shape, (*array.shape, 1)) and (array.size or shape[0]):
        raise InputError(f"{key} must have shape {shape}, found {array.shape}")
    array = np.ascontiguousarray(array.reshape(shape), np.float64)
    return array if array.flags.aligned else array.copy()


def inputs(key: str, value: Any, names: Sequence[str], steps: int | None = None) -> Floats:
    """Like `outputs`, but none may be missing."""
    array = outputs(key, value, names, steps)
    if array.size and not -HUGE <= array.min() <= array.max() <= HUGE:
        raise InputError(f"{key} must hold finite numbers, at most {HUGE:g} in magnitude")
    return array


def deviations(value: Any, names: Sequence[str], steps: int | None = None) -> Floats:
    """Like `outputs`, but none may be negative."""
    array = outputs("sd", value, names, steps)
    if (array < 0).any():
        raise InputError(f"sd must not be negative, found {np.nanmin(array):g}")
    return array


def listed(key: str, value: Any, names: Sequence[str]) -> list[float] | None:
    """One step's values for a message. Its reader checks their number."""
    if value is None:
        return None
    with suppress(TypeError):
        value = _floats(_by_name(key, value, names, (len(names),)))
    values: list[float] = np.array(value, np.float64, ndmin=1).tolist()
    return values


def _labels(value: Any) -> list[str]:
    """The names of a DataFrame's columns, or of a Series' items. Anything else has none."""
    return list(map(str, value.keys())) if _is_pandas(value) else []


def log_parts(model: Model, modes: Any, ys: Any, us: Any) -> tuple[Any, Any]:
    """The modes and inputs of a run. Those that are not given may be columns beside the outputs."""
    names = _labels(ys) if getattr(ys, "ndim", 0) == 2 else []
    if modes is None and "mode" in names:
        modes = ys["mode"]
    elif modes is None:
        column = next(iter(ys.values()), ()) if isinstance(ys, Mapping) else ys
        has_rows = isinstance(column, Sized) and getattr(column, "shape", None) != ()
        modes = [None] * (len(column) if has_rows else 0)
    if us is None and set(model.inputs) & set(names) and set(model.outputs) <= set(names):
        us = ys
    if isinstance(modes, str) or not hasattr(modes, "__iter__") or getattr(modes, "ndim", 1) != 1:
        raise InputError(f"modes must be a sequence of mode names, found {shown(modes)}")
    if _is_pandas(modes):
        return modes.to_numpy(), us
    return modes if type(modes) in (list, tuple, np.ndarray) else list(modes), us


def _is_missing(value: Any) -> bool:
    pandas, ma = sys.modules.get("pandas"), sys.modules.get("numpy.ma")
    marked = value is getattr(pandas, "NA", None) or value is getattr(ma, "masked", None)
    return marked or value is None


def is_no_mode(mode: Any) -> bool:
    return _is_missing(mode) or (isinstance(mode, float | np.floating) and bool(np.isnan(mode)))


def mode_indices(model: Model, modes: Any) -> Indices:
    """With -1 for the modes that are not given."""
    if type(modes) is list and all(mode is None for mode in modes):
        return np.full(len(modes), -1, np.int32)
    known: dict[tuple[type, Any], int] = {}

    def index(mode: Any) -> int:
        if isinstance(mode, Hashable) and (type(mode), mode) in known:
            return known[type(mode), mode]
        if is_no_mode(mode):
            return -1
        j = model.mode_index(mode)
        if isinstance(mode, Hashable):
            known[type(mode), mode] = j
        return j

    return np.fromiter(map(index, modes), dtype=np.int32)


def imply_modes(model: Model, js: Indices, ys: Floats, last: int) -> Bools:
    """Fill in the modes that are not given. Returns the steps at which one had to be held.

    The outputs may imply one mode. If they fit several or none, the last mode is held, or else the
    likeliest of those that fit.
    """
    held, fitting = np.zeros(len(js), np.bool_), {}
    open_steps = np.flatnonzero(js < 0)
    if len(model.modes) == 1:
        js[:] = 0
        return held
    for k, present in zip(open_steps.tolist(), np.abs(ys[open_steps]) <= HUGE, strict=True):
        if (key := present.tobytes()) not in fitting:
            fitting[key] = list(map(model.mode_index, model.modes_implied(present)))
        choices, before = fitting[key] or list(range(len(model.modes))), js[k - 1] if k else last
        if before in choices or len(choices) == 1:
            js[k] = before if before in choices else choices[0]
        else:
            chances = model.transition[before] if before >= 0 else model.initial_mode
            js[k] = choices[chances[choices].argmax()]
        held[k] = len(choices) > 1
    return held


def _is_pandas(value: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.DataFrame | pandas.Series)


def _by_name(key: str, value: Any, names: Sequence[str], shape: tuple[int, ...]) -> Any:
    """Put named values in the model's order. Labels that name nothing leave the order as it is."""
    if isinstance(value, Mapping):
        for name in value:
            if name not in names:
                raise unknown(f"name in {key}", name, names)
        columns = [_floats(value.get(name, np.full(shape[:-1], np.nan))) for name in names]
        return np.stack(columns, axis=-1)
    if getattr(value, "ndim", None) != len(shape) or not (found := _labels(value)):
        return value
    if all(found.count(name) == 1 for name in names):
        return value.take([found.index(name) for name in names], axis=len(shape) - 1)
    misplaced = any(
        label in names and label != name for label, name in zip(found, names, strict=False)
    )
    if misplaced or len(found) != len(names):
        name = next(name for name in names if found.count(name) != 1)
        raise InputError(f"{key} must have one column named {name!r}, found {shown(found)}")
    return value


def _floats(value: Any) -> Floats:
    """Raises TypeError or ValueError unless every item is a real number or marked as missing."""
    ma = sys.modules.get("numpy.ma")
    if ma is not None and isinstance(value, ma.MaskedArray):
        return _floats(np.where(ma.getmaskarray(value), np.nan, value.data))
    if ma is not None and isinstance(value, list | tuple) and _holds(value, ma.MaskedArray):
        return np.array([_floats(item) for item in value])  # np.asarray would drop the masks
    array = np.asarray(value)
    if array.dtype == object:
        items = [np.nan if _is_missing(item) else item for item in array.flat]
        if all(isinstance(item, Real) for item in items):
            array = np.array(items, np.float64).reshape(array.shape)
    if array.dtype.kind not in "fiu":
        raise TypeError
    return array


def _holds(values: Sequence[Any], kind: type) -> bool:
    """Whether any item, or any item of a row, is of this kind."""
    kinds = set(map(type, values))
    if kinds & {list, tuple}:
        kinds |= {type(item) for row in values if type(row) in (list, tuple) for item in row}
    return any(issubclass(found, kind) for found in kinds)
