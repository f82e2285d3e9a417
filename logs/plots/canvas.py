"""The look that all pictures share, and how they are saved."""

import io
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from ...gains_store.files import FilePath, atomic_writer
from ...gains_store.model import Model
from ...gains_store.riccati import Floats, Indices

MOST_PANELS = 12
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
def canvas(path: FilePath | None, width: float, height: float) -> Iterator[Figure]:
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure((width, height), dpi=120, layout="constrained")
        yield figure
        if path is None:
            _show_in_notebooks(figure)
            return
        with atomic_writer(path) as file:
            figure.savefig(file, format=os.path.splitext(path)[1][1:].lower())


def _show_in_notebooks(figure: Figure) -> None:
    """Without pyplot, a notebook shows a figure only if the figure offers a picture of itself."""

    def png() -> bytes:
        with io.BytesIO() as picture, matplotlib.rc_context(_STYLE):
            figure.savefig(picture, format="png")
            return picture.getvalue()

    setattr(figure, "_repr_png_", png)  # noqa: B010


def panels_over_modes(
    figure: Figure, panels: int, model: Model, time: Floats, modes: Indices, chances: Any = None
) -> list[Any]:
    """Panels that share the time. With several modes, one below has them or their chances."""
    N = len(model.modes)
    ratios = [3.0] * panels + [min(0.5 + 0.3 * N, 6)] * (N > 1)
    axes = list(
        figure.subplots(len(ratios), sharex=True, height_ratios=ratios, squeeze=False)[:, 0]
    )
    axes[0].set_title(model.name, loc="left")
    axes[-1].set_xlabel("seconds from the start" if model.dt else "steps from the start")
    if N > 1:
        for j in range(N) if chances is not None else ():
            half = 0.45 * chances[:, j]
            axes[-1].fill_between(
                time, j - half, j + half, color="k", lw=0.3, step="mid", rasterized=True
            )
        if chances is None:
            axes[-1].plot(time[modes >= 0], modes[modes >= 0], "k|", ms=6, mew=0.5, rasterized=True)
        axes[-1].set_yticks(range(N), model.modes)
        axes[-1].set_ylim(N - 0.5, -0.5)
    return axes[:panels]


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
