"""How the measured errors of a Monte Carlo run settle toward the predicted ones."""

import numpy as np
from matplotlib.axes import Axes

from ...logs.plots.canvas import canvas
from ...sim.checks.monte_carlo import QUANTITIES, Check


def draw(path: str, name: str, parts: dict[str, dict[str, Check]]) -> None:
    """A row for each part of the table, and a column for each quantity."""
    with canvas(path, 11, 3 * len(parts) + 0.6) as figure:
        grid = figure.subplots(len(parts), len(QUANTITIES), squeeze=False)
        for row, (part, checks) in enumerate(parts.items()):
            for column, quantity in enumerate(QUANTITIES):
                _panel(grid[row, column], f"{part} {quantity.upper()}", checks[quantity])
        handles, labels = grid[0, 0].get_legend_handles_labels()
        figure.legend(handles, labels, loc="outside lower center", ncols=3)
        figure.suptitle(name)


def _panel(ax: Axes, title: str, check: Check) -> None:
    runs = np.arange(1, len(check.runs) + 1)
    means = check.runs.cumsum() / runs
    shown = slice(len(runs) // 20, None)  # the first few would set the scale
    ax.axhspan(check.low, check.high, color="C2", alpha=0.15, label="band for all runs")
    ax.axhline(check.predicted, color="k", ls="--", lw=1, label="predicted")
    ax.plot(runs[shown], means[shown], label="measured so far")
    verdict = "agrees" if check.agrees else "DISAGREES"
    ax.set(title=f"{title}: {verdict}", xlabel="independent runs")
