"""A replayed log: the estimates with their bands, the measurements and the modes."""

import numpy as np
from matplotlib.figure import Figure

from ...gains_store.files import FilePath
from ...gains_store.model import Model
from ...gains_store.riccati import Floats
from ..engine import Estimated
from ..track import Track, rows_of
from .canvas import MOST_PANELS, canvas, panels_over_modes


def draw(
    path: FilePath | None, model: Model, found: Estimated, track: Track, smoothed: Floats | None
) -> Figure:
    # Runs are drawn one after the other.
    clock = np.cumsum(track.waits + 1.0) * (model.dt or 1)
    clock -= clock[rows := rows_of(track, found.run, found.k)][0]
    x, band, time, rejected = found.x, 2 * found.sd, clock[rows], track.rejected[:, model.owners]
    y = track.y
    fitted = model.C[found.mode] @ x[..., None] + model.D[found.mode] @ track.u[rows, :, None]
    fitted = np.where(
        model.measured[found.mode], fitted[..., 0] + model.output_offset[found.mode], np.nan
    )
    # An output that simply reads one state is drawn in that state's panel.
    home = [_state_read(model, i) for i in range(len(model.outputs))]
    others = [i for i, state in enumerate(home) if state is None][: MOST_PANELS // 3]
    states = range(min(len(model.states), MOST_PANELS - len(others)))
    panels = len(states) + len(others)

    with canvas(path, 11, 2.2 * panels + 1.6) as figure:
        chances = found.probabilities if found.probabilities.size else None
        axes = panels_over_modes(figure, panels, model, time, found.mode, chances)
        for a, ax in zip(states, axes, strict=False):
            low, high = x[:, a] - band[:, a], x[:, a] + band[:, a]
            ax.fill_between(time, low, high, alpha=0.25, lw=0, label="2 sd", rasterized=True)
            ax.plot(time, x[:, a], lw=1, label="estimate", zorder=3)
            if smoothed is not None:
                ax.plot(time, smoothed[:, a], "C2", lw=1, label="smoothed", zorder=3)
            if np.isfinite(found.truth[:, a]).any():
                ax.plot(time, found.truth[:, a], "k--", lw=0.8, label="truth", zorder=4)
            ax.set_ylabel(model.states[a])
        for i, ax in zip(others, axes[len(states) :], strict=False):
            ax.plot(time, fitted[:, i], lw=1, label="estimate")
            ax.set_ylabel(model.outputs[i])
        accepted = np.where(rejected, np.nan, y)
        for a, ax in zip(states, axes, strict=False):
            # The prior's band, an outage's or an outlier would flatten everything else.
            measured = accepted[:, [s == a for s in home]].ravel()
            seen = np.concatenate(
                [x[:, a], found.truth[:, a], measured[: len(measured) * (chances is None)]]
            )
            low, high = np.nanmin(seen), np.nanmax(seen)
            margin = 0.05 * (high - low) + np.median(band[:, a]) or 1
            ax.set_ylim(low - margin, high + margin)
        for i, state in enumerate(home):
            if i in others or state in states:
                ax = axes[len(states) + others.index(i) if state is None else state]
                ax.plot(clock, accepted[:, i], "C1.", ms=2, label="measured", rasterized=True)
                if rejected[:, i].any():
                    limits = ax.set_ylim(ax.get_ylim())
                    at_most_at_edge = np.clip(y[rejected[:, i], i], *limits)
                    ax.plot(
                        clock[rejected[:, i]],
                        at_most_at_edge,
                        "C3x",
                        ms=4,
                        label="rejected",
                        clip_on=False,
                    )
        legend = {
            label: handle
            for ax in axes
            for handle, label in zip(*ax.get_legend_handles_labels(), strict=True)
        }
        figure.legend(legend.values(), legend, loc="outside upper right", ncols=6, markerscale=2)
    return figure


def _state_read(model: Model, output: int) -> int | None:
    rows = np.unique(model.C[model.measured[:, output], output], axis=0)
    direct = len(rows) == 1 and np.count_nonzero(rows) == 1 and rows.sum() == 1
    shifted = model.D[:, output].any() or model.output_offset[:, output].any()
    return int(rows.argmax()) if direct and not shifted else None
