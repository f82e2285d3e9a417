"""Between numpy and Arrow. Arrow's own ways import pandas, which takes longer than most logs."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

Texts = Any  # an Arrow array of strings, without nulls. Bytes that are not UTF-8 may be among them.


def texts(items: Sequence[str]) -> Texts:
    encoded = [item.encode("utf-8", "surrogateescape") for item in items]
    ends = np.cumsum([0, *map(len, encoded)], dtype=np.int32)
    return pa.StringArray.from_buffers(len(items), *map(pa.py_buffer, (ends, b"".join(encoded))))


def text(item: str) -> Any:
    return texts([item])[0]


def listed(column: Texts) -> list[str]:
    return [item.decode("utf-8", "surrogateescape") for item in column.view("binary").to_pylist()]


def from_numpy(values: NDArray[Any]) -> Any:
    data = np.packbits(values, bitorder="little") if values.dtype == bool else values
    buffers = [None, pa.py_buffer(np.ascontiguousarray(data))]
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), buffers)


def to_numpy(column: Any, dtype: Any) -> NDArray[Any]:
    """Converts text too, and raises ValueError if it cannot. There must be no nulls."""
    if dtype is bool:
        return to_numpy(column, np.uint8).view(np.bool_)
    column = pc.cast(column, pa.from_numpy_dtype(dtype))
    return np.frombuffer(column.buffers()[1] or b"", dtype, column.offset + len(column))[
        column.offset :
    ]


def lengths(column: Texts) -> NDArray[np.int32]:
    return to_numpy(pc.binary_length(column), np.int32)


def matching(column: Texts, pattern: str) -> NDArray[np.bool_]:
    return to_numpy(pc.match_substring_regex(column.view("binary"), pattern), bool)


def only(column: Any, rows: NDArray[np.bool_]) -> Any:
    """For an array of either library."""
    if rows.all():
        return column
    return column[rows] if isinstance(column, np.ndarray) else column.filter(from_numpy(rows))


def distinct(column: Texts) -> tuple[list[str], NDArray[np.int32]]:
    """Each text once, in the order in which they come, and which of them each row has."""
    coded = pc.dictionary_encode(column)
    return listed(coded.dictionary), to_numpy(coded.indices, np.int32)
