"""`jumpfilter loop`: a controller's gains, and whether the loop will hold."""

import os
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from dataclasses import asdict
from textwrap import fill

from ...gains_store.model import Model
from ...gains_store.riccati import Floats
from ...gains_store.table.file import load_table_or_model
from ...sim.checks.runs import model_of
from ...sim.control.closing import Loop, loop
from ...sim.control.file import load_feedback, save_feedback
from .. import options
from ..plants import load_plant
from ..table_report import NOTE_WIDTH
from ..terminal import aligned, note, number, print_json, progress

_STABILITY = {
    "stable": "below 1, so the loop is mean-square stable",
    "unstable": "above 1, so the loop is UNSTABLE",
    "marginal": "so the loop is NOT STABLE: some state never decays",
}


def configure(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("table", help="a gain table from `jumpfilter compile`, or a model")
    add(
        "--cost",
        type=_cost,
        metavar="NAME=W,...",
        help="a weight for the square of each state and input; those left out weigh 0",
    )
    add(
        "--feedback",
        metavar="GAINS",
        help="a file that -o wrote, or one gain for all modes, such as 53.6,10.7 (default: the "
        "best for the cost)",
    )
    add("--plant", metavar="MODEL", help="the true system, with other transitions or noises")
    add("-o", "--output", metavar="GAINS", help="write the gains as JSON, if the loop is stable")
    options.add_dt(parser)
    options.add_json(parser)


def run(arguments: Namespace) -> int:
    sources = [arguments.table, *filter(None, [arguments.plant])]
    options.check_outputs([arguments.output], sources)
    table = load_table_or_model(arguments.table, dt=arguments.dt)
    model = model_of(table)
    plant = load_plant(arguments, model)
    feedback = None if arguments.feedback is None else _feedback(model, arguments.feedback)
    with progress() as shown:
        result = loop(table, arguments.cost, feedback, plant, progress=shown)

    is_stable = result.stability == "stable"
    if arguments.output and is_stable and result.feedback is not None:
        save_feedback(model, result.feedback, arguments.output)
    elif arguments.output:
        note(f"{arguments.output} was not written, since the loop is not stable")
    if arguments.json:
        gains = None if result.feedback is None else result.feedback.tolist()
        print_json(asdict(result) | {"feedback": gains})
    else:
        print(describe(model, result))
    return 0 if is_stable else 1


def describe(model: Model, result: Loop) -> str:
    paragraphs = []
    if result.feedback is not None:
        paragraphs.append(_gains(model, result.feedback))
    rows = [("spectral radius", f"{result.spectral_radius:.6g}, {_STABILITY[result.stability]}")]
    if result.stability == "stable":
        rows += [(f"RMS of {name}", number(rms, 4)) for name, rms in result.rms.items()]
        if result.cost is not None:
            rows.append(("mean cost", number(result.cost, 4)))
        if result.kalman_cost is not None:
            rows.append(("  with a Kalman filter", number(result.kalman_cost, 4)))
    paragraphs.append(aligned(rows))
    paragraphs += [fill(text, NOTE_WIDTH) for text in result.notes]
    return "\n\n".join(paragraphs)


def _gains(model: Model, feedback: Floats) -> str:
    rows = [("mode", "input", *model.states)]
    for mode, gain in zip(model.modes, feedback + 0.0, strict=True):  # -0.0 becomes 0.0
        for name, row in zip(model.inputs, gain, strict=True):
            rows.append((mode, name, *(f"{value:.6g}" for value in row)))
    return f"The controller is u = -F[mode] x, with these rows of F:\n{aligned(rows)}"


def _cost(text: str) -> dict[str, float]:
    cost = {}
    for term in text.split(","):
        name, _, weight = term.rpartition("=")
        try:
            value = float(weight)
        except ValueError:
            name = ""
        if not name.strip() or name.strip() in cost:
            raise ArgumentTypeError(f"expected NAME=WEIGHT, each name once, found {term!r}")
        cost[name.strip()] = value
    return cost


def _feedback(model: Model, text: str) -> Floats | list[float]:
    """A file, if there is one of that name, or if the text is no list of numbers."""
    try:
        numbers = [float(part) for part in text.split(",")]
    except ValueError:
        return load_feedback(model, text)
    return load_feedback(model, text) if os.path.isfile(text) else numbers
