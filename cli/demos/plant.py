"""A simulator and a node, with the node's error beside the compiler's prediction."""

from argparse import Namespace
from contextlib import ExitStack
from typing import Any

import numpy as np

from ...gains_store.compiler import compile_table
from ...gains_store.errors import InputError
from ...gains_store.model.file import load_model
from ...gains_store.riccati import Floats
from ...gains_store.table import Table
from ...gains_store.table.file import file_size
from ...node.estimator import Estimator
from ...sim.checks.expectations import expect_path
from .. import plots
from ..terminal import aligned, progress
from .processes import PROGRESS_STEPS, Messages, address, listen, node, process

STEPS = 10_000
RATE = 2000.0  # steps a second
_GAINS = 64
_SIGMAS = 4  # by which the measured error may differ from the prediction, and still agree
_WARM_UP = 100  # steps left out of the error, while the prior is forgotten
_BATCHES = 20  # errors are correlated in time, so the standard error comes from batch means


def run(arguments: Namespace, model_path: str) -> dict[str, Any]:
    table = compile_table(load_model(model_path), max_gains=_GAINS)
    steps = arguments.steps or STEPS
    rate = arguments.rate or RATE
    heard: Messages = {b"status": [], b"est": [], b"meas": [], b"truth": []}
    playing = ("--steps", steps, "--rate", rate, "--seed", arguments.seed, "--subscribers", 2)
    with ExitStack() as closing:
        shown = closing.enter_context(progress())
        simulator = closing.enter_context(process("sim", model_path, *playing))
        source = address(simulator)
        subscriber = closing.enter_context(node(table, [source], heard))
        subscriber.connect(source)  # the simulator starts once it sees us too
        for k in range(0, steps, PROGRESS_STEPS):
            listen(subscriber, heard, b"est", k)
            shown("Running the loop", k / steps)
        listen(subscriber, heard, b"est", steps - 1)
        listen(subscriber, heard, b"truth", steps - 1)
    return {"model": table.model.name, **_report(table, heard, arguments.plot)}


def describe(report: dict[str, Any]) -> str:
    sigmas = abs((report["measured_mse"] - report["path_mse"]) / report["path_error"])
    verdict = "agrees" if sigmas < _SIGMAS else f"DISAGREES, by {sigmas:.0f} sd"
    predicted = f"{report['path_mse']:.4f} +/- {report['path_error']:.4f}"
    latency = report["latency_us"]
    delays = f"median {latency['p50']:.0f} us, p99 {latency['p99']:.0f} us"
    rows = [
        ("MSE predicted for the modes that occurred", predicted),
        ("MSE measured on the node", f"{report['measured_mse']:.4f}, which {verdict}"),
        ("MSE of a Kalman filter, same data", f"{report['kalman_mse']:.4f}"),
        ("MSE of the table in the long run", f"{report['predicted_mse']:.4f}"),
        ("steps on the table", f"{report['table_share']:.1%}"),
        ("latency, plant to reader", delays),
    ]
    return (
        f"Compiled {report['model']}: {report['gains']:,} gains in {report['bytes']:,} bytes.\n"
        f"A simulator and a node ran {report['steps']:,} steps as two processes. None was lost.\n\n"
    ) + aligned(rows)


def _report(table: Table, heard: Messages, plot: str | None) -> dict[str, Any]:
    estimates = heard[b"est"]
    truths = heard[b"truth"]
    measurements = heard[b"meas"]
    lost = truths[-1]["k"] + 1 - min(len(estimates), len(truths), len(measurements))
    if lost:
        raise InputError(f"this machine could not keep up, and lost {lost} steps; lower --rate")

    true_x = np.array([message["x"] for message in truths])
    modes = [message["mode"] for message in measurements]
    ys = [message["y"] for message in measurements]
    errors = _squared_errors(np.array([message["x_next"] for message in estimates]), true_x)
    kalman_errors = _squared_errors(Estimator(table, online=True).run(modes, ys).x_next, true_x)

    # The node published no covariances, so an estimator like its own works them out again.
    twin = Estimator(table).run(modes, ys)
    expected, spread = expect_path(table.model, twin.mode_numbers[:-1], twin.cov[:-1], _WARM_UP)
    if plot:
        squares = {"measured": errors, "predicted for these modes": expected}
        plots.load("demo").draw(plot, table.model, estimates, truths, squares=squares, spans={})

    delays_us = [
        1e6 * (estimate["heard"] - truth["sent"])
        for estimate, truth in zip(estimates, truths, strict=True)
    ]
    return {
        "gains": table.gains,
        "bytes": file_size(table),
        "steps": len(truths),
        "lost": lost,
        "predicted_mse": table.steady_mse,
        "path_mse": float(expected.mean()),
        "path_error": spread,
        "measured_mse": float(errors.mean()),
        "measured_error": standard_error(errors),
        "kalman_mse": float(kalman_errors.mean()),
        "table_share": float(np.mean([message["source"] == "table" for message in estimates])),
        "latency_us": {f"p{rank}": float(np.percentile(delays_us, rank)) for rank in (50, 99)},
    }


def standard_error(values: Floats) -> float:
    """Of the mean of a series."""
    batches = [batch.mean() for batch in np.array_split(values, _BATCHES)]
    return float(np.std(batches, ddof=1) / np.sqrt(_BATCHES))


def _squared_errors(x_next: Floats, true_x: Floats) -> Floats:
    """Of each step's prediction against the next step's truth, after the warm-up."""
    squares: Floats = ((x_next[:-1] - true_x[1:]) ** 2).sum(axis=1)
    return squares[_WARM_UP:]
