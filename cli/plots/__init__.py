"""Pictures of tables and their checks. Each module here has a `draw` function."""

from importlib import import_module
from types import ModuleType

from ...logs import plots


def check(path: str | None) -> None:
    """Before any work is done, refuse a picture that could not be drawn."""
    if path is not None:
        plots.check(path)


def load(name: str) -> ModuleType:
    """Import a picture's module only when it is to be drawn, since matplotlib is an extra."""
    return import_module(f".{name}", __name__)
