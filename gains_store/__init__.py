"""The model, the offline compiler, the gain table and its file."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .errors import InputError, UnstableError
from .model import Model
from .model.keys import make_model
from .table import Table
from .table.file import load_table, save_table

if TYPE_CHECKING:
    from ..sim.certificate import certify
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
    "certify": "..sim.certificate",
    "compile_table": ".compiler",
    "load_model": ".model.file",
    "save_model": ".model.file",
}


def __getattr__(name: str) -> Any:
    if name not in _OFFLINE:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_OFFLINE[name], __name__), name)
