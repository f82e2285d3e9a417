"""Three sensors as three processes. The GNSS receiver sticks for a while, and heals."""

import time
from argparse import Namespace
from contextlib import ExitStack
from typing import Any

import numpy as np

from ...gains_store.compiler import compile_table
from ...gains_store.errors import InputError
from ...gains_store.model import Model
from ...gains_store.model.file import load_model
from ...gains_store.recursion import Progress
from ...gains_store.table import Table
from ...gains_store.table.file import file_size
from .. import plots
from ..terminal import aligned, number, progress
from .journey import Journey, Phase, rms
from .processes import PROGRESS_STEPS, Messages, address, listen, node, process

STEPS = 6000
RATE = 600.0  # steps a second
_LEADS = (3.0, 10.0, 25.0)  # seconds for the processes to start, at each attempt
_JITTER = 0.002  # seconds, at most, by which a sensor's stamp is wrong
_POSITION = slice(3)  # of the model's states


_STUCK = Phase("gps stuck", 0.4, 0.65)
_PHASES = (Phase("healthy", 0.1, _STUCK.start), _STUCK, Phase("healed", _STUCK.end, 1))


def run(arguments: Namespace, model_path: str) -> dict[str, Any]:
    steps = arguments.steps or STEPS
    model = load_model(model_path)
    with progress() as shown:
        table = compile_table(model, progress=shown)
        for lead in _LEADS:
            start = time.time() + lead
            if heard := _fly(arguments, model_path, table, start, shown):
                break
        else:
            raise InputError(f"the processes of the demo did not start in {lead:g} s")

    journey = Journey(heard, start, model.dt or 1)
    phases = [_phase_report(journey, phase.name, phase.steps(steps)) for phase in _PHASES]
    if arguments.plot:
        _draw(arguments.plot, model, journey, steps)
    sensors = heard[b"status"][-1]["sensors"]
    return {"gains": table.gains, "bytes": file_size(table), "phases": phases, "sensors": sensors}


def _fly(
    arguments: Namespace, model_path: str, table: Table, start: float, shown: Progress
) -> Messages | None:
    """None if the node was not ready by the start."""
    steps = arguments.steps or STEPS
    rate = arguments.rate or RATE
    seconds = steps * (table.model.dt or 1)
    heard: Messages = {b"status": [], b"est": [], b"truth": []}
    # With one seed and one start, the three processes play the same plant.
    plant = ("sim", model_path, "--seed", arguments.seed, "--start", start, "--rate", rate)
    spell = f"gps={_STUCK.start * seconds}:{_STUCK.end * seconds}"
    faults = ("--jitter", _JITTER, "--stick", spell)
    with ExitStack() as closing:
        simulators = [
            closing.enter_context(process(*plant, *faults, "--sensor", sensor.name))
            for sensor in table.model.sensors
        ]
        sources = [address(simulator) for simulator in simulators]
        subscriber = closing.enter_context(node(table, sources, heard, "--gate", "5"))
        if time.time() > start:
            return None
        subscriber.connect(sources[0])  # each of them publishes the truth
        for k in range(0, steps + 1, PROGRESS_STEPS):
            listen(subscriber, heard, b"truth", k)
            shown("Flying", k / steps)
    return heard


def _phase_report(journey: Journey, name: str, steps: range) -> dict[str, Any]:
    estimates, truths = journey.during(steps)
    errors = [
        np.subtract(estimate["x"], truth["x"])[_POSITION]
        for estimate, truth in zip(estimates, truths, strict=True)
    ]
    return {
        "name": name,
        "seconds": [steps.start * journey.dt, steps.stop * journey.dt],
        "rms": rms(errors),
        "sd": rms([estimate["sd"][_POSITION] for estimate in estimates]),
        "alarms": journey.alarms_before(steps.stop),
    }


def _draw(path: str, model: Model, journey: Journey, steps: int) -> None:
    first_step = _PHASES[0].steps(steps).start
    estimates, truths = journey.during(range(first_step, steps))
    stuck = _STUCK.steps(steps)
    spans = {_STUCK.name: np.array([stuck.start, stuck.stop])}
    plots.load("demo").draw(path, model, estimates, truths, squares={}, spans=spans)


def describe(report: dict[str, Any]) -> str:
    phases = [("", "seconds", "position error, m", "published sd, m", "alarms at the end")]
    for phase in report["phases"]:
        start, end = phase["seconds"]
        row = (
            phase["name"],
            f"{start:g} to {end:g}",
            number(phase["rms"], 2),
            number(phase["sd"], 2),
            ", ".join(phase["alarms"]) or "none",
        )
        phases.append(row)

    sensors = [("sensor", "used", "rejected", "NIS per output")]
    for name, sensor in report["sensors"].items():
        nis = number(sensor["nis"], 3)
        sensors.append((name, f"{sensor['used']:,}", f"{sensor['rejected']:,}", nis))

    title = "An IMU, a GNSS receiver and a barometer ran as three processes, beside a node."
    return "\n\n".join([title, aligned(phases), aligned(sensors)])
