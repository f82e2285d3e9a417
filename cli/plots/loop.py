"""A closed loop's states and inputs within their predicted RMS, and its cost so far."""

import numpy as np

from ...gains_store.model import Model
from ...gains_store.riccati import Floats, Indices
from ...logs.plots.canvas import canvas, panels_over_modes
from ...sim.control.closing import Loop


def draw(
    path: str, model: Model, predicted: Loop, values: Floats, costs: Floats, modes: Indices
) -> None:
    """`values` has a column for each state and input."""
    time = np.arange(len(values), dtype=np.float64) * (model.dt or 1)
    panels = values.shape[1] + 1
    with canvas(path, 11, 2.2 * panels + 1.2) as figure:
        *axes, of_cost = panels_over_modes(figure, panels, model, time, modes)
        for ax, (name, rms), column in zip(axes, predicted.rms.items(), values.T, strict=True):
            ax.axhspan(-2 * rms, 2 * rms, alpha=0.3, lw=0, label="twice the predicted RMS")
            ax.plot(time, column, "k", lw=0.3, label="measured", rasterized=True)
            ax.set_ylabel(name)
        axes[0].legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2)

        means = costs.cumsum() / np.arange(1, len(costs) + 1)
        shown = slice(len(costs) // 20, None)  # the first few would set the scale
        of_cost.plot(time[shown], means[shown], "k", label="measured")
        of_cost.axhline(predicted.cost or 0, label="predicted")
        of_cost.set_ylabel("mean cost so far")
        of_cost.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2)
