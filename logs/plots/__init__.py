"""Pictures of logs, with matplotlib as an extra. Each kind has a module with a `draw` function."""

import os
from importlib import import_module
from typing import TYPE_CHECKING

from ...gains_store.errors import InputError, extra
from ...gains_store.files import FilePath

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMATS = ("png", "svg", "pdf")


def format_of(path: FilePath) -> str:
    """The ending of the file's name, in lower case and without its dot."""
    _, ending = os.path.splitext(path)
    return ending.removeprefix(".").lower()


def check(path: FilePath | None) -> None:
    """Before any work is done, refuse a picture that could not be drawn."""
    if path is not None and format_of(path) not in FORMATS:
        raise InputError(
            f"--plot takes a file that ends in .png, .svg or .pdf, found {os.fspath(path)!r}"
        )
    with extra("plot", "a plot"):
        import_module(".canvas", __name__)


def draw(name: str, path: FilePath | None, *arguments: object) -> "Figure":
    """Call `draw` of the module with this name, which is imported only then."""
    check(path)
    figure: Figure = import_module(f".{name}", __name__).draw(path, *arguments)
    return figure
