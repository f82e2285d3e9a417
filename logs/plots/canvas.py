"""The look that all pictures share, and how they are saved."""

import io
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...gains_store.files import FilePath, atomic_writer
from ...gains_store.model import Model
from ...gains_store.riccati import Floats, Indices
from . import format_of

MOST_PANELS = 12
MOST_NAMED_RUNS = 40
_LONGEST_NAME = 24
_STYLE: Any = {
    "text.parse_math": False,  # a $ in a user's name is a dollar sign
    "axes.grid": True,
    "grid.alpha": 0.25,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
    "svg.hashsalt": "jumpfilter",  # the ids in an SVG file are otherwise random
}


@contextmanager
def canvas(path: FilePath | None, width: float, height: float) -> Iterator[Figure]:
    """A figure of this size in inches. It is saved when the block ends, if there is a path."""
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure((width, height), dpi=120, layout="constrained")
        yield figure
        if path is None:
            _show_in_notebooks(figure)
            return
        with atomic_writer(path) as file:
            figure.savefig(file, format=format_of(path))


def _show_in_notebooks(figure: Figure) -> None:
    """Without pyplot, a notebook shows a figure only if the figure offers a picture of itself."""

    def png() -> bytes:
        with io.BytesIO() as picture, matplotlib.rc_context(_STYLE):
            figure.savefig(picture, format="png")
            return picture.getvalue()

    setattr(figure, "_repr_png_", png)  # noqa: B010


def panels_over_modes(
    figure: Figure,
    panels: int,
    model: Model,
    time: Floats,
    modes: Indices,
    chances: Floats | None = None,
) -> list[Axes]:
    """Panels that share the time. With several modes, one below has them or their chances."""
    has_modes = len(model.modes) > 1
    heights = [3.0] * panels
    if has_modes:  # their panel grows with their number, up to twice the height of the others
        heights.append(min(0.5 + 0.3 * len(model.modes), 6))
    grid = figure.subplots(len(heights), sharex=True, height_ratios=heights, squeeze=False)
    axes = list(grid[:, 0])
    axes[0].set_title(model.name, loc="left")
    axes[-1].set_xlabel("seconds from the start" if model.dt else "steps from the start")
    if has_modes:
        _draw_modes(axes[-1], model, time, modes, chances)
    return axes[:panels]


def _draw_modes(
    ax: Axes, model: Model, time: Floats, modes: Indices, chances: Floats | None
) -> None:
    """A lane for each mode, with a tick at each of its steps or a band as wide as its chance."""
    lanes = range(len(model.modes))
    if chances is None:
        known = modes >= 0
        ax.plot(time[known], modes[known], "k|", ms=6, mew=0.5, rasterized=True)
    else:
        for lane in lanes:
            half = 0.45 * chances[:, lane]  # so that full bands do not touch
            ax.fill_between(
                time, lane - half, lane + half, color="k", lw=0.3, step="mid", rasterized=True
            )
    ax.set_yticks(lanes, model.modes)
    ax.set_ylim(len(lanes) - 0.5, -0.5)


def short_names(runs: Sequence[str]) -> list[str]:
    """Without the folder that they all share, and with only the end of a long one."""
    folder = runs[0][: runs[0].rfind("/") + 1]
    if not all(name.startswith(folder) for name in runs):
        folder = ""
    return [name.removeprefix(folder)[-_LONGEST_NAME:] for name in runs]


def log_scale(axis: Any) -> None:
    """A logarithmic axis with plain labels. The usual ones need the maths that is turned off."""
    getattr(axis.axes, f"set_{axis.axis_name}scale")("log")
    axis.set_major_formatter(lambda value, _: _label(value))
    axis.set_minor_formatter(lambda value, _: _minor_label(axis, value))


def _minor_label(axis: Any, value: float) -> str:
    """The narrower the axis, the more of the ticks between powers of ten need a label."""
    low, high = axis.get_view_interval()
    first_digit = f"{value:e}"[0]
    if high / low < 3:
        return _label(value)
    if high / low < 100 and first_digit in ("2", "5"):
        return _label(value)
    return ""


def _label(value: float) -> str:
    for size, suffix in ((1e9, "G"), (1e6, "M"), (1e3, "k")):
        if size <= value < 1e12:
            return f"{value / size:g}{suffix}"
    return f"{value:g}"
