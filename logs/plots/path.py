"""A replayed log in the plane of two states: the path, its error ellipses and the reports."""

from collections.abc import Callable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Ellipse

from ...gains_store.files import FilePath
from ...gains_store.model import Model
from ...gains_store.riccati import Floats
from ..blocks import Whole
from ..published import Estimated
from ..track import Track, rows_of
from .canvas import canvas
from .outputs import state_read

_ELLIPSES = 40
_RADIUS = 2.448  # in sd: in a plane, 95% of the errors lie within it
_MARGIN = 0.06  # of the path's extent, which is left free around it
_MOST_SQUEEZE = 20  # Extents that differ by more are hardly in one unit, so each gets its scale.
_WIDTH = 9  # inches, like the next two
_LEAST_HEIGHT = 3
_HEIGHT_OF_TEXT = 1.3


def draw(
    path: FilePath | None,
    model: Model,
    estimated: Estimated,
    track: Track,
    smoothed: Floats | None,
    plane: list[int],
    covariances_at: Callable[[Whole], Floats],
) -> Figure:
    """`plane` has the two states. `covariances_at` takes rows of the track."""
    xy = estimated.x[:, plane]
    truth = estimated.truth[:, plane]
    truth = truth[np.isfinite(truth).all(axis=1)]
    low, high = _corners(np.vstack([xy, truth]), np.median(estimated.sd[:, plane], axis=0))
    across, up = high - low
    is_to_scale = 1 / _MOST_SQUEEZE < up / across < _MOST_SQUEEZE
    height = np.clip(_WIDTH * up / across, _LEAST_HEIGHT, _WIDTH) if is_to_scale else _WIDTH / 2
    rows = rows_of(track, estimated.run, estimated.k)
    chosen = _spread_along(xy / (high - low))

    with canvas(path, _WIDTH, height + _HEIGHT_OF_TEXT) as figure:
        ax = figure.subplots()
        ax.set_title(model.name, loc="left")
        ax.set_xlabel(model.states[plane[0]])
        ax.set_ylabel(model.states[plane[1]])
        ax.set_xlim(low[0], high[0])
        ax.set_ylim(low[1], high[1])
        if is_to_scale:
            ax.set_aspect("equal")

        ax.plot(*_by_run(xy, estimated.run).T, lw=1, label="estimate", zorder=3)
        if smoothed is not None:
            smooth_xy = _by_run(smoothed[:, plane], estimated.run)
            ax.plot(*smooth_xy.T, "C2", lw=1, label="smoothed", zorder=3)
        if len(truth):
            ax.plot(*truth.T, "k--", lw=0.8, label="truth", zorder=4)
        ax.plot(*xy[0], "ko", mfc="w", label="start", zorder=5)
        _draw_ellipses(ax, xy[chosen], covariances_at(rows[chosen])[:, plane][:, :, plane])
        _draw_reports(ax, model, track, plane, _at_each_step(xy, rows, len(track.k)))
        figure.legend(loc="outside lower center", ncols=4, markerscale=1.5)
    return figure


def _corners(points: Floats, usual_sd: Floats) -> tuple[Floats, Floats]:
    """Of the view. The prior's ellipse or an outlier would shrink the path to a dot."""
    low = points.min(axis=0)
    high = points.max(axis=0)
    margin = _MARGIN * (high - low) + _RADIUS * usual_sd
    margin[high + margin == high] = 1
    return low - margin, high + margin


def _by_run(xy: Floats, run: Whole) -> Floats:
    """With NaN between the runs, so that no line joins them."""
    return np.insert(xy, np.flatnonzero(np.diff(run)) + 1, np.nan, axis=0)


def _spread_along(xy: Floats) -> Whole:
    """Rows that are evenly spaced on the path. In time they would heap up wherever it rests."""
    way = np.linalg.norm(np.diff(xy, axis=0, prepend=xy[:1]), axis=1).cumsum()
    marks = np.linspace(0, way[-1], _ELLIPSES + 1)[1:]
    return np.unique(way.searchsorted(marks))


def _at_each_step(xy: Floats, rows: Whole, steps: int) -> Floats:
    """The latest estimate at each step of the track, since a late report has none of its own."""
    latest = rows.searchsorted(np.arange(steps), "right") - 1
    return xy[np.maximum(latest, 0)]


def _draw_ellipses(ax: Axes, centres: Floats, covariances: Floats) -> None:
    """One that is larger than the view would tint all of it, so they are only outlines."""
    label = "95% ellipse"
    for centre, covariance in zip(centres, covariances, strict=True):
        variances, directions = np.linalg.eigh(covariance)
        width, height = 2 * _RADIUS * np.sqrt(np.maximum(variances, 0))
        angle = np.degrees(np.arctan2(directions[1, 0], directions[0, 0]))
        style = {"fill": False, "color": "C4", "lw": 0.8, "zorder": 2.5, "label": label}
        ax.add_patch(Ellipse(tuple(centre), width, height, angle=angle, **style))
        label = ""


def _draw_reports(ax: Axes, model: Model, track: Track, plane: list[int], xy: Floats) -> None:
    """A report that gives both states stands where it says. Any other has no place of its own."""
    read = [state_read(model, output) for output in range(len(model.outputs))]
    unplaced = track.rejected.copy()
    accepted = [np.zeros((0, 2))]
    rejected = [np.zeros((0, 2))]
    for sensor in range(track.rejected.shape[1]):
        outputs = {read[i]: i for i in np.flatnonzero(model.owners == sensor).tolist()}
        if outputs.keys() >= set(plane):
            fixes = track.y[:, [outputs[state] for state in plane]]
            is_fix = np.isfinite(fixes).all(axis=1)
            accepted.append(fixes[is_fix & ~track.rejected[:, sensor]])
            rejected.append(fixes[is_fix & track.rejected[:, sensor]])
            unplaced[is_fix, sensor] = False

    # What lies beyond the view is drawn on its edge.
    low, high = np.transpose([ax.get_xlim(), ax.get_ylim()])
    _mark(ax, np.vstack(accepted), "C1.", "measured", ms=2, zorder=2, rasterized=True)
    _mark(ax, np.vstack(rejected).clip(low, high), "C3x", "rejected", ms=4, zorder=5, clip_on=False)
    on_path = xy[unplaced.any(axis=1)]
    _mark(ax, on_path, "C3o", "a report was rejected here", ms=4, zorder=5, mfc="none")


def _mark(ax: Axes, points: Floats, style: str, label: str, **looks: object) -> None:
    if len(points):
        ax.plot(points[:, 0], points[:, 1], style, label=label, **looks)  # type: ignore[arg-type]
