from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from ...gains_store.errors import InputError
from ...gains_store.model.file import load_model, save_model
from ...logs import fit
from .. import options
from ..terminal import aligned, note, number, print_json, progress


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("model", help="the model to start from")
    options.add_dt(parser)
    options.add_logs(parser)
    parser.add_argument(
        "-o", "--output", required=True, metavar="MODEL2", help="the fitted model, as TOML or JSON"
    )
    add = parser.add_argument
    add("--split-q", action="store_true", help="give each independent block of Q its own level")
    options.add_infer(add, "learn from steps without a mode too, by inferring it")
    options.add_json(parser)


def run(arguments: Namespace) -> None:
    options.check_outputs([arguments.output], [arguments.model, *arguments.logs])
    if Path(arguments.output).suffix.lower() in (".mat", ".npz"):
        raise InputError("the fitted model is written as text; name it .toml or .json")
    model, reading = load_model(arguments.model, dt=arguments.dt), options.log_options(arguments)
    chosen = {"split_q": arguments.split_q, "infer_mode": arguments.infer_mode}
    with progress() as shown:
        result = fit(model, *arguments.logs, **chosen, progress=shown, **reading)
    save_model(result.model, arguments.output)
    for text in result.report["notes"]:
        note(text)
    if arguments.json:
        print_json(result.report)
    else:
        print(_describe(result.report))


def _describe(report: dict[str, Any]) -> str:
    modes, held_out = report["modes"], report["held_out"]
    rows = zip(
        modes, report["counts"], report["transition"], report["transition_error"], strict=True
    )
    jumps = [
        [mode, *(f"{p:.4f} +/- {e:.4f} ({c:,.0f})" for c, p, e in zip(*cells, strict=True))]
        for mode, *cells in rows
    ]
    levels = [(level["name"], _scale(**level)) for level in report["levels"]]
    levels.append(("outliers", f"{report['outlier_share']:.2%} of the measurements"))
    sensors = [
        (
            name,
            f"{own['reports']:,}",
            number(own["rate"], 4),
            f"{own['loss']:.1%}",
            number(own["burst"], 3),
        )
        for name, own in report["sensors"].items()
    ]
    parts = [aligned([["transition (count)", *modes], *jumps])] * (len(modes) > 1)
    parts.append(
        aligned(levels) + "\nAny other noise is 0 or has too few measurements, and is unchanged."
    )
    parts += [aligned([("sensor", "reports", "rate, Hz", "loss", "burst"), *sensors])] * bool(
        sensors
    )
    parts.append(
        f"Log-likelihood of the last {held_out['steps']:,} steps, held out: "
        f"{held_out['before']:,.1f} before, {held_out['after']:,.1f} after."
    )
    return "\n\n".join(parts)


def _scale(name: str, value: float, relative_error: float) -> str:
    if relative_error > 1:
        return f"times {value:.3g}, but the log hardly determines it"
    return f"times {value:.4g} +/- {relative_error:.1%}"
