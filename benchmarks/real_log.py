"""`run` on a real log, with its losses and outliers. The tests read the same public file."""

import csv
from functools import partial
from timeit import timeit

import numpy as np
import peers
from jumpfilter.gains_store import Table, compile_table
from jumpfilter.node import Estimator
from measure import ROOT, against, example, interleaved, table

LOG = ROOT.parent / "shared" / "data" / "uwb" / "range_10hz.csv"


def measure(gains: Table, rows: list[dict[str, str]]) -> list[str]:
    model, modes = gains.model, [row["mode"] for row in rows]
    ys, truth = (
        np.array([[float(row[key] or "nan")] for row in rows]) for key in ("range", "true_range")
    )
    runs = {
        "table": lambda: Estimator(gains, gate=5).run(modes, ys),
        "model": lambda: Estimator(model, gate=5).run(modes, ys),
        "statsmodels": peers.statsmodels_log(
            model, np.array(list(map(model.mode_index, modes))), ys
        ),
    }
    if not np.allclose(runs["statsmodels"](), Estimator(model).run(modes, ys).x[-1]):
        raise SystemExit("statsmodels does not compute the right answer")
    ours, calls = runs["table"](), 1 + 50_000 // len(rows)  # a short run alone times cold caches
    repeated = {name: partial(timeit, run, number=calls) for name, run in runs.items()}
    seconds = {name: total / calls for name, total in interleaved(repeated, 15).items()}
    return [
        f"{len(rows):,}",
        f"{np.mean(ours.source == 'table'):.1%}",
        f"{np.sqrt(np.mean((ours.x[:, :1] - truth) ** 2)):.3f}",
        f"{seconds['table'] / len(rows) * 1e9:.0f}",
        against(seconds["statsmodels"] / seconds["table"], 15),
        f"{seconds['statsmodels'] / seconds['model']:.3g}x",
    ]


def main() -> None:
    if not LOG.exists():
        print("\nThe public UWB log is not beside the checkout, so it was not measured.")
        return
    with open(LOG, newline="") as file:
        rows = list(csv.DictReader(file))
    gains = compile_table(example("uwb"))
    header = ["steps", "on the table", "RMS error, m", "ns a step", "against statsmodels"]
    results = [measure(gains, log) for log in (rows, (rows + rows[::-1]) * 40)]
    table("The UWB log", [*header, "the model alone, against statsmodels"], results)


if __name__ == "__main__":
    main()
