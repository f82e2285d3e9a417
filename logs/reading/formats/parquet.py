"""Parquet files, a group of rows at a time. A field of a struct is the column struct.field."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from ....gains_store.errors import extra, reading
from ..source import BLOCK_ROWS, Cells, Column, Source
from . import Opened
from .arrays import check_size, column_of


def sources(opened: Opened) -> list[Source]:
    with extra("parquet", "a Parquet file"):
        from pyarrow.parquet import ParquetFile
    with reading("a Parquet file"):
        file = ParquetFile(opened.file, buffer_size=2**20, pre_buffer=False)
        sizes = [file.metadata.row_group(i).total_byte_size for i in range(file.num_row_groups)]
        names = _flat(pa.Table.from_batches([], file.schema_arrow)).column_names
    check_size(max(sizes, default=0))

    def blocks(used: list[int], _: list[int]) -> Iterator[Cells]:
        start, wanted = 1, [names[i] for i in used]
        with reading("a Parquet file"):
            for batch in file.iter_batches(BLOCK_ROWS, columns=list(dict.fromkeys(wanted))):
                table = _flat(pa.Table.from_batches([batch]))
                columns = [_column(table[name].combine_chunks()) for name in wanted]
                yield Cells(np.arange(start, start := start + len(batch)), columns)

    # pandas gives this name to an index that has none.
    return [
        Source(
            [
                name.replace("__index_level_0__", "time") if _is_time(file, name) else name
                for name in names
            ],
            blocks,
        )
    ]


def _is_time(file: Any, name: str) -> bool:
    schema = file.schema_arrow
    return name in schema.names and bool(pa.types.is_temporal(schema.field(name).type))


def _flat(table: Any) -> Any:
    while any(pa.types.is_struct(kind) for kind in table.schema.types):
        table = table.flatten()
    return table


def _column(array: Any) -> Column:
    kind = array.type
    if pa.types.is_integer(kind) and array.null_count:  # as text, so that stamps keep their digits
        return array.cast("string").fill_null("")
    if pa.types.is_dictionary(kind) or kind in ("string", "large_string"):
        return array.cast("string").fill_null("")
    if pa.types.is_date(kind):
        array = array.cast("timestamp[ms]")
    return column_of(array.to_numpy(zero_copy_only=False))
