"""`jumpfilter fit`: estimate a model's transitions and noise levels from logs."""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from ...gains_store.errors import InputError
from ...gains_store.model.file import load_model, save_model
from ...logs import fit
from .. import options, workers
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
    add(
        "--free",
        action="append",
        default=[],
        metavar="NAME",
        help="also fit this constant, or SENSOR.delay; may be repeated",
    )
    options.add_infer(add, "learn from steps without a mode too, by inferring it")
    workers.add_runs(parser)
    options.add_json(parser)


def run(arguments: Namespace) -> int:
    options.check_outputs([arguments.output], [arguments.model, *arguments.logs])
    if Path(arguments.output).suffix.lower() in (".mat", ".npz"):
        raise InputError("the fitted model is written as text; name it .toml or .json")
    model = load_model(arguments.model, dt=arguments.dt)
    reading = options.log_options(arguments)
    with workers.run_options(arguments) as runs, progress() as shown:
        result = fit(
            model,
            *arguments.logs,
            split_q=arguments.split_q,
            infer_mode=arguments.infer_mode,
            free=arguments.free,
            progress=shown,
            **runs,
            **reading,
        )
    save_model(result.model, arguments.output)
    for text in result.report["notes"]:
        note(text)
    if arguments.json:
        print_json(result.report)
    else:
        print(_describe(result.report))
    return 1 if result.report.get("failed_runs") else 0


def _describe(report: dict[str, Any]) -> str:
    paragraphs = []
    if report["kept_given"]:
        paragraphs.append("The fit did worse than the given model, whose levels are written.")
    if len(report["modes"]) > 1:
        paragraphs.append(_transitions(report))
    paragraphs.append(_levels(report))
    if report["free"]:
        paragraphs.append(aligned([(each["name"], _quantity(each)) for each in report["free"]]))
    if report["sensors"]:
        paragraphs.append(_sensors(report["sensors"]))
    held_out = report["held_out"]
    paragraphs.append(
        f"Log-likelihood of the last {held_out['steps']:,} steps, held out: "
        f"{held_out['before']:,.1f} before, {held_out['after']:,.1f} after.\n"
        f"Behind a gate, their innovations are {held_out['error_ratio']:.3g} times as large."
    )
    return "\n\n".join(paragraphs)


def _transitions(report: dict[str, Any]) -> str:
    modes = report["modes"]
    rows = [["transition (count)", *modes]]
    for before, name in enumerate(modes):
        row = [name]
        for after in range(len(modes)):
            chance = report["transition"][before][after]
            error = report["transition_error"][before][after]
            count = report["counts"][before][after]
            row.append(f"{chance:.4f} +/- {error:.4f} ({count:,.0f})")
        rows.append(row)
    return aligned(rows)


def _levels(report: dict[str, Any]) -> str:
    rows = [(level["name"], _factor(level)) for level in report["levels"]]
    rows.append(("outliers", f"{report['outlier_share']:.2%} of the measurements"))
    return aligned(rows) + "\nAny other noise is 0 or has too few measurements, and is unchanged."


def _factor(level: dict[str, Any]) -> str:
    likeliest = level["likeliest"]
    if level["relative_error"] > 1:
        found = f"times {likeliest:.3g}, but the log hardly determines it"
    else:
        found = f"times {likeliest:.4g} +/- {level['relative_error']:.1%}"
    if level["value"] == likeliest:
        return found
    return f"times {level['value']:.4g}; the likeliest is {found}"


def _quantity(free: dict[str, Any]) -> str:
    if free["error"] is None:
        return f"{free['given']:.10g} as given, since the log does not determine it"
    found = f"{free['likeliest']:.10g} +/- {free['error']:.2g}"
    if free["value"] == free["likeliest"]:
        return f"{found}, in place of {free['given']:.10g}"
    return f"{free['given']:.10g} as given; the likeliest is {found}"


def _sensors(sensors: dict[str, dict[str, Any]]) -> str:
    rows = [("sensor", "reports", "rate, Hz", "loss", "burst")]
    for name, sensor in sensors.items():
        row = (
            name,
            f"{sensor['reports']:,}",
            number(sensor["rate"], 4),
            f"{sensor['loss']:.1%}",
            number(sensor["burst"], 3),
        )
        rows.append(row)
    return aligned(rows)
