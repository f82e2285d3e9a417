"""Error against table size, for tries, windows and fitted tables."""

from typing import Any, NamedTuple

import numpy as np

from ...gains_store.search.size_curves import TRIE_HORIZON, SizeCurves
from ...logs.plots.canvas import canvas, log_scale


class _Series(NamedTuple):
    """One kind of table, and how it is drawn."""

    points: list[tuple[int, float]]  # the gains and the error of each
    label: str
    style: str
    marker_size: int
    steady: bool = True  # a trie has no steady error to set against the Kalman limit


def draw(path: str, curves: SizeCurves, report: dict[str, Any]) -> None:
    figures = report.get("weighted", report)
    limit = figures["kalman_limit"] or np.nan
    measure = "weighted MSE" if "weighted" in report else "MSE"
    this_table = (report["gains"] - report["trie_gains"], figures["steady_mse"])
    tries_label = f"the paper's tries, at step {TRIE_HORIZON}"
    all_series = [
        _Series(curves.tries, tries_label, "C3^:", marker_size=6, steady=False),
        _Series(curves.windows, "windows", "C1s-", marker_size=5),
        _Series(curves.fitted, "fitted tables", "C0o-", marker_size=4),
        _Series([this_table], "this table", "k*", marker_size=12),
    ]

    with canvas(path, 10, 4.2) as figure:
        error_ax, gap_ax = figure.subplots(1, 2)
        for series in all_series:
            stable = [(gains, error) for gains, error in series.points if np.isfinite(error)]
            sizes, errors = np.array(stable).reshape(-1, 2).T
            error_ax.plot(sizes, errors, series.style, ms=series.marker_size, label=series.label)
            if series.steady:
                percent_above = np.where(errors > limit, 100 * (errors - limit) / limit, np.nan)
                gap_ax.plot(sizes, percent_above, series.style, ms=series.marker_size)
        error_ax.axhline(limit, color="k", ls="--", lw=1, label="Kalman limit")
        gap_ax.axhline(1, color="grey", lw=1)
        # On a schedule no table may be above the limit, and a log scale needs some point.
        gap_ax.update_datalim([(report["gains"], 1)])
        error_ax.set(title=report["model"], ylabel=measure)
        gap_ax.set(title="steady error, close up", ylabel="% above the Kalman limit")
        for ax in (error_ax, gap_ax):
            ax.set_xlabel("gains")
            log_scale(ax.xaxis)
            log_scale(ax.yaxis)
        error_ax.legend()
