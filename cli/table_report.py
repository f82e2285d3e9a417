"""What `compile` and `inspect` say about a table."""

from ..gains_store.table import Table
from ..gains_store.table_file import file_size
from .terminal import print_json


def print_table_report(table: Table, as_json: bool) -> None:
    print_json(
        {
            "gains": table.gains,
            "bytes": file_size(table),
            "mse": table.mse.tolist(),
            "steady_mse": table.steady_mse,
            **table.options,
        }
    )
