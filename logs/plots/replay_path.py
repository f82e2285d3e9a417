"""A replayed log in the plane of two states."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from ...gains_store.files import FilePath
from ...gains_store.model import Model
from ...gains_store.riccati import Floats
from ..arrow import Coded
from ..blocks import Whole
from ..published import Estimated
from ..track import Track, rows_of
from .canvas import short_names
from .outputs import state_read
from .path import NO_POINTS, Scene
from .path import draw as draw_scene


class _Reports(NamedTuple):
    """As in Scene."""

    measured: Floats
    rejected: Floats
    rejected_at: Floats


def draw(
    path: FilePath | None,
    model: Model,
    estimated: Estimated,
    track: Track,
    smoothed: Floats | None,
    run: Coded | None,
    plane: list[int],
    covariances_at: Callable[[Whole], Floats],
) -> Figure:
    """`plane` has the two states. `covariances_at` takes rows of the track."""
    xy = estimated.x[:, plane]
    truth = estimated.truth[:, plane]
    rows = rows_of(track, estimated.run, estimated.k)
    restarts = np.flatnonzero(np.diff(estimated.run)) + 1

    def broken(line: Floats) -> Floats:
        """So that no line joins two runs."""
        return np.insert(line, restarts, np.nan, axis=0)

    def in_plane(chosen: Whole) -> Floats:
        track_rows = np.insert(rows, restarts, -1)[chosen]
        return covariances_at(track_rows)[:, plane][:, :, plane]

    known = np.isfinite(truth).all(axis=1)
    known_restarts = np.flatnonzero(np.diff(estimated.run[known])) + 1
    scene = Scene(
        title=model.name,
        axis_names=[model.states[state] for state in plane],
        estimate=broken(xy),
        covariances_at=in_plane,
        truth=np.insert(truth[known], known_restarts, np.nan, axis=0),
        smoothed=NO_POINTS if smoothed is None else broken(smoothed[:, plane]),
        **_reports(model, track, plane, _at_each_step(xy, rows, len(track.k)))._asdict(),
    )
    if run is not None:
        firsts = np.flatnonzero(np.diff(run.codes, prepend=-1))
        ends = xy[np.append(firsts[1:], len(xy)) - 1]
        labels = list(zip(short_names(run.texts), ends, strict=True))
        scene = scene._replace(starts=xy[firsts], labels=labels)
    return draw_scene(path, scene)


def _at_each_step(xy: Floats, rows: Whole, steps: int) -> Floats:
    """The latest estimate at each step of the track, since a late report has none of its own."""
    latest = rows.searchsorted(np.arange(steps), "right") - 1
    return xy[np.maximum(latest, 0)]


def _reports(model: Model, track: Track, plane: list[int], xy: Floats) -> _Reports:
    """A report that gives both states stands where it says. Any other has no place of its own."""
    read = [state_read(model, output) for output in range(len(model.outputs))]
    unplaced = track.rejected.copy()
    accepted = [NO_POINTS]
    rejected = [NO_POINTS]
    for sensor in range(track.rejected.shape[1]):
        outputs = {read[i]: i for i in np.flatnonzero(model.owners == sensor).tolist()}
        if outputs.keys() >= set(plane):
            fixes = track.y[:, [outputs[state] for state in plane]]
            is_fix = np.isfinite(fixes).all(axis=1)
            accepted.append(fixes[is_fix & ~track.rejected[:, sensor]])
            rejected.append(fixes[is_fix & track.rejected[:, sensor]])
            unplaced[is_fix, sensor] = False
    return _Reports(np.vstack(accepted), np.vstack(rejected), xy[unplaced.any(axis=1)])
