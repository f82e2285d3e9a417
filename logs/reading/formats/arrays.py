"""Logs that are arrays in memory already: a DataFrame, or the variables of a .mat or .npz file."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ....gains_store.errors import InputError, size_text
from ....gains_store.files import read_bytes
from ... import arrow
from ..source import BLOCK_ROWS, MAX_COLUMNS, Cells, Column, Source
from . import Opened

MAX_UNPACKED_BYTES = 2**30


def sources(opened: Opened) -> list[Source]:
    from ....gains_store.model.matlab import mat_variables  # it needs scipy

    variables, unread = mat_variables(
        read_bytes(opened.path, MAX_UNPACKED_BYTES), MAX_UNPACKED_BYTES
    )
    opened.problems.extend(f"{name!r} is a MATLAB object; save plain arrays" for name in unread)
    return of_variables(variables)


def check_size(size: float) -> None:
    if size > MAX_UNPACKED_BYTES:
        raise InputError(f"it unpacks to more than the limit of {size_text(MAX_UNPACKED_BYTES)}")


def column_of(values: Any) -> Column:
    """From a list or an array of anything."""
    if isinstance(values, np.ndarray) and values.dtype.kind in "biufmM":
        return values
    kinds = set(map(type, values))
    if kinds <= {int} and all(abs(value) < 2**63 for value in values):
        return np.array(values, np.int64)
    if kinds <= {float, np.float64, np.float32, type(None)}:
        return np.array(values, np.float64)
    return arrow.texts(["" if v is None else _text(v) for v in values])


def _text(value: object) -> str:
    text = value.decode("utf-8", "replace") if isinstance(value, bytes) else str(value)
    return text.encode("utf-8", "replace").decode()


def in_memory(columns: Mapping[str, Any], label: str = "", **keys: Any) -> Source:
    """From arrays of one length, or from functions that give them when they are needed."""
    if len(columns) > MAX_COLUMNS:
        raise InputError(f"the log has more columns than the limit of {MAX_COLUMNS:,}")

    def blocks(used: list[int], _: list[int]) -> Iterator[Cells]:
        given = list(columns.values())
        arrays = [given[i]() if callable(given[i]) else given[i] for i in used]
        for start in range(0, len(arrays[0]), BLOCK_ROWS):
            parts = [column_of(array[start : start + BLOCK_ROWS]) for array in arrays]
            yield Cells(np.arange(start + 1, start + 1 + len(parts[0])), parts)

    return Source(
        [f"{label}/{name}" if label else name for name in columns], blocks, label=label, **keys
    )


def of_frame(frame: Any) -> Source:
    """An index that has a name, or holds times, is a column too."""
    series = {str(name): frame.iloc[:, i] for i, name in enumerate(frame.columns)}
    if len(series) < frame.shape[1]:
        raise InputError("two columns of the DataFrame have the same name")
    for level, name in enumerate(frame.index.names):
        index = frame.index.get_level_values(level)
        if name is not None or index.dtype.kind in "mM":
            series.setdefault("time" if name is None else str(name), index.to_series())

    def values(column: Any) -> Any:
        if column.dtype.kind == "M":
            return column.to_numpy("datetime64[ns]")
        if column.dtype.kind in "biufm" and isinstance(column.dtype, np.dtype):
            return column.to_numpy()
        return column.astype(object).where(column.notna(), None).tolist()

    return in_memory({name: lambda c=column: values(c) for name, column in series.items()})


def of_variables(variables: Mapping[str, Any]) -> list[Source]:
    """Vectors of one length, in one struct, share a clock. A matrix has the columns name/i."""
    groups: dict[tuple[str, int], dict[str, Any]] = {}
    for label, name, values in _vectors(variables, ""):
        groups.setdefault((label, len(values)), {})[name] = values
    if not groups:
        raise InputError("the file holds no vector")
    return [in_memory(columns, label) for (label, _), columns in groups.items()]


def _vectors(variables: Mapping[str, Any], label: str) -> Iterator[tuple[str, str, Any]]:
    for name, value in variables.items():
        if isinstance(value, np.ndarray) and value.dtype.names:
            value = {field: value[field] for field in value.dtype.names}
        if isinstance(value, dict):
            yield from _vectors(value, f"{label}/{name}".lstrip("/"))
        elif isinstance(value, list) and all(isinstance(item, str) for item in value):
            yield label, name, value
        elif isinstance(value, np.ndarray) and value.size > 1 and value.dtype.kind != "c":
            if (value := value.squeeze()).ndim == 1:
                yield label, name, value
            elif value.ndim == 2 and min(value.shape) <= 1000:  # the longer axis is time
                columns = value if value.shape[0] < value.shape[1] else value.T
                yield from ((label, f"{name}/{i}", column) for i, column in enumerate(columns))
