"""Parquet files, a group of rows at a time. A field of a struct is the column struct.field."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from ....gains_store.errors import extra, reading
from ..source import BLOCK_ROWS, Cells, Column, Source
from . import Opened
from .arrays import check_size, column_of

_BUFFER_BYTES = 2**20
_UNNAMED_INDEX = "__index_level_0__"  # pandas gives this name to an index that has none.


def sources(opened: Opened) -> list[Source]:
    with extra("parquet", "a Parquet file"):
        from pyarrow.parquet import ParquetFile
    with reading("a Parquet file"):
        file = ParquetFile(opened.file, buffer_size=_BUFFER_BYTES, pre_buffer=False)
        sizes = [file.metadata.row_group(i).total_byte_size for i in range(file.num_row_groups)]
        names = _flat(pa.Table.from_batches([], file.schema_arrow)).column_names
    check_size(max(sizes, default=0))

    def blocks(used: list[int], _: list[int]) -> Iterator[Cells]:
        used_names = [names[i] for i in used]
        first_row = 1
        with reading("a Parquet file"):
            for batch in file.iter_batches(BLOCK_ROWS, columns=list(dict.fromkeys(used_names))):
                table = _flat(pa.Table.from_batches([batch]))
                columns = [_column(table[name].combine_chunks()) for name in used_names]
                yield Cells(np.arange(first_row, first_row + len(batch)), columns)
                first_row += len(batch)

    return [Source([_shown_name(file, name) for name in names], blocks)]


def _shown_name(file: Any, name: str) -> str:
    """An index of times that has no name is the time, as it is in a DataFrame."""
    schema = file.schema_arrow
    holds_times = name in schema.names and pa.types.is_temporal(schema.field(name).type)
    return name.replace(_UNNAMED_INDEX, "time") if holds_times else name


def _flat(table: Any) -> Any:
    while any(pa.types.is_struct(kind) for kind in table.schema.types):
        table = table.flatten()
    return table


def _column(array: Any) -> Column:
    kind = array.type
    is_text = pa.types.is_dictionary(kind) or kind in ("string", "large_string")
    # numpy would make floats of integers with gaps, and stamps would lose their last digits.
    is_whole_with_gaps = pa.types.is_integer(kind) and array.null_count > 0
    if is_text or is_whole_with_gaps:
        return array.cast("string").fill_null("")
    if pa.types.is_date(kind):
        array = array.cast("timestamp[ms]")
    return column_of(array.to_numpy(zero_copy_only=False))
