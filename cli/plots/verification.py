"""How the measured errors of a Monte Carlo run settle toward the predicted ones."""

import numpy as np

from ...logs.plots.canvas import canvas
from ...sim.checks.monte_carlo import QUANTITIES, Check


def draw(path: str, name: str, checks: dict[str, dict[str, Check]]) -> None:
    with canvas(path, 11, 3 * len(checks) + 0.6) as figure:
        rows = figure.subplots(len(checks), len(QUANTITIES), squeeze=False)
        for axes, (part, found) in zip(rows, checks.items(), strict=True):
            for ax, (quantity, check) in zip(axes, found.items(), strict=True):
                count = np.arange(1, len(check.runs) + 1)
                settled = slice(len(count) // 20, None)  # the first few would set the scale
                ax.axhspan(check.low, check.high, color="C2", alpha=0.15, label="band for all runs")
                ax.axhline(check.predicted, color="k", ls="--", lw=1, label="predicted")
                ax.plot(
                    count[settled], (check.runs.cumsum() / count)[settled], label="measured so far"
                )
                verdict = "agrees" if check.agrees else "DISAGREES"
                ax.set(title=f"{part} {quantity.upper()}: {verdict}", xlabel="independent runs")
        figure.legend(*rows[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
        figure.suptitle(name)
