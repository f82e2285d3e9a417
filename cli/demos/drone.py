"""Three sensors as three processes. The GNSS receiver sticks for a while, and heals."""

import time
from argparse import Namespace
from contextlib import ExitStack
from itertools import pairwise
from typing import Any

import numpy as np

from ...gains_store.compiler import compile_table
from ...gains_store.model.file import load_model
from ...gains_store.table import Table
from ...gains_store.table.file import file_size
from .. import plots
from ..terminal import aligned, number, progress
from .processes import Messages, address, listen, node, process

STEPS, RATE = 6000, 600.0
_PHASES = {"healthy": 0.1, "gps stuck": 0.4, "healed": 0.65}  # from these shares of the run
_LEAD = 3.0  # seconds for the processes to start


def run(arguments: Namespace, model_path: str) -> dict[str, Any]:
    steps, rate = arguments.steps or STEPS, arguments.rate or RATE
    heard: Messages = {b"status": [], b"est": [], b"truth": []}
    with ExitStack() as closing:
        shown = closing.enter_context(progress())
        table = compile_table(model := load_model(model_path), progress=shown)
        start, dt = time.time() + _LEAD, model.dt or 1
        stuck = ":".join(str(_PHASES[name] * steps * dt) for name in ("gps stuck", "healed"))
        plant = ("sim", model_path, "--seed", arguments.seed, "--start", start, "--rate", rate)
        faults = ("--jitter", 0.002, "--stick", f"gps={stuck}")
        sims = [
            closing.enter_context(process(*plant, *faults, "--sensor", sensor.name))
            for sensor in model.sensors
        ]
        sources = list(map(address, sims))
        subscriber = closing.enter_context(node(table, sources, heard, "--gate", "5"))
        subscriber.connect(sources[0])
        for k in range(0, steps + 1, 100):
            listen(subscriber, heard, b"truth", k)
            shown("Flying", k / steps)
    return _report(table, heard, start, steps, arguments.plot)


def _report(
    table: Table, heard: Messages, start: float, steps: int, plot: str | None
) -> dict[str, Any]:
    truths, dt = {truth["k"]: truth for truth in heard[b"truth"]}, table.model.dt or 1
    flown = {round((est["t"] - start) / dt): est for est in heard[b"est"]}
    shift = max(flown) - flown[max(flown)]["k"]  # the node counts from the first report
    ends, phases = [round(share * steps) for share in (*_PHASES.values(), 1)], []
    for name, (first, end) in zip(_PHASES, pairwise(ends), strict=True):
        ks = [k for k in range(first, end) if k in flown and k in truths]
        errors = [np.subtract(flown[k]["x"], truths[k]["x"])[:3] for k in ks]
        status = [s for s in heard[b"status"] if (s["k"] or 0) + shift < end][-1]
        phases.append(
            {
                "name": name,
                "seconds": [first * dt, end * dt],
                "rms": _rms(errors),
                "sd": _rms([flown[k]["sd"][:3] for k in ks]),
                "alarms": status["alarms"],
            }
        )
    if plot:
        both = [(flown[k], truths[k]) for k in range(ends[0], steps) if k in flown and k in truths]
        stuck = {"gps stuck": np.array(ends[1:3])}
        plots.load("demo").draw(plot, table.model, *zip(*both, strict=True), {}, stuck)
    sensors = heard[b"status"][-1]["sensors"]
    return {"gains": table.gains, "bytes": file_size(table), "phases": phases, "sensors": sensors}


def _rms(rows: list[Any]) -> float | None:
    return float(np.sqrt(np.square(rows).sum(axis=1).mean())) if rows else None


def describe(report: dict[str, Any]) -> str:
    phases = [
        (
            phase["name"],
            "{:g} to {:g}".format(*phase["seconds"]),
            *(number(phase[key], 2) for key in ("rms", "sd")),
            ", ".join(phase["alarms"]) or "none",
        )
        for phase in report["phases"]
    ]
    sensors = [
        (name, f"{own['used']:,}", f"{own['rejected']:,}", number(own["nis"], 3))
        for name, own in report["sensors"].items()
    ]
    head = ("", "seconds", "position error, m", "published sd, m", "alarms at the end")
    return "\n\n".join(
        [
            "An IMU, a GNSS receiver and a barometer ran as three processes, beside a node.",
            aligned([head, *phases]),
            aligned([("sensor", "used", "rejected", "NIS per output"), *sensors]),
        ]
    )
