"""Error against table size, for tries, windows and fitted tables."""

from typing import Any

import numpy as np

from ...gains_store.search.size_curves import TRIE_HORIZON, SizeCurves
from ...logs.plots.canvas import canvas, log_scale


def draw(path: str, curves: SizeCurves, report: dict[str, Any]) -> None:
    figures = report.get("weighted", report)
    limit = figures["kalman_limit"] or np.nan
    what = "weighted MSE" if "weighted" in report else "MSE"
    this = [(report["gains"] - report["trie_gains"], figures["steady_mse"])]
    series = [
        (curves.tries, "C3^:", 6, f"the paper's tries, at step {TRIE_HORIZON}"),
        (curves.windows, "C1s-", 5, "windows"),
        (curves.fitted, "C0o-", 4, "fitted tables"),
        (this, "k*", 12, "this table"),
    ]
    with canvas(path, 10, 4.2) as figure:
        error, gap = figure.subplots(1, 2)
        for points, style, size, label in series:
            gains, cost = np.array([p for p in points if np.isfinite(p[1])]).reshape(-1, 2).T
            error.plot(gains, cost, style, ms=size, label=label)
            if points is not curves.tries:  # a trie has no steady error to compare
                above = np.where(cost > limit, 100 * (cost - limit) / (limit or 1), np.nan)
                gap.plot(gains, above, style, ms=size)
        error.axhline(limit, color="k", ls="--", lw=1, label="Kalman limit")
        gap.axhline(1, color="grey", lw=1)
        error.set(title=report["model"], ylabel=what)
        gap.set(title="steady error, close up", ylabel="% above the Kalman limit")
        for ax in (error, gap):
            ax.set_xlabel("gains")
            log_scale(ax.xaxis)
            log_scale(ax.yaxis)
        error.legend()
