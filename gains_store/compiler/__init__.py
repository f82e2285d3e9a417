"""From a model and options to a table."""

from .options import compile_table

__all__ = ["compile_table"]
