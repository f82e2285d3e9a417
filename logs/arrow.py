"""Between numpy and Arrow. Arrow's own ways import pandas, which takes longer than most logs."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

Texts = Any  # an Arrow array of strings, without nulls. Bytes that are not UTF-8 may be among them.


class Coded(NamedTuple):
    """A column of few different texts."""

    codes: NDArray[np.int32]  # for each row, the index of its text
    texts: Sequence[str]


def texts(items: Sequence[str]) -> Texts:
    encoded = [item.encode("utf-8", "surrogateescape") for item in items]
    bounds = np.cumsum([0, *map(len, encoded)], dtype=np.int32)
    data = b"".join(encoded)
    return pa.StringArray.from_buffers(len(items), pa.py_buffer(bounds), pa.py_buffer(data))


def text(item: str) -> Any:
    """One string, as Arrow's functions take it beside a column."""
    return texts([item])[0]


def spelt_out(items: Sequence[str], codes: NDArray[Any]) -> Texts:
    """For each code, the item that has it as its index."""
    return texts(items).take(from_numpy(codes))


def listed(column: Texts) -> list[str]:
    return [item.decode("utf-8", "surrogateescape") for item in column.view("binary").to_pylist()]


def from_numpy(values: NDArray[Any]) -> Any:
    # Arrow keeps eight booleans in a byte.
    data = np.packbits(values, bitorder="little") if values.dtype == bool else values
    no_nulls = None
    buffers = [no_nulls, pa.py_buffer(np.ascontiguousarray(data))]
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), buffers)


def to_numpy(column: Any, dtype: Any) -> NDArray[Any]:
    """Converts text too, and raises ValueError if it cannot. There must be no nulls."""
    if dtype is bool:
        return to_numpy(column, np.uint8).view(np.bool_)
    column = pc.cast(column, pa.from_numpy_dtype(dtype))
    _, data = column.buffers()
    # A slice shares the buffer of the whole array, and an empty array may have none.
    values = np.frombuffer(data or b"", dtype, count=column.offset + len(column))
    return values[column.offset :]


def lengths(column: Texts) -> NDArray[np.int32]:
    """In bytes."""
    return to_numpy(pc.binary_length(column), np.int32)


def matching(column: Texts, pattern: str) -> NDArray[np.bool_]:
    return to_numpy(pc.match_substring_regex(column.view("binary"), pattern), bool)


def begin_with_digit(column: Texts) -> NDArray[np.bool_]:
    """Many times faster than a pattern."""
    _, bounds, data = column.buffers()
    starts = np.frombuffer(bounds, np.int32)[column.offset :][: len(column)]
    first_bytes = np.frombuffer(data or b"\0", np.uint8).take(starts, mode="clip")
    is_digit = (first_bytes >= ord("0")) & (first_bytes <= ord("9"))
    return np.asarray(is_digit & (lengths(column) > 0))


def only(column: Any, rows: NDArray[np.bool_]) -> Any:
    """The marked rows of an array of either library."""
    if rows.all():
        return column
    return column[rows] if isinstance(column, np.ndarray) else column.filter(from_numpy(rows))


def distinct(column: Texts) -> Coded:
    """With each text once, in the order in which they first come."""
    coded = pc.dictionary_encode(column)
    return Coded(to_numpy(coded.indices, np.int32), listed(coded.dictionary))
