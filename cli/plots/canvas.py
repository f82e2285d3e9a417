"""The look that all pictures share, and how they are saved."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from ...gains_store.files import atomic_writer

_STYLE: Any = {
    "text.parse_math": False,  # a $ in a user's name is a dollar sign
    "axes.grid": True,
    "grid.alpha": 0.25,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
    "svg.hashsalt": "jumpfilter",
}


@contextmanager
def canvas(path: str, width: float, height: float) -> Iterator[Figure]:
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure((width, height), dpi=120, layout="constrained")
        yield figure
        with atomic_writer(path) as file:
            figure.savefig(file, format=os.path.splitext(path)[1][1:].lower())


def log_scale(axis: Any) -> None:
    """A logarithmic axis with plain labels. The usual ones need the maths that is turned off."""
    getattr(axis.axes, f"set_{axis.axis_name}scale")("log")
    axis.set_major_formatter(lambda value, _: _label(value))
    axis.set_minor_formatter(lambda value, _: _minor_label(axis, value))


def _minor_label(axis: Any, value: float) -> str:
    low, high = axis.get_view_interval()
    labelled = high / low < 3 or (high / low < 100 and f"{value:e}"[0] in "25")
    return _label(value) if labelled else ""


def _label(value: float) -> str:
    for size, suffix in ((1e9, "G"), (1e6, "M"), (1e3, "k")):
        if size <= value < 1e12:
            return f"{value / size:g}{suffix}"
    return f"{value:g}"
