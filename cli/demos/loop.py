"""A plant, a node and a controller, with the loop's wandering beside its prediction."""

import subprocess
import sys
import tempfile
from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np

from ...gains_store.compiler import compile_table
from ...gains_store.model import Model
from ...gains_store.model.file import load_model
from ...gains_store.riccati import Floats
from ...sim.control.closing import Loop, loop
from ...sim.control.file import save_feedback
from .. import plots
from ..terminal import aligned, progress
from .plant import standard_error
from .processes import PROGRESS_STEPS, Messages, address, listen, node, process

MODEL = "pendulum"
COST = {"angle": 100, "rate": 1, "torque": 0.1}
STEPS = 10_000
_GAINS = 64
_WARM_UP = 100  # steps that are left out, while the pendulum comes up from its prior
_SIGMAS = 4  # by which the measured cost may differ from the prediction, and still agree
_INPUT_TIMEOUT = 30  # seconds; the plant waits for every input, however busy the machine is


def run(arguments: Namespace, model_path: str) -> dict[str, Any]:
    table = compile_table(load_model(model_path), max_gains=_GAINS)
    predicted = loop(table, COST)
    assert predicted.feedback is not None
    steps = arguments.steps or STEPS
    heard: Messages = {b"status": [], b"est": [], b"meas": [], b"truth": []}
    playing = ["--steps", steps, "--seed", arguments.seed, "--subscribers", 2]
    playing += ["--lockstep", "--input-timeout", _INPUT_TIMEOUT]
    if arguments.rate:
        playing += ["--rate", arguments.rate]

    with ExitStack() as closing:
        shown = closing.enter_context(progress())
        folder = closing.enter_context(tempfile.TemporaryDirectory(prefix="jumpfilter-"))
        save_feedback(table.model, predicted.feedback, f"{folder}/gains")
        inputs = f"ipc://{folder}/inputs"
        simulator = closing.enter_context(process("sim", model_path, *playing, "--sub", inputs))
        source = address(simulator)
        subscriber = closing.enter_context(node(table, [source], heard))
        (estimates,) = subscriber.addresses
        subscriber.connect(source)  # the simulator starts once it sees us and the controller
        closing.enter_context(_controller(estimates, inputs, f"{folder}/gains"))
        for k in range(0, steps, PROGRESS_STEPS):
            listen(subscriber, heard, b"truth", k)
            shown("Running the loop", k / steps)
        listen(subscriber, heard, b"truth", steps - 1)
    return _report(table.model, predicted, heard, arguments.plot)


@contextmanager
def _controller(*words: str) -> Iterator[None]:
    command = [sys.executable, "-P", "-m", "jumpfilter.examples.controller", *words]
    with subprocess.Popen(command) as started:
        try:
            yield
        finally:
            started.terminate()


def describe(report: dict[str, Any]) -> str:
    rows = [("", "predicted", "measured")]
    for name, rms in report["predicted_rms"].items():
        rows.append((f"RMS of {name}", f"{rms:.4g}", f"{report['measured_rms'][name]:.4g}"))
    measured = f"{report['measured_cost']:.4g} +/- {report['measured_error']:.2g}"
    verdict = "agrees" if report["agrees"] else "DISAGREES"
    rows.append(("mean cost", f"{report['predicted_cost']:.4g}", f"{measured}, which {verdict}"))
    rows.append(("  with a Kalman filter", f"{report['kalman_cost']:.4g}", ""))
    return (
        f"The loop of {report['model']} is mean-square stable, with a spectral radius of "
        f"{report['spectral_radius']:.4f}.\n"
        f"A plant, a node and a controller ran {report['steps']:,} steps as three processes. "
        f"{report['lost_share']:.0%} of the readings were lost.\n\n"
    ) + aligned(rows)


def _report(model: Model, predicted: Loop, heard: Messages, plot: str | None) -> dict[str, Any]:
    assert predicted.cost is not None
    assert predicted.kalman_cost is not None
    # A step's input comes back with the next step's measurement.
    states = np.array([message["x"] for message in heard[b"truth"]])
    inputs = np.array([message["u_prev"] for message in heard[b"meas"][1:]])
    values: Floats = np.hstack([states[:-1], inputs])[_WARM_UP:]
    modes = np.array([model.mode_index(message["mode"]) for message in heard[b"meas"]], np.int32)
    costs = values**2 @ [COST[name] for name in predicted.rms]
    if plot:
        plots.load("loop").draw(plot, model, predicted, values, costs, modes[_WARM_UP:-1])

    error = standard_error(costs)
    # The node leaves its table in a long outage, so its cost lies between these two.
    outside = max(costs.mean() - predicted.cost, predicted.kalman_cost - costs.mean())
    measured_rms = np.sqrt(np.mean(values**2, axis=0)).tolist()
    return {
        "model": model.name,
        "steps": len(states),
        "lost_share": float(np.mean(~model.measured[modes].any(axis=1))),
        "spectral_radius": predicted.spectral_radius,
        "predicted_rms": predicted.rms,
        "measured_rms": dict(zip(predicted.rms, measured_rms, strict=True)),
        "predicted_cost": predicted.cost,
        "kalman_cost": predicted.kalman_cost,
        "measured_cost": float(costs.mean()),
        "measured_error": error,
        "agrees": bool(outside < _SIGMAS * error),
    }
