import subprocess
import sys
import tempfile
import time
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.resources import files
from typing import Any

import numpy as np

from ...gains_store.compiler import compile_table
from ...gains_store.errors import InputError
from ...gains_store.model.file import load_model
from ...gains_store.table import Table
from ...gains_store.table.file import file_size, save_table
from ...node.estimator import Estimator
from ...node.stream import wire
from ...node.transport.sockets import Subscriber
from .. import options
from ..options import bounded
from ..terminal import aligned, print_json, progress

_EXAMPLES = ("burst", "gnss", "paper", "uwb")
_GAINS = 64
_WARM_UP = 100  # steps left out of the error, while the prior is forgotten
_BATCHES = 20  # errors are correlated in time, so the standard error comes from batch means
_PATIENCE = 30.0  # seconds of silence before the demo gives up

Messages = dict[bytes, list[dict[str, Any]]]


def configure(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("example", nargs="?", choices=_EXAMPLES, default="burst", help="default %(default)s")
    add("--steps", type=bounded(int, 200, 200_000), default=10_000, metavar="N")
    add("--rate", type=bounded(float, 1), default=2000.0, metavar="HZ")
    options.add_seed(parser)
    options.add_json(parser)


def run(arguments: Namespace) -> None:
    model_path = str(files("jumpfilter.examples") / f"{arguments.example}.toml")
    table = compile_table(load_model(model_path), max_gains=_GAINS)
    report = _report(table, _run_loop(arguments, model_path, table))
    if arguments.json:
        print_json(report)
        return
    print(f"Compiled {arguments.example}: {report['gains']:,} gains in {report['bytes']:,} bytes.")
    print(
        f"A simulator and a node ran {report['steps']:,} steps as two processes. None was lost.\n"
    )
    latency = report["latency_us"]
    rows = [
        ("MSE predicted by the compiler", f"{report['predicted_mse']:.4f}"),
        (
            "MSE measured on the node",
            f"{report['measured_mse']:.4f} +/- {report['measured_error']:.4f}",
        ),
        ("MSE of a Kalman filter, same data", f"{report['kalman_mse']:.4f}"),
        ("steps on the table", f"{report['table_share']:.1%}"),
        (
            "latency, plant to reader",
            f"median {latency['p50']:.0f} us, p99 {latency['p99']:.0f} us",
        ),
    ]
    print(aligned(rows))


@contextmanager
def _process(*words: str) -> Iterator[subprocess.Popen[str]]:
    command = [sys.executable, "-P", "-m", "jumpfilter.cli", *words]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.terminate()


def _run_loop(arguments: Namespace, model_path: str, table: Table) -> Messages:
    """Start the two processes, and listen to both as a third."""
    with tempfile.TemporaryDirectory(prefix="jumpfilter-") as folder, progress() as shown:
        save_table(table, f"{folder}/table")
        heard: Messages = {b"status": [], b"est": [], b"meas": [], b"truth": []}
        # The system picks free ports, and each process says which it got.
        plant = ["--steps", str(arguments.steps), "--rate", str(arguments.rate)]
        plant += ("--seed", str(arguments.seed), "--subscribers", "2", "--pub", "tcp://127.0.0.1:*")
        with _process("sim", model_path, *plant) as sim:
            source = _address(sim)
            with (
                _process(
                    "node", f"{folder}/table", "--sub", source, "--pub", "tcp://127.0.0.1:*"
                ) as node,
                Subscriber([_address(node)], heard) as subscriber,
            ):
                _listen(subscriber, heard, b"status", 0)
                subscriber.connect(source)  # the simulator starts once it sees us too
                for k in range(0, arguments.steps, 100):
                    _listen(subscriber, heard, b"est", k)
                    shown("Running the loop", k / arguments.steps)
                _listen(subscriber, heard, b"est", arguments.steps - 1)
                _listen(subscriber, heard, b"truth", arguments.steps - 1)
        return heard


def _address(process: subprocess.Popen[str]) -> str:
    line = process.stderr.readline() if process.stderr else ""
    if not line.rpartition(" ")[2].startswith("tcp://"):
        raise InputError(f"a process of the demo did not start: {line.strip()}")
    return line.split()[-1]


def _listen(subscriber: Subscriber, heard: Messages, topic: bytes, k: int) -> None:
    """Collect messages until `topic` has reached step k."""
    while not heard[topic] or (heard[topic][-1]["k"] or 0) < k:
        frames = subscriber.receive(round(_PATIENCE * 1000))
        if frames is None:
            raise InputError(f"the demo heard nothing for {_PATIENCE:g} s")
        heard[frames[0]].append({"heard": time.time(), **wire.unpack(frames[1])})


def _report(table: Table, heard: Messages) -> dict[str, Any]:
    estimates, truths, measurements = heard[b"est"], heard[b"truth"], heard[b"meas"]
    lost = truths[-1]["k"] + 1 - min(len(estimates), len(truths), len(measurements))
    if lost:
        raise InputError(f"this machine could not keep up, and lost {lost} steps; lower --rate")
    truth = np.array([message["x"] for message in truths])
    modes, ys = zip(*((message["mode"], message["y"]) for message in measurements), strict=True)
    kalman = Estimator(table, online=True).run(modes, ys).x_next
    ours = np.array([message["x_next"] for message in estimates])
    errors, kalman_errors = (((x[:-1] - truth[1:]) ** 2).sum(1)[_WARM_UP:] for x in (ours, kalman))
    batches = [batch.mean() for batch in np.array_split(errors, _BATCHES)]
    delays = [1e6 * (est["heard"] - t["sent"]) for est, t in zip(estimates, truths, strict=True)]
    return {
        "gains": table.gains,
        "bytes": file_size(table),
        "steps": len(truths),
        "lost": lost,
        "predicted_mse": table.steady_mse,
        "measured_mse": float(errors.mean()),
        "measured_error": float(np.std(batches, ddof=1) / np.sqrt(_BATCHES)),
        "kalman_mse": float(kalman_errors.mean()),
        "table_share": float(np.mean([message["source"] == "table" for message in estimates])),
        "latency_us": {f"p{q}": float(np.percentile(delays, q)) for q in (50, 99)},
    }
