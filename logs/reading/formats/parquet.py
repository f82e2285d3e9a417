"""Parquet files, a group of rows at a time. Only the columns that are used are looked into.

A field of a struct is the column struct.field, and an item of a list is list/0.
"""

from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ....gains_store.errors import extra, reading
from ... import arrow
from ...blocks import Whole
from ..source import BLOCK_ROWS, Cells, Column, Source, check_width
from . import Opened
from .arrays import check_size, column_of
from .fields import named_places

_BUFFER_BYTES = 2**20
_UNNAMED_INDEX = "__index_level_0__"  # pandas gives this name to an index that has none.


class _Stored(NamedTuple):
    """A column that the file holds, perhaps within structs and a list."""

    path: tuple[str, ...]
    kind: Any  # Arrow's type
    item: int | None = None  # its place in the list

    @property
    def stored_name(self) -> str:
        return ".".join(self.path)

    @property
    def name(self) -> str:
        if self.item is not None:
            return f"{self.stored_name}/{self.item}"
        # An index of times that has no name is the time, as it is in a DataFrame.
        is_time = self.path == (_UNNAMED_INDEX,) and pa.types.is_temporal(self.kind)
        return "time" if is_time else self.stored_name

    def cells(self, batch: Any, _: Whole) -> Column:
        array = batch.column(self.path[0])
        for name in self.path[1:]:
            array = pc.struct_field(array, [name])
        return _column(array if self.item is None else _items(array, self.item))


class _Counted(NamedTuple):
    """An index of even steps, of which pandas stores only the start and the step."""

    name: str
    start: int
    step: int

    def cells(self, _: Any, rows: Whole) -> Column:
        return self.start + self.step * rows


class _Constant(NamedTuple):
    """A column by which a data set is partitioned. Its value stands in a folder's name."""

    name: str
    value: str

    def cells(self, _: Any, rows: Whole) -> Column:
        return arrow.spelt_out([self.value], np.zeros_like(rows))


def sources(opened: Opened) -> list[Source]:
    with extra("parquet", "a Parquet file"):
        from pyarrow.parquet import ParquetFile
    with reading("a Parquet file"):
        file = ParquetFile(opened.file, buffer_size=_BUFFER_BYTES, pre_buffer=False)
        check_width(file.metadata.num_columns)
        schema = file.schema_arrow
        items = sorted({0, *(named_places(opened) or ())})
        stored = [column for field in schema for column in _stored(field, (), items)]
        constants = [_Constant(*each) for each in opened.partition.items()]
        columns: list[_Stored | _Counted | _Constant] = [*stored, *_counted(schema), *constants]

    def blocks(used: list[int], _: list[int]) -> Iterator[Cells]:
        names = {stored[i].stored_name for i in used if i < len(stored)}
        count = 0
        with reading("a Parquet file"):
            check_size(_largest_group(file, names))
            for batch in file.iter_batches(BLOCK_ROWS, columns=sorted(names)):
                rows = np.arange(count, count + len(batch))
                yield Cells(rows + 1, [columns[i].cells(batch, rows) for i in used])
                count += len(batch)

    zoned = {i: "UTC" for i, column in enumerate(stored) if getattr(column.kind, "tz", None)}
    return [Source([column.name for column in columns], blocks, units=zoned)]


def _stored(field: Any, around: tuple[str, ...], items: list[int]) -> Iterator[_Stored]:
    """A list's length is not in the schema, so it has the `items` that the user names."""
    path = (*around, field.name)
    kind = field.type
    if pa.types.is_struct(kind):
        for member in kind:
            yield from _stored(member, path, items)
    elif isinstance(kind, pa.ListType | pa.LargeListType | pa.FixedSizeListType):
        yield from (_Stored(path, kind.value_type, item) for item in items)
    else:
        yield _Stored(path, kind)


def _counted(schema: Any) -> Iterator[_Counted]:
    for index in (schema.pandas_metadata or {}).get("index_columns", ()):
        if isinstance(index, dict) and index.get("name") not in (None, *schema.names):
            yield _Counted(str(index["name"]), int(index["start"]), int(index["step"]))


def _largest_group(file: Any, names: Collection[str]) -> int:
    """The unpacked bytes of these columns, in the group of rows that has the most."""
    starts = tuple(f"{name}." for name in names)
    schema = file.schema
    leaves = [i for i in range(len(schema)) if f"{schema.column(i).path}.".startswith(starts)]
    groups = map(file.metadata.row_group, range(file.num_row_groups))
    sizes = (sum(group.column(i).total_uncompressed_size for i in leaves) for group in groups)
    return max(sizes, default=0)


def _items(lists: Any, item: int) -> Any:
    """With a null for each list that is too short."""
    lengths = arrow.to_numpy(pc.list_value_length(lists).fill_null(0), np.int64)
    starts = np.cumsum(lengths) - lengths
    return lists.flatten().take(pa.array(starts + item, mask=lengths <= item))


def _column(array: Any) -> Column:
    kind = array.type
    is_text = pa.types.is_dictionary(kind) or kind in ("string", "large_string")
    # numpy would make floats of integers with gaps, and stamps would lose their last digits.
    is_whole_with_gaps = pa.types.is_integer(kind) and array.null_count > 0
    if is_text or is_whole_with_gaps or pa.types.is_time(kind):
        return array.cast("string").fill_null("")
    if pa.types.is_date(kind):
        array = array.cast("timestamp[ms]")
    return column_of(array.to_numpy(zero_copy_only=False))
