"""A demo's errors within the published sd, and their mean beside the prediction."""

from typing import Any

import numpy as np

from ...gains_store.model import Model
from ...gains_store.riccati import Floats
from ...logs.plots.canvas import canvas, panels_over_modes

_STATES = 3


def draw(
    path: str,
    model: Model,
    estimates: list[dict[str, Any]],
    truths: list[dict[str, Any]],
    squares: dict[str, Floats],
    spans: dict[str, Floats],
) -> None:
    """`squares` has the last steps' squared errors, and `spans` the steps to shade, by label."""
    k, x = (np.array([truth[key] for truth in truths]) for key in ("k", "x"))
    errors = np.array([est["x"] for est in estimates]) - x
    sd = np.array([est["sd"] for est in estimates])
    modes = np.array([model.mode_index(est["mode"]) for est in estimates], np.int32)
    time, states = k * (model.dt or 1), model.states[:_STATES]
    panels = len(states) + bool(squares)
    with canvas(path, 11, 2.2 * panels + 1.2) as figure:
        axes = panels_over_modes(figure, panels, model, time, modes)
        for i, (ax, state) in enumerate(zip(axes, states, strict=False)):
            band = 2 * sd[:, i]
            ax.fill_between(time, -band, band, alpha=0.3, lw=0, label="2 sd", rasterized=True)
            ax.plot(time, errors[:, i], "k", lw=0.3, label="error", rasterized=True)
            for label, span in spans.items():
                ax.axvspan(*(span * (model.dt or 1)), color="C3", alpha=0.1, label=label)
            ax.set_ylabel(state)
        axes[0].legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3)
        for label, values in squares.items():
            means = values.cumsum() / np.arange(1, len(values) + 1)
            settled = len(values) * 19 // 20  # the first few would set the scale
            axes[-1].plot(time[-settled:], means[-settled:], label=label)
        if squares:
            axes[-1].set_ylabel("MSE so far")
            axes[-1].legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3)
