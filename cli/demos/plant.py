"""A simulator and a node, with the node's error beside the compiler's prediction."""

from argparse import Namespace
from typing import Any

import numpy as np

from ...gains_store.compiler import compile_table
from ...gains_store.errors import InputError
from ...gains_store.model.file import load_model
from ...gains_store.table import Table
from ...gains_store.table.file import file_size
from ...node.estimator import Estimator
from ...sim.checks.expectations import expect_path
from .. import plots
from ..terminal import aligned, progress
from .processes import Messages, address, listen, node, process

STEPS, RATE = 10_000, 2000.0
_GAINS = 64
_WARM_UP = 100  # steps left out of the error, while the prior is forgotten
_BATCHES = 20  # errors are correlated in time, so the standard error comes from batch means


def run(arguments: Namespace, model_path: str) -> dict[str, Any]:
    table = compile_table(load_model(model_path), max_gains=_GAINS)
    steps, rate = arguments.steps or STEPS, arguments.rate or RATE
    heard: Messages = {b"status": [], b"est": [], b"meas": [], b"truth": []}
    plant = ("--steps", steps, "--rate", rate, "--seed", arguments.seed, "--subscribers", 2)
    with (
        progress() as shown,
        process("sim", model_path, *plant) as sim,
        node(table, [source := address(sim)], heard) as subscriber,
    ):
        subscriber.connect(source)  # the simulator starts once it sees us too
        for k in range(0, steps, 100):
            listen(subscriber, heard, b"est", k)
            shown("Running the loop", k / steps)
        listen(subscriber, heard, b"est", steps - 1)
        listen(subscriber, heard, b"truth", steps - 1)
    return {"model": table.model.name, **_report(table, heard, arguments.plot)}


def describe(report: dict[str, Any]) -> str:
    off = (report["measured_mse"] - report["path_mse"]) / report["path_error"]
    verdict = "agrees" if abs(off) < 4 else f"DISAGREES, by {abs(off):.0f} sd"
    rows = [
        (
            "MSE predicted for the modes that occurred",
            "{path_mse:.4f} +/- {path_error:.4f}".format(**report),
        ),
        ("MSE measured on the node", f"{report['measured_mse']:.4f}, which {verdict}"),
        ("MSE of a Kalman filter, same data", f"{report['kalman_mse']:.4f}"),
        ("MSE of the table in the long run", f"{report['predicted_mse']:.4f}"),
        ("steps on the table", f"{report['table_share']:.1%}"),
        (
            "latency, plant to reader",
            "median {p50:.0f} us, p99 {p99:.0f} us".format(**report["latency_us"]),
        ),
    ]
    return (
        f"Compiled {report['model']}: {report['gains']:,} gains in {report['bytes']:,} bytes.\n"
        f"A simulator and a node ran {report['steps']:,} steps as two processes. None was lost.\n\n"
    ) + aligned(rows)


def _report(table: Table, heard: Messages, plot: str | None) -> dict[str, Any]:
    estimates, truths, measurements = heard[b"est"], heard[b"truth"], heard[b"meas"]
    lost = truths[-1]["k"] + 1 - min(len(estimates), len(truths), len(measurements))
    if lost:
        raise InputError(f"this machine could not keep up, and lost {lost} steps; lower --rate")
    truth = np.array([message["x"] for message in truths])
    modes, ys = zip(*((message["mode"], message["y"]) for message in measurements), strict=True)
    kalman = Estimator(table, online=True).run(modes, ys).x_next
    ours = np.array([message["x_next"] for message in estimates])
    errors, kalman_errors = (((x[:-1] - truth[1:]) ** 2).sum(1)[_WARM_UP:] for x in (ours, kalman))
    twin = Estimator(table).run(modes, ys)
    expected, spread = expect_path(table.model, twin.mode_numbers[:-1], twin.cov[:-1], _WARM_UP)
    if plot:
        squares = {"measured": errors, "predicted for these modes": expected}
        plots.load("demo").draw(plot, table.model, estimates, truths, squares, {})
    batches = [batch.mean() for batch in np.array_split(errors, _BATCHES)]
    delays = [1e6 * (est["heard"] - t["sent"]) for est, t in zip(estimates, truths, strict=True)]
    return {
        "gains": table.gains,
        "bytes": file_size(table),
        "steps": len(truths),
        "lost": lost,
        "predicted_mse": table.steady_mse,
        "path_mse": float(expected.mean()),
        "path_error": spread,
        "measured_mse": float(errors.mean()),
        "measured_error": float(np.std(batches, ddof=1) / np.sqrt(_BATCHES)),
        "kalman_mse": float(kalman_errors.mean()),
        "table_share": float(np.mean([message["source"] == "table" for message in estimates])),
        "latency_us": {f"p{q}": float(np.percentile(delays, q)) for q in (50, 99)},
    }
