"""From the arrays that Python users have to those that a runner takes.

pandas and numpy.ma are never imported here: whoever holds one of their objects has done that.
"""

import sys
from collections.abc import Mapping, Sequence, Sized
from contextlib import suppress
from math import isnan
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from ...gains_store.errors import InputError, shown, unknown
from ...gains_store.model import Model
from ...gains_store.riccati import Floats, Indices
from .precision import HUGE
from .rows import Rows


class StepValues(NamedTuple):
    """One step's values, checked, in the order in which a stepper takes them."""

    y: Floats
    u_prev: Floats | None
    u: Floats | None
    sd: Floats | None


def step_values(model: Model, y: Any, u_prev: Any, u: Any, sd: Any) -> StepValues:
    return StepValues(
        y=outputs("y", {} if y is None else y, model.outputs),
        u_prev=None if u_prev is None else _model_inputs("u_prev", u_prev, model),
        u=None if u is None else _model_inputs("u", u, model),
        sd=None if sd is None else deviations(sd, model.outputs),
    )


def run_modes(modes: Any, ys: Any) -> Any:
    """The modes of a run, as a list, a tuple or an array. They may be a column of `ys`."""
    if modes is None:
        modes = ys["mode"] if "mode" in _column_labels(ys) else [None] * _count_rows(ys)
    is_sequence = hasattr(modes, "__iter__") and getattr(modes, "ndim", 1) == 1
    if isinstance(modes, str) or not is_sequence:
        raise InputError(f"modes must be a sequence of mode names, found {shown(modes)}")
    if is_pandas(modes):
        return modes.to_numpy()
    return modes if type(modes) in (list, tuple, np.ndarray) else list(modes)


def run_rows(model: Model, modes: Indices, ys: Any, us: Any, sds: Any) -> Rows:
    """The values of a run, checked. Inputs that are not given may be columns beside the outputs."""
    steps = len(modes)
    if us is None and model.inputs:
        labels = set(_column_labels(ys))
        if labels.issuperset(model.outputs) and not labels.isdisjoint(model.inputs):
            us = ys
    return Rows(
        modes,
        ys=outputs("ys", ys, model.outputs, steps),
        us=None if us is None else _model_inputs("us", us, model, steps),
        sds=None if sds is None else deviations(sds, model.outputs, steps),
    )


def outputs(key: str, value: Any, names: Sequence[str], steps: int | None = None) -> Floats:
    """One real number for each name, or a row of them for each step. What is missing reads as NaN.

    A last axis of length 1 may be left out. Nothing is broadcast.
    """
    shape = (len(names),) if steps is None else (steps, len(names))
    try:
        array = _floats(_by_name(key, value, names, shape))
    except InputError:
        raise
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{key} must be an array of real numbers, found {shown(value)}") from None

    both_empty = not array.size and not shape[0]
    if shape not in (array.shape, (*array.shape, 1)) and not both_empty:
        raise InputError(f"{key} must have shape {shape}, found {array.shape}")
    array = np.ascontiguousarray(array.reshape(shape), np.float64)
    return array if array.flags.aligned else array.copy()


def inputs(key: str, value: Any, names: Sequence[str], steps: int | None = None) -> Floats:
    """Like `outputs`, but none may be missing."""
    array = outputs(key, value, names, steps)
    if array.size and not -HUGE <= array.min() <= array.max() <= HUGE:
        raise InputError(f"{key} must hold finite numbers, at most {HUGE:g} in magnitude")
    return array


def _model_inputs(key: str, value: Any, model: Model, steps: int | None = None) -> Floats:
    """Where sensors give inputs, any may be missing, and then reads as NaN."""
    if not model.input_sensors:
        return inputs(key, value, model.inputs, steps)
    array = outputs(key, value, model.inputs, steps)
    return np.where(np.abs(array) <= HUGE, array, np.nan)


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


def with_nones(values: Floats) -> list[float | None]:
    return [None if isnan(value) else value for value in values.tolist()]


def is_no_mode(mode: Any) -> bool:
    is_nan = isinstance(mode, float | np.floating) and bool(np.isnan(mode))
    return is_nan or _is_missing(mode)


def is_frame(value: Any) -> bool:
    return is_pandas(value) and value.ndim == 2


def _is_missing(value: Any) -> bool:
    pandas_missing = getattr(sys.modules.get("pandas"), "NA", None)
    masked = getattr(sys.modules.get("numpy.ma"), "masked", None)
    return value is None or value is pandas_missing or value is masked


def is_pandas(value: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.DataFrame | pandas.Series)


def _labels(value: Any) -> list[str]:
    """The names of a DataFrame's columns, or of a Series' items. Anything else has none."""
    return list(map(str, value.keys())) if is_pandas(value) else []


def _column_labels(value: Any) -> list[str]:
    return _labels(value) if is_frame(value) else []


def _count_rows(ys: Any) -> int:
    """0 for what has no rows, which `outputs` then refuses."""
    column = next(iter(ys.values()), ()) if isinstance(ys, Mapping) else ys
    is_scalar_array = getattr(column, "shape", None) == ()
    return len(column) if isinstance(column, Sized) and not is_scalar_array else 0


def _by_name(key: str, value: Any, names: Sequence[str], shape: tuple[int, ...]) -> Any:
    """Put named values in the model's order."""
    if isinstance(value, Mapping):
        return _from_mapping(key, value, names, shape)
    if getattr(value, "ndim", None) == len(shape) and _labels(value):
        return _from_labels(key, value, names)
    return value


def _from_mapping(
    key: str, value: Mapping[Any, Any], names: Sequence[str], shape: tuple[int, ...]
) -> Floats:
    for name in value:
        if name not in names:
            raise unknown(f"name in {key}", name, names)
    missing = np.full(shape[:-1], np.nan)
    return np.stack([_floats(value.get(name, missing)) for name in names], axis=-1)


def _from_labels(key: str, value: Any, names: Sequence[str]) -> Any:
    """Labels that name nothing leave the order as it is."""
    labels = _labels(value)
    unmatched = [name for name in names if labels.count(name) != 1]
    if not unmatched:
        return value.take([labels.index(name) for name in names], axis=value.ndim - 1)
    pairs = zip(labels, names, strict=False)
    misplaced = any(label in names and label != name for label, name in pairs)
    if misplaced or len(labels) != len(names):
        raise InputError(
            f"{key} must have one column named {unmatched[0]!r}, found {shown(labels)}"
        )
    return value


def _floats(value: Any) -> Floats:
    """Raises TypeError or ValueError unless every item is a real number or marked as missing."""
    array = np.asarray(_unmasked(value))
    if array.dtype == object:
        items = [np.nan if _is_missing(item) else item for item in array.flat]
        if all(isinstance(item, Real) for item in items):
            array = np.array(items, np.float64).reshape(array.shape)
    if array.dtype.kind not in "fiu":
        raise TypeError
    return array


def _unmasked(value: Any) -> Any:
    """With NaN for what is masked, since np.asarray would drop the masks."""
    ma = sys.modules.get("numpy.ma")
    if ma is None:
        return value
    if isinstance(value, ma.MaskedArray):
        return np.where(ma.getmaskarray(value), np.nan, value.data)
    if isinstance(value, list | tuple) and _holds(value, ma.MaskedArray):
        return [_floats(item) for item in value]
    return value


def _holds(values: Sequence[Any], kind: type) -> bool:
    """Whether any item, or any item of a row, is of this kind."""
    kinds = set(map(type, values))
    if kinds & {list, tuple}:
        kinds |= {type(item) for row in values if type(row) in (list, tuple) for item in row}
    return any(issubclass(other, kind) for other in kinds)
