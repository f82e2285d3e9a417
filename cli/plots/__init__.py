"""Pictures, with matplotlib as an extra. Each module here has a `draw` function."""

import os
from importlib import import_module
from types import ModuleType

from ...gains_store.errors import InputError, extra

FORMATS = ("png", "svg", "pdf")


def check(path: str | None) -> None:
    """Before any work is done, refuse a picture that could not be drawn."""
    if path is None:
        return
    if os.path.splitext(path)[1][1:].lower() not in FORMATS:
        raise InputError(f"--plot takes a file that ends in .png, .svg or .pdf, found {path!r}")
    load("canvas")


def load(name: str) -> ModuleType:
    with extra("plot", "--plot"):
        return import_module(f".{name}", __name__)
