"""Logs that are arrays in memory already: a DataFrame, or the variables of a .mat or .npz file."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ....gains_store.errors import InputError, size_text
from ....gains_store.files import read_bytes
from ... import arrow
from ..source import BLOCK_ROWS, Cells, Column, Source, check_width
from . import Opened

MAX_UNPACKED_BYTES = 2**30
_MAX_MATRIX_COLUMNS = 1000  # A matrix that is larger both ways is not a set of columns.

# numpy's letters for kinds of data.
_NUMBER_KINDS = "biuf"
_DURATION_KIND = "m"
_DATE_KIND = "M"


class _Vector(NamedTuple):
    """A variable, or a part of one, that can be a column."""

    label: str  # the path of the struct that holds it
    name: str
    values: Any


def sources(opened: Opened) -> list[Source]:
    from ....gains_store.model.matlab import mat_variables  # It needs scipy.

    data = read_bytes(opened.path, MAX_UNPACKED_BYTES)
    variables, unread = mat_variables(data, MAX_UNPACKED_BYTES)
    opened.problems.extend(f"{name!r} is a MATLAB object; save plain arrays" for name in unread)
    return of_variables(variables)


def check_size(size: float) -> None:
    if size > MAX_UNPACKED_BYTES:
        raise InputError(f"it unpacks to more than the limit of {size_text(MAX_UNPACKED_BYTES)}")


def column_of(values: Any) -> Column:
    """From a list or an array of anything. What is not all of one kind of number becomes text."""
    ready_kinds = _NUMBER_KINDS + _DURATION_KIND + _DATE_KIND
    if isinstance(values, np.ndarray) and values.dtype.kind in ready_kinds:
        return values
    types = set(map(type, values))
    if types <= {int} and all(abs(value) < 2**63 for value in values):
        return np.array(values, np.int64)
    if types <= {float, np.float64, np.float32, type(None)}:
        return np.array(values, np.float64)
    if types == {int, float} and all(abs(value) < 2**53 for value in values):
        return np.array(values, np.float64)
    return arrow.texts(["" if value is None else _valid_text(value) for value in values])


def _valid_text(value: object) -> str:
    text = value.decode("utf-8", "replace") if isinstance(value, bytes) else str(value)
    return text.encode("utf-8", "replace").decode()


def in_memory(columns: Mapping[str, Any], label: str = "") -> Source:
    """From arrays of one length, or from functions that give them when they are needed."""
    check_width(len(columns))

    def blocks(used: list[int], _: list[int]) -> Iterator[Cells]:
        given = list(columns.values())
        arrays = [given[i]() if callable(given[i]) else given[i] for i in used]
        for start in range(0, len(arrays[0]), BLOCK_ROWS):
            parts = [column_of(array[start : start + BLOCK_ROWS]) for array in arrays]
            row_numbers = np.arange(len(parts[0])) + (start + 1)
            yield Cells(row_numbers, parts)

    names = [f"{label}/{name}" if label else name for name in columns]
    return Source(names, blocks, label=label)


def of_frame(frame: Any) -> Source:
    """An index that has a name, or holds times, is a column too."""
    check_width(frame.shape[1])
    columns: dict[str, Any] = {
        str(name): partial(_column_values, frame, i) for i, name in enumerate(frame.columns)
    }
    if len(columns) < frame.shape[1]:
        raise InputError("two columns of the DataFrame have the same name")
    types = list(frame.dtypes)
    for level, name in enumerate(frame.index.names):
        index = frame.index.get_level_values(level)
        if name is None and index.dtype.kind in (_DURATION_KIND, _DATE_KIND):
            name = "time"
        if name is not None and str(name) not in columns:
            columns[str(name)] = partial(_series_values, index.to_series())
            types.append(index.dtype)
    source = in_memory(columns)
    source.units = {i: "UTC" for i, kind in enumerate(types) if hasattr(kind, "tz")}
    return source


def _column_values(frame: Any, column: int) -> Any:
    return _series_values(frame.iloc[:, column])


def _series_values(series: Any) -> Any:
    if series.dtype.kind == _DATE_KIND:
        return series.to_numpy("datetime64[ns]")
    is_numpy_type = isinstance(series.dtype, np.dtype)  # pandas' own types may hold NA.
    if is_numpy_type and series.dtype.kind in _NUMBER_KINDS + _DURATION_KIND:
        return series.to_numpy()
    return series.astype(object).where(series.notna(), None).tolist()


def of_variables(variables: Mapping[str, Any]) -> list[Source]:
    """Vectors of one length, in one struct, share a clock. A matrix has the columns name/i."""
    by_label_and_length: dict[tuple[str, int], dict[str, Any]] = {}
    for vector in _vectors(variables, label=""):
        columns = by_label_and_length.setdefault((vector.label, len(vector.values)), {})
        columns[vector.name] = vector.values
    if not by_label_and_length:
        raise InputError("the file holds no vector")
    return [in_memory(columns, label) for (label, _), columns in by_label_and_length.items()]


def _vectors(variables: Mapping[str, Any], label: str) -> Iterator[_Vector]:
    for name, value in variables.items():
        if isinstance(value, np.ndarray) and value.dtype.names:  # A record array is a struct.
            value = {field: value[field] for field in value.dtype.names}
        if isinstance(value, dict):
            value = _with_signals_beside_time(value)
            yield from _vectors(value, f"{label}/{name}".lstrip("/"))
        elif isinstance(value, list) and all(isinstance(item, str) for item in value):
            yield _Vector(label, name, value)
        elif isinstance(value, np.ndarray):
            yield from _array_vectors(label, name, value)


def _with_signals_beside_time(struct: dict[str, Any]) -> dict[str, Any]:
    """In Simulink's "Structure With Time", the values of the `signals` go by the `time` above."""
    signals = struct.get("signals")
    if "time" not in struct or not isinstance(signals, dict | list):
        return struct
    if isinstance(signals, dict):
        by_path = {"signals": signals}
    else:
        by_path = {f"signals/{i}": signal for i, signal in enumerate(signals)}
    if not all(isinstance(signal, dict) and "values" in signal for signal in by_path.values()):
        return struct
    others = {name: value for name, value in struct.items() if name != "signals"}
    return others | {f"{path}/values": signal["values"] for path, signal in by_path.items()}


def _array_vectors(label: str, name: str, array: np.ndarray) -> Iterator[_Vector]:
    if array.size <= 1 or np.iscomplexobj(array):
        return
    array = array.squeeze()
    if array.ndim == 1:
        yield _Vector(label, name, array)
    elif array.ndim == 2 and min(array.shape) <= _MAX_MATRIX_COLUMNS:
        height, width = array.shape
        columns = array if height < width else array.T  # The longer axis is time.
        for i, column in enumerate(columns):
            yield _Vector(label, f"{name}/{i}", column)
