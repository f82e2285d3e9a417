"""A replayed log: the estimates with their bands, the measurements and the modes."""

from typing import NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...gains_store.files import FilePath
from ...gains_store.model import Model
from ...gains_store.riccati import Bools, Floats
from ..arrow import Coded
from ..blocks import Whole
from ..published import Estimated
from ..track import Track, rows_of
from .canvas import MOST_NAMED_RUNS, MOST_PANELS, canvas, panels_over_modes, short_names
from .outputs import expected_outputs, state_read

_MOST_OUTPUT_PANELS = MOST_PANELS // 3
_MARGIN = 0.05  # of a panel's range, which is left free above and below
_MOST_SHADED = 200  # runs; more would be too thin to see
_LETTERS_ACROSS = 100  # of the names of runs, beyond which they stand upright


class _Output(NamedTuple):
    """One output's measurements. The arrays have a row for each step of the track."""

    state: int | None  # that it simply reads, if there is one; it is drawn in that state's panel
    y: Floats
    rejected: Bools

    @property
    def accepted(self) -> Floats:
        return np.where(self.rejected, np.nan, self.y)


def draw(
    path: FilePath | None,
    model: Model,
    estimated: Estimated,
    track: Track,
    smoothed: Floats | None,
    run: Coded | None,
    chances: Floats | None,
) -> Figure:
    """`chances` are those of the modes, where they were inferred."""
    # Runs are drawn one after the other, and time begins at the first estimate.
    rows = rows_of(track, estimated.run, estimated.k)
    track_time = np.cumsum(track.waits + 1.0) * (model.dt or 1)
    track_time -= track_time[rows][0]
    time = track_time[rows]

    outputs = [
        _Output(state_read(model, i), track.y[:, i], track.rejected[:, sensor])
        for i, sensor in enumerate(model.owners)
    ]
    apart = [i for i, output in enumerate(outputs) if output.state is None][:_MOST_OUTPUT_PANELS]
    state_panels = min(len(model.states), MOST_PANELS - len(apart))
    panels = state_panels + len(apart)
    fitted = expected_outputs(model, estimated.mode, estimated.x, track.u[rows])

    with canvas(path, 11, 2.2 * panels + 1.6) as figure:
        axes = panels_over_modes(figure, panels, model, time, estimated.mode, chances)
        for state, ax in enumerate(axes[:state_panels]):
            readers = [output for output in outputs if output.state == state]
            _draw_state(ax, time, estimated, smoothed, state)
            ax.set_ylabel(model.states[state])
            # Where modes are inferred, outliers may be explained by a mode and so be accepted.
            _set_range(ax, estimated, state, readers if chances is None else [])
            for output in readers:
                _draw_measurements(ax, track_time, output)
        for i, ax in zip(apart, axes[state_panels:], strict=True):
            ax.plot(*_broken(estimated.run, time, fitted[:, i]), lw=1, label="estimate")
            ax.set_ylabel(model.outputs[i])
            _draw_measurements(ax, track_time, outputs[i])
        if run is not None:
            _mark_runs(figure.axes, time, run)
        _draw_legend(figure, axes)
    return figure


def _draw_state(
    ax: Axes, time: Floats, estimated: Estimated, smoothed: Floats | None, state: int
) -> None:
    x = estimated.x[:, state]
    band = 2 * estimated.sd[:, state]
    truth = estimated.truth[:, state]
    time_line, line, band = _broken(estimated.run, time, x, band)
    low = line - band
    high = line + band
    ax.fill_between(time_line, low, high, alpha=0.25, lw=0, label="2 sd", rasterized=True)
    ax.plot(time_line, line, lw=1, label="estimate", zorder=3)
    if smoothed is not None:
        lines = _broken(estimated.run, time, smoothed[:, state])
        ax.plot(*lines, "C2", lw=1, label="smoothed", zorder=3)
    known = np.isfinite(truth)  # which may be at only some of the steps
    if known.any():
        lines = _broken(estimated.run[known], time[known], truth[known])
        ax.plot(*lines, "k--", lw=0.8, label="truth", zorder=4)


def _broken(run: Whole, *lines: Floats) -> list[Floats]:
    """So that none joins two runs."""
    restarts = np.flatnonzero(np.diff(run)) + 1
    return [np.insert(line, restarts, np.nan) for line in lines]


def _set_range(ax: Axes, estimated: Estimated, state: int, outputs: list[_Output]) -> None:
    """Show the estimate, the truth, what was accepted of these outputs, and the usual band.

    The prior's band, an outage's or an outlier would flatten everything else.
    """
    accepted = [output.accepted for output in outputs]
    values = np.concatenate([estimated.x[:, state], estimated.truth[:, state], *accepted])
    low = np.nanmin(values)
    high = np.nanmax(values)
    margin = _MARGIN * (high - low) + np.median(2 * estimated.sd[:, state])
    if margin == 0:
        margin = 1
    ax.set_ylim(low - margin, high + margin)


def _draw_measurements(ax: Axes, time: Floats, output: _Output) -> None:
    ax.plot(time, output.accepted, "C1.", ms=2, label="measured", rasterized=True)
    if output.rejected.any():
        # The range is fixed as it stands, and what lies beyond it is drawn on its edge.
        low, high = ax.set_ylim(ax.get_ylim())
        clipped = np.clip(output.y[output.rejected], low, high)
        ax.plot(time[output.rejected], clipped, "C3x", ms=4, label="rejected", clip_on=False)


def _mark_runs(axes: list[Axes], time: Floats, run: Coded) -> None:
    """With every other one shaded, and its name above it, as far as there is room."""
    axes[-1].set_xlabel(f"{axes[-1].get_xlabel()}, with {len(run.texts):,} runs end to end")
    if len(run.texts) > _MOST_SHADED:
        return
    starts = time[np.flatnonzero(np.diff(run.codes, prepend=-1))]
    ends = np.append(starts[1:], time[-1])
    for ax in axes:
        for start, end in zip(starts[1::2], ends[1::2], strict=True):
            ax.axvspan(start, end, color="k", alpha=0.06, lw=0, zorder=0)
    named = slice(None, None, -(-len(starts) // MOST_NAMED_RUNS))
    names = short_names(run.texts)[named]
    fits_across = len(names) * max(map(len, names)) <= _LETTERS_ACROSS
    above = axes[0].secondary_xaxis("top")
    above.set_xticks(((starts + ends) / 2)[named], names, rotation=0 if fits_across else 90)
    above.tick_params(length=0, labelsize="small")
    above.spines["top"].set_visible(False)


def _draw_legend(figure: Figure, axes: list[Axes]) -> None:
    """One legend for all panels, with each label once."""
    by_label: dict[str, Artist] = {}
    for ax in axes:
        handles, labels = ax.get_legend_handles_labels()
        by_label.update(zip(labels, handles, strict=True))
    figure.legend(
        by_label.values(), by_label.keys(), loc="outside upper right", ncols=6, markerscale=2
    )
