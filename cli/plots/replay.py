"""A replayed log: the estimates with their bands, the measurements and the modes."""

from collections.abc import Sequence

import numpy as np

from ...gains_store.model import Model
from ...gains_store.riccati import Floats
from ...logs.replaying import Step
from ...logs.track import make_track
from .canvas import canvas

_MOST_PANELS = 12


def draw(path: str, model: Model, steps: Sequence[Step], smoothed: Floats | None) -> None:
    track, results = make_track(model, steps), [step.result for step in steps]
    x = np.array([result.estimate.x for result in results])
    band = 2 * np.array([result.estimate.sd for result in results])
    rejected = np.array(["rejected" in result.flags for result in results])
    time = np.arange(len(steps)) * (model.dt or 1)
    y = np.where(model.measured[track.modes], track.y, np.nan)
    fitted = (model.C[track.modes] @ x[..., None] + model.D[track.modes] @ track.u[..., None])[
        ..., 0
    ]
    fitted = np.where(np.isnan(y), np.nan, fitted + model.output_offset[track.modes])
    # An output that simply reads one state is drawn in that state's panel.
    home = [_state_read(model, i) for i in range(len(model.outputs))]
    others = [i for i, state in enumerate(home) if state is None][: _MOST_PANELS // 3]
    states = range(min(len(model.states), _MOST_PANELS - len(others)))
    panels = len(states) + len(others)

    with canvas(path, 11, 2.2 * panels + 1.6) as figure:
        ratios = [3.0] * panels + [min(0.5 + 0.3 * len(model.modes), 6)]
        axes = list(figure.subplots(panels + 1, sharex=True, height_ratios=ratios))
        for a, ax in zip(states, axes, strict=False):
            low, high = x[:, a] - band[:, a], x[:, a] + band[:, a]
            ax.fill_between(time, low, high, alpha=0.25, lw=0, label="2 sd", rasterized=True)
            ax.plot(time, x[:, a], lw=1, label="estimate", zorder=3)
            if smoothed is not None:
                ax.plot(time, smoothed[:, a], "C2", lw=1, label="smoothed", zorder=3)
            if np.isfinite(track.truth[:, a]).any():
                ax.plot(time, track.truth[:, a], "k--", lw=0.8, label="truth", zorder=4)
            ax.set_ylabel(model.states[a])
        for i, ax in zip(others, axes[len(states) :], strict=False):
            ax.plot(time, fitted[:, i], lw=1, label="estimate")
            ax.set_ylabel(model.outputs[i])
        accepted = np.where(rejected[:, None], np.nan, y)
        for a, ax in zip(states, axes, strict=False):
            # The prior's band, an outage's or an outlier would flatten everything else.
            seen = np.column_stack(
                [x[:, a], track.truth[:, a], accepted[:, [s == a for s in home]]]
            )
            low, high = np.nanmin(seen), np.nanmax(seen)
            margin = 0.05 * (high - low) + np.median(band[:, a]) or 1
            ax.set_ylim(low - margin, high + margin)
        for i, state in enumerate(home):
            if i in others or state in states:
                ax = axes[len(states) + others.index(i) if state is None else state]
                ax.plot(time, accepted[:, i], "C1.", ms=2, label="measured", rasterized=True)
                if rejected.any():
                    limits = ax.set_ylim(ax.get_ylim())
                    at_most_at_edge = np.clip(y[rejected, i], *limits)
                    ax.plot(
                        time[rejected],
                        at_most_at_edge,
                        "C3x",
                        ms=4,
                        label="rejected",
                        clip_on=False,
                    )
        axes[-1].plot(time, track.modes, "k|", ms=6, mew=0.5, rasterized=True)
        axes[-1].set_yticks(range(len(model.modes)), model.modes)
        axes[-1].set_ylim(len(model.modes) - 0.5, -0.5)
        axes[-1].set_xlabel("seconds from the start" if model.dt else "steps from the start")
        legend = {
            label: handle
            for ax in axes
            for handle, label in zip(*ax.get_legend_handles_labels(), strict=True)
        }
        figure.legend(legend.values(), legend, loc="outside upper right", ncols=6, markerscale=2)
        axes[0].set_title(model.name, loc="left")


def _state_read(model: Model, output: int) -> int | None:
    rows = np.unique(model.C[model.measured[:, output], output], axis=0)
    direct = len(rows) == 1 and np.count_nonzero(rows) == 1 and rows.sum() == 1
    shifted = model.D[:, output].any() or model.output_offset[:, output].any()
    return int(rows.argmax()) if direct and not shifted else None
