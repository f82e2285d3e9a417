"""The paper's figure: the MSE of each clustering against its number of clusters."""

from math import isfinite
from typing import Any

from matplotlib.ticker import MaxNLocator

from ...logs.plots.canvas import canvas, log_scale


def draw(path: str, name: str, measure: str, rows: list[dict[str, Any]]) -> None:
    stable = [row for row in rows if isfinite(row["mse"])]
    with canvas(path, 6.5, 4.2) as figure:
        ax = figure.subplots()
        for on_front, style, label in (
            (False, "C0o", "clusterings"),
            (True, "C3*", "Pareto front"),
        ):
            points = [(row["count"], row["mse"]) for row in stable if row["pareto"] == on_front]
            if points:
                ax.plot(
                    *zip(*points, strict=True),
                    style,
                    ms=11 if on_front else 5,
                    alpha=0.7,
                    label=label,
                )
        for row in stable:
            if row["pareto"] and len(row["clusters"]) <= 30:
                at = (row["count"], row["mse"])
                ax.annotate(row["clusters"], at, (8, -3), textcoords="offset points", fontsize=8)
        diverging = f" ({len(rows) - len(stable)} diverge)" if len(stable) < len(rows) else ""
        ax.set(title=name + diverging, xlabel="clusters", ylabel=measure)
        ax.set_xlim(0.7, max(row["count"] for row in rows) + 0.7)
        ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        if stable:
            ax.legend()
            if stable[-1]["mse"] > 10 * stable[0]["mse"] > 0:
                log_scale(ax.yaxis)
