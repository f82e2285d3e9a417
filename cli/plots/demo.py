"""A demo's errors within the published sd, and their mean beside the prediction."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ...gains_store.model import Model
from ...gains_store.riccati import Floats
from ...logs.plots.canvas import canvas, panels_over_modes

_STATES = 3  # the first ones, which get a panel each


def draw(
    path: str,
    model: Model,
    estimates: list[dict[str, Any]],
    truths: list[dict[str, Any]],
    squares: dict[str, Floats],
    spans: dict[str, Floats],
) -> None:
    """`squares` has the last steps' squared errors, and `spans` the steps to shade, by label."""
    dt = model.dt or 1
    time = np.array([truth["k"] for truth in truths]) * dt
    true_x = np.array([truth["x"] for truth in truths])
    errors = np.array([estimate["x"] for estimate in estimates]) - true_x
    sd = np.array([estimate["sd"] for estimate in estimates])
    modes = np.array([model.mode_index(estimate["mode"]) for estimate in estimates], np.int32)
    states = model.states[:_STATES]
    panels = len(states) + 1 if squares else len(states)

    with canvas(path, 11, 2.2 * panels + 1.2) as figure:
        axes = panels_over_modes(figure, panels, model, time, modes)
        for i, state in enumerate(states):
            ax = axes[i]
            band = 2 * sd[:, i]
            ax.fill_between(time, -band, band, alpha=0.3, lw=0, label="2 sd", rasterized=True)
            ax.plot(time, errors[:, i], "k", lw=0.3, label="error", rasterized=True)
            for label, (first, last) in spans.items():
                ax.axvspan(first * dt, last * dt, color="C3", alpha=0.1, label=label)
            ax.set_ylabel(state)
        _legend_above(axes[0])
        if squares:
            _running_means(axes[-1], time, squares)


def _running_means(ax: Axes, time: Floats, squares: dict[str, Floats]) -> None:
    for label, values in squares.items():
        means = values.cumsum() / np.arange(1, len(values) + 1)
        shown = len(values) * 19 // 20  # the first few would set the scale
        ax.plot(time[-shown:], means[-shown:], label=label)
    ax.set_ylabel("MSE so far")
    _legend_above(ax)


def _legend_above(ax: Axes) -> None:
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3)
