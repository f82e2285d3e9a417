"""A wheeled robot and its node. Its GNSS has outliers, and is lost for a time."""

from argparse import Namespace
from contextlib import ExitStack
from math import dist
from typing import Any, NamedTuple

import numpy as np

from ...gains_store.compiler import compile_table
from ...gains_store.model import Model
from ...gains_store.model.file import load_model
from ...gains_store.riccati import Floats
from ..terminal import aligned, number, progress
from .journey import Journey, Phase, rms
from .processes import PROGRESS_STEPS, Messages, address, listen, node, process

STEPS = 4000
RATE = 500.0  # steps a second
_OUTLIERS = 0.03  # the share of the receiver's reports
_WILD = 5.0  # metres from the truth: over any good fix, and under any outlier
_EXTRA_STEPS = 100  # that are played, so that the node has no need to wait for the last ones
_RECEIVER = "gnss"
_PLACE = slice(2)  # of the model's states, like the next
_HEADING = slice(2, 3)
_LEARNT = ("gyro_bias", "wheel_scale")

_OUTAGE = Phase("no GNSS", 0.45, 0.7)
_PHASES = (Phase("healthy", 0.1, _OUTAGE.start), _OUTAGE, Phase("GNSS again", _OUTAGE.end, 1))


class _Fix(NamedTuple):
    """A report of the receiver."""

    place: list[float]
    is_outlier: bool
    is_rejected: bool


def run(arguments: Namespace, model_path: str) -> dict[str, Any]:
    steps = arguments.steps or STEPS
    model = load_model(model_path)
    heard = _drive(model, model_path, steps, arguments.rate or RATE, arguments.seed)
    journey = Journey(heard, start=0, dt=model.dt or 1)
    fixes = _fixes(journey, heard[b"meas"], steps)
    if arguments.plot:
        _draw(arguments.plot, model, journey, fixes, steps)
    return {
        "phases": [_phase_report(model, journey, phase, steps) for phase in _PHASES],
        "learnt": _learnt(model, journey, steps),
        "fixes": {
            "good": _verdicts([fix for fix in fixes if not fix.is_outlier]),
            "outliers": _verdicts([fix for fix in fixes if fix.is_outlier]),
        },
    }


def _drive(model: Model, model_path: str, steps: int, rate: float, seed: int) -> Messages:
    heard: Messages = {b"status": [], b"est": [], b"meas": [], b"truth": []}
    seconds = steps * (model.dt or 1)
    outage = f"{_RECEIVER}={_OUTAGE.start * seconds}:{_OUTAGE.end * seconds}"
    faults = ("--outliers", _OUTLIERS, "--silence", outage)
    playing = ("--steps", steps + _EXTRA_STEPS, "--rate", rate, "--seed", seed, "--subscribers", 2)
    with ExitStack() as closing:
        shown = closing.enter_context(progress())
        simulator = closing.enter_context(process("sim", model_path, *playing, *faults))
        source = address(simulator)
        serving = node(compile_table(model), [source], heard, "--gate", "4", "--cov")
        subscriber = closing.enter_context(serving)
        subscriber.connect(source)  # the simulator starts once it sees us too
        for k in range(0, steps, PROGRESS_STEPS):
            listen(subscriber, heard, b"est", k)
            shown("Driving", k / steps)
        listen(subscriber, heard, b"est", steps - 1)
        listen(subscriber, heard, b"truth", steps - 1)
    return heard


def _fixes(journey: Journey, reports: list[dict[str, Any]], steps: int) -> list[_Fix]:
    places = {round(report["t"] / journey.dt): report["y"] for report in reports}
    fixes = []
    for estimate, truth in zip(*journey.during(range(steps)), strict=True):
        if place := places.get(truth["k"]):
            is_outlier = dist(place, truth["x"][_PLACE]) > _WILD
            fixes.append(_Fix(place, is_outlier, _RECEIVER in estimate.get("rejected", ())))
    return fixes


def _verdicts(fixes: list[_Fix]) -> dict[str, int]:
    rejected = sum(fix.is_rejected for fix in fixes)
    return {"used": len(fixes) - rejected, "rejected": rejected}


def _column(messages: list[dict[str, Any]], field: str, model: Model) -> Floats:
    return np.reshape([message[field] for message in messages], (-1, len(model.states)))


def _phase_report(model: Model, journey: Journey, phase: Phase, total: int) -> dict[str, Any]:
    steps = phase.steps(total)
    estimates, truths = journey.during(steps)
    errors = model.wrapped(_column(estimates, "x", model) - _column(truths, "x", model))
    sd = _column(estimates, "sd", model)
    return {
        "name": phase.name,
        "seconds": [steps.start * journey.dt, steps.stop * journey.dt],
        "rms": rms(errors[:, _PLACE].tolist()),
        "sd": rms(sd[:, _PLACE].tolist()),
        "heading_rms": rms(errors[:, _HEADING].tolist()),
        "heading_sd": rms(sd[:, _HEADING].tolist()),
        "alarms": journey.alarms_before(steps.stop),
    }


def _learnt(model: Model, journey: Journey, steps: int) -> dict[str, dict[str, float]]:
    """The states that no sensor measures, at the end."""
    estimates, truths = journey.during(range(steps))
    last = {"estimate": estimates[-1]["x"], "sd": estimates[-1]["sd"], "truth": truths[-1]["x"]}
    return {
        state: {field: values[model.states.index(state)] for field, values in last.items()}
        for state in _LEARNT
    }


def _draw(path: str, model: Model, journey: Journey, fixes: list[_Fix], steps: int) -> None:
    from ...logs.plots.path import Scene, draw  # which needs matplotlib

    estimates, truths = journey.during(range(steps))
    places = _column(estimates, "x", model)[:, _PLACE]
    covariances = np.array([estimate["cov"] for estimate in estimates])[:, _PLACE, _PLACE]
    scene = Scene(
        title="The rover, as its node published it. Fixes beyond the view stand on its edge.",
        axis_names=("x, m", "y, m"),
        estimate=places,
        covariances_at=lambda rows: covariances[rows],
        truth=_column(truths, "x", model)[:, _PLACE],
        measured=np.reshape([fix.place for fix in fixes if not fix.is_rejected], (-1, 2)),
        rejected=np.reshape([fix.place for fix in fixes if fix.is_rejected], (-1, 2)),
    )
    draw(path, scene)


def describe(report: dict[str, Any]) -> str:
    phases = [["", "seconds", "error, m", "sd, m", "heading error, rad", "sd, rad", "alarms"]]
    for phase in report["phases"]:
        start, end = phase["seconds"]
        figures = [number(phase[key], 2) for key in ("rms", "sd", "heading_rms", "heading_sd")]
        alarms = ", ".join(phase["alarms"]) or "none"
        phases.append([phase["name"], f"{start:g} to {end:g}", *figures, alarms])

    learnt = [["at the end", "estimate", "sd", "truth"]]
    for state, last in report["learnt"].items():
        learnt.append([state, *(f"{last[key]:.4f}" for key in ("estimate", "sd", "truth"))])

    fixes = [["GNSS fixes", "used", "rejected"]]
    for kind, counts in report["fixes"].items():
        fixes.append([kind, f"{counts['used']:,}", f"{counts['rejected']:,}"])

    title = "A rover with wheels, a gyro and a GNSS receiver ran as one process, beside a node."
    return "\n\n".join([title, aligned(phases), aligned(learnt), aligned(fixes)])
