"""A path in a plane, with its error ellipses, the truth and the reports."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Ellipse

from ...gains_store.files import FilePath
from ...gains_store.riccati import Floats, variances
from ..blocks import Whole
from .canvas import MOST_NAMED_RUNS, canvas

_ELLIPSES = 40
_RADIUS = 2.448  # in sd: in a plane, 95% of the errors lie within it
_MARGIN = 0.06  # of the path's extent, which is left free around it
_MOST_SQUEEZE = 20  # Extents that differ by more are hardly in one unit, so each gets its scale.
_WIDTH = 9  # inches, like the next two
_LEAST_HEIGHT = 3
_HEIGHT_OF_TEXT = 1.3
NO_POINTS = np.zeros((0, 2))


class Scene(NamedTuple):
    """What a picture of a path shows. Every array of points has a row for each, and two columns."""

    title: str
    axis_names: Sequence[str]
    estimate: Floats  # A row of NaN breaks the line, as in the next two.
    covariances_at: Callable[[Whole], Floats]  # (count, 2, 2), for a few rising rows of that
    truth: Floats = NO_POINTS
    smoothed: Floats = NO_POINTS
    measured: Floats = NO_POINTS  # reports that give a place
    rejected: Floats = NO_POINTS
    rejected_at: Floats = NO_POINTS  # the estimate, where any other report was rejected
    starts: Floats | None = None  # of each run, if there are several
    labels: Sequence[tuple[str, Floats]] = ()  # each run's name and end; they may all start alike


def draw(path: FilePath | None, scene: Scene) -> Figure:
    chosen = _spread_along(scene.estimate)
    covariances = scene.covariances_at(chosen)
    usual_sd = np.sqrt(np.median(variances(covariances), axis=0))
    low, high = _corners(np.vstack([scene.estimate, scene.truth]), usual_sd)
    across, up = high - low
    is_to_scale = 1 / _MOST_SQUEEZE < up / across < _MOST_SQUEEZE
    height = np.clip(_WIDTH * up / across, _LEAST_HEIGHT, _WIDTH) if is_to_scale else _WIDTH / 2

    with canvas(path, _WIDTH, height + _HEIGHT_OF_TEXT) as figure:
        ax = figure.subplots()
        ax.set_title(scene.title, loc="left")
        ax.set_xlabel(scene.axis_names[0])
        ax.set_ylabel(scene.axis_names[1])
        ax.set_xlim(low[0], high[0])
        ax.set_ylim(low[1], high[1])
        if is_to_scale:
            ax.set_aspect("equal")

        _plot(ax, scene.estimate, "C0", "estimate", lw=1, zorder=3)
        _plot(ax, scene.smoothed, "C2", "smoothed", lw=1, zorder=3)
        _plot(ax, scene.truth, "k--", "truth", lw=0.8, zorder=4)
        _draw_runs(ax, scene)
        _draw_ellipses(ax, scene.estimate[chosen], covariances)
        _plot(ax, scene.measured, "C1.", "measured", ms=2, zorder=2, rasterized=True)
        on_view = scene.rejected.clip(low, high)  # What lies beyond it is drawn on its edge.
        _plot(ax, on_view, "C3x", "rejected", ms=4, zorder=5, clip_on=False)
        _plot(ax, scene.rejected_at, "C3o", "rejected, at the estimate", ms=4, zorder=5, mfc="none")
        figure.legend(loc="outside lower center", ncols=4, markerscale=1.5)
    return figure


def _corners(points: Floats, usual_sd: Floats) -> tuple[Floats, Floats]:
    """Of the view. The prior's ellipse or an outlier would shrink the path to a dot."""
    low = np.nanmin(points, axis=0)
    high = np.nanmax(points, axis=0)
    margin = _MARGIN * (high - low) + _RADIUS * usual_sd
    margin[high + margin == high] = 1
    return low - margin, high + margin


def _spread_along(xy: Floats) -> Whole:
    """Rows that are evenly spaced on the path. In time they would heap up wherever it rests."""
    rows = np.flatnonzero(np.isfinite(xy).all(axis=1))
    points = xy[rows]
    extent = np.ptp(points, axis=0)
    moves = np.diff(points, axis=0, prepend=points[:1]) / np.where(extent > 0, extent, 1)
    moves[1:][np.diff(rows) > 1] = 0  # from one run to the next
    way = np.linalg.norm(moves, axis=1).cumsum()
    marks = np.linspace(0, way[-1], _ELLIPSES + 1)[1:]
    return np.unique(rows[way.searchsorted(marks)])


def _draw_runs(ax: Axes, scene: Scene) -> None:
    starts = scene.estimate[:1] if scene.starts is None else scene.starts
    _plot(ax, starts, "ko", "start", mfc="w", zorder=5)
    if len(scene.labels) <= MOST_NAMED_RUNS:
        for name, (x, y) in scene.labels:
            ax.annotate(name, (x, y), (4, 4), textcoords="offset points", size="small", zorder=6)


def _draw_ellipses(ax: Axes, centres: Floats, covariances: Floats) -> None:
    """One that is larger than the view would tint all of it, so they are only outlines."""
    label = "95% ellipse"
    for centre, covariance in zip(centres, covariances, strict=True):
        squares, directions = np.linalg.eigh(covariance)
        width, height = 2 * _RADIUS * np.sqrt(np.maximum(squares, 0))
        angle = np.degrees(np.arctan2(directions[1, 0], directions[0, 0]))
        style = {"fill": False, "color": "C4", "lw": 0.8, "zorder": 2.5, "label": label}
        ax.add_patch(Ellipse(tuple(centre), width, height, angle=angle, **style))
        label = ""


def _plot(ax: Axes, points: Floats, style: str, label: str, **looks: Any) -> None:
    if len(points):
        ax.plot(points[:, 0], points[:, 1], style, label=label, **looks)
