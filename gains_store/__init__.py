"""The model, the offline compiler, the gain table and its file."""

from typing import TYPE_CHECKING

from .errors import InputError, UnstableError
from .lazy import on_first_use
from .model import Model
from .model.keys import make_model
from .table import Table
from .table.file import load_table, save_table

if TYPE_CHECKING:
    from ..sim.checks.certificate import certify
    from .compiler import compile_table
    from .model.file import load_model, save_model

__all__ = [
    "InputError",
    "Model",
    "Table",
    "UnstableError",
    "certify",
    "compile_table",
    "load_model",
    "load_table",
    "make_model",
    "save_model",
    "save_table",
]

# Imported on first use, so that a running node loads neither the compiler nor scipy.
_OFFLINE = {
    "certify": "..sim.checks.certificate",
    "compile_table": ".compiler",
    "load_model": ".model.file",
    "save_model": ".model.file",
}

__getattr__ = on_first_use(__name__, _OFFLINE)
