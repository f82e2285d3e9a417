"""The paper's figure: the MSE of each clustering against its number of clusters."""

from math import isfinite
from typing import Any

from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ...logs.plots.canvas import canvas, log_scale

_LONGEST_LABEL = 30  # letters
_MARGIN = 0.7  # clusters, which leaves room for the labels on the right
_WIDE_RANGE = 10  # the ratio of the worst MSE to the best, above which the axis is logarithmic


def draw(path: str, name: str, measure: str, rows: list[dict[str, Any]]) -> None:
    """`rows` are the report's clusterings, the best first."""
    stable = [row for row in rows if isfinite(row["mse"])]
    front = [row for row in stable if row["pareto"]]
    others = [row for row in stable if not row["pareto"]]
    title = name
    if len(stable) < len(rows):
        title += f" ({len(rows) - len(stable)} diverge)"

    with canvas(path, 6.5, 4.2) as figure:
        ax = figure.subplots()
        _mark(ax, others, "C0o", size=5, label="clusterings")
        _mark(ax, front, "C3*", size=11, label="Pareto front")
        _label(ax, front)
        ax.set(title=title, xlabel="clusters", ylabel=measure)
        ax.set_xlim(0.7, max(row["count"] for row in rows) + _MARGIN)
        ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        if stable:
            ax.legend()
            best = stable[0]["mse"]
            worst = stable[-1]["mse"]
            if best > 0 and worst > _WIDE_RANGE * best:
                log_scale(ax.yaxis)


def _mark(ax: Axes, rows: list[dict[str, Any]], style: str, size: int, label: str) -> None:
    if rows:
        counts = [row["count"] for row in rows]
        errors = [row["mse"] for row in rows]
        ax.plot(counts, errors, style, ms=size, alpha=0.7, label=label)


def _label(ax: Axes, rows: list[dict[str, Any]]) -> None:
    for row in rows:
        if len(row["clusters"]) <= _LONGEST_LABEL:
            point = (row["count"], row["mse"])
            ax.annotate(row["clusters"], point, (8, -3), textcoords="offset points", fontsize=8)
