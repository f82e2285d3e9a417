"""The gain table and its file."""

from .record import (
    END,
    MAX_TABLE_BYTES,
    REJOIN,
    Table,
    array_layout,
    bytes_per_gain,
    empty_arrays,
    runnable,
    without_gains,
)

__all__ = [
    "END",
    "MAX_TABLE_BYTES",
    "REJOIN",
    "Table",
    "array_layout",
    "bytes_per_gain",
    "empty_arrays",
    "runnable",
    "without_gains",
]
