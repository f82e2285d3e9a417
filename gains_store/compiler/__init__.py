"""From a model and options to a certified table."""

from .options import compile_table

__all__ = ["compile_table"]
