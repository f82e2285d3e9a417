"""`jumpfilter replay`: filter logs, or play them into a live node."""

import os
import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from ...gains_store.errors import InputError
from ...gains_store.table.file import load_table_or_model
from ...logs import replay
from ...logs.loading import with_fixed_dt
from ...logs.reading.reader import Reading, open_log
from ...node.estimator.off_table import causes_text
from .. import options, plots, workers
from ..terminal import aligned, note, number, print_json, progress

_LISTED_RUNS = 20
_LISTED_STATES = 3  # whose errors stand beside each run
_VERDICTS = {  # by the report's `fits`
    True: "The model fits this log.",
    False: "The model does not fit this log:",
    None: "The log is too short to tell how good the model is.",
}


def configure(parser: ArgumentParser) -> None:
    add = parser.add_argument
    options.add_table(parser)
    options.add_logs(parser)
    add("-o", "--output", metavar="OUT", help="write the estimates to this CSV or .mcap file")
    add("--smooth", action="store_true", help="add the fixed-interval smoother's estimate")
    add("--plot", metavar="FILE", help="draw the estimates, measurements and modes")
    add("--plot-xy", metavar="X,Y", help="with --plot: draw the path in the plane of two states")
    add("--pub", metavar="ENDPOINT", help="play the log into a live node")
    add(
        "--speed",
        type=options.bounded(float, 0),
        default=1.0,
        metavar="X",
        help="with --pub: times real time, or 0 for as fast as the node reads (default 1)",
    )
    workers.add_runs(parser)
    options.add_json(parser)
    options.add_estimator(parser)
    options.add_security(parser)


def run(arguments: Namespace) -> int:
    options.check_outputs([arguments.output, arguments.plot], [arguments.table, *arguments.logs])
    plots.check(arguments.plot)
    table = load_table_or_model(arguments.table, dt=arguments.dt)
    logs = arguments.logs
    reading = options.log_options(arguments)
    if arguments.pub and (arguments.each or arguments.by):
        raise InputError("--pub plays one log, so it does not go with --each or --by")
    with ExitStack() as closing:
        runs = closing.enter_context(workers.run_options(arguments))
        shown = closing.enter_context(progress())
        if arguments.pub:
            # The node has the model's own dt, so it is not made again for the log.
            model = with_fixed_dt(table)
            reading["infer_mode"] = arguments.infer_mode
            log = closing.enter_context(open_log(model, logs, reading, shown))
            logs = [closing.enter_context(_played(arguments, log))]
            reading = {}  # the log is already open, with those options
        result = replay(
            table,
            *logs,
            **options.estimator_settings(arguments),
            smooth=arguments.smooth,
            output=arguments.output,
            plot=arguments.plot,
            plot_xy=arguments.plot_xy,
            keep=False,
            progress=shown,
            **runs,
            **reading,
        )
    for text in result.report["notes"]:
        note(text)
    if arguments.json:
        print_json(result.report)
    else:
        print(_describe(result.report, is_extended=result.model.equations is not None))
    return 1 if result.report.get("failed_runs") else 0


@contextmanager
def _played(arguments: Namespace, log: Reading) -> Iterator[Reading]:
    """The same log, which sends its rows to a live node as they are read."""
    from ...logs.playing import Player
    from ...node.transport.sockets import Publisher

    with Publisher(arguments.pub, options.security(arguments), lossless=True) as publisher:
        print(f"jumpfilter replay: waiting for a node on {publisher.address}", file=sys.stderr)
        publisher.wait_for(b"meas")
        run_name = os.urandom(6).hex()
        yield Player(log, publisher, arguments.speed, run_name).reading
        publisher.finish()


def _describe(report: dict[str, Any], is_extended: bool) -> str:
    paragraphs = [_overview(report, is_extended), _modes(report)]
    if report["sensors"]:
        paragraphs.append(_sensors(report["sensors"]))
    if report["whiteness"]:
        paragraphs.append(_whiteness(report["whiteness"]))
    if report["rms"]:
        paragraphs.append(_errors(report))
    if "runs" in report:
        paragraphs.append(_runs(report["runs"], list(report["rms"])[:_LISTED_STATES]))
    paragraphs.append(_bullets(_VERDICTS[report["fits"]], report["misfits"]))
    if report["advice"]:
        paragraphs.append(_bullets("What to try:", report["advice"]))
    return "\n\n".join(paragraphs)


def _overview(report: dict[str, Any], is_extended: bool) -> str:
    flags = ", ".join(f"{flag} {count:,}" for flag, count in report["flags"].items())
    rows = [("steps", f"{report['steps']:,}")]
    if "runs" in report:
        left_out = f", and {len(report['failed_runs']):,} left out" if report["failed_runs"] else ""
        rows.append(("runs", f"{len(report['runs']):,}{left_out}"))
    if is_extended:
        rows.append(("filter", "extended, which is approximate"))
    else:
        rows.append(("on the table", f"{report['table_share']:.1%}"))
        rows.append(("off the table", causes_text(report["off_table"]) or "never"))
    rows.append(("flags", flags or "none"))
    if report["undefined"]:
        rows.append(("last undefined", report["undefined"]))
    rows.append(("outliers", f"{report['outliers']:,}"))
    return aligned(rows)


def _modes(report: dict[str, Any]) -> str:
    rows = [("mode", "steps", "NIS per output")]
    for mode, steps in report["modes"].items():
        rows.append((mode, f"{steps:,}", number(report["nis"].get(mode), 3)))
    return aligned(rows)


def _sensors(sensors: dict[str, dict[str, Any]]) -> str:
    rows = [("sensor", "used", "rejected", "rate, Hz", "longest silence, s", "NIS per output", "")]
    for name, sensor in sensors.items():
        row = (
            name,
            f"{sensor['used']:,}",
            f"{sensor['rejected']:,}",
            number(sensor["rate"], 3),
            number(sensor["longest_silence"], 3),
            number(sensor["nis"], 3),
            ", ".join(sensor["alarms"]),
        )
        rows.append(row)
    return aligned(rows)


def _whiteness(by_output: dict[str, dict[str, Any]]) -> str:
    rows = [("innovation", "lag 1 correlation", "largest", "limit")]
    for output, correlation in by_output.items():
        largest = f"{correlation['worst']:.2f} at lag {correlation['worst_lag']}"
        rows.append((output, f"{correlation['lag1']:.2f}", largest, f"{correlation['limit']:.2f}"))
    return aligned(rows)


def _errors(report: dict[str, Any]) -> str:
    """Each state's RMS error against the log's truth, beside the other filters'."""
    columns = {"RMS error": report["rms"], "over RMS sd": report["consistency"]}
    comparison = report["beside_kalman"]
    if comparison:
        if comparison["steps"] < report["steps"]:
            columns[f"in the first {comparison['steps']:,} steps"] = comparison["rms"]
        columns["Kalman filter's"] = comparison["kalman_rms"]
    if "smooth_rms" in report:
        columns["smoother's"] = report["smooth_rms"]

    rows = [["state", *columns]]
    for state in report["rms"]:
        cells = [number(column.get(state), 4) for column in columns.values()]
        rows.append([state, *cells])
    return aligned(rows)


def _runs(runs: dict[str, dict[str, Any]], states: list[str]) -> str:
    names = list(runs)
    ending = ""
    if len(names) > _LISTED_RUNS:
        names.sort(key=lambda name: runs[name]["nis"] or 0, reverse=True)
        ending = f"\nThese have the highest NIS of the {len(names):,} runs; --json has all."
    rows = [["run", "steps", "NIS per output", "outliers", *(f"RMS of {each}" for each in states)]]
    for name in names[:_LISTED_RUNS]:
        run = runs[name]
        errors = [number(run["rms"].get(state), 4) for state in states]
        label = name if name.isprintable() else repr(name)
        rows.append(
            [label, f"{run['steps']:,}", number(run["nis"], 3), f"{run['outliers']:,}", *errors]
        )
    return aligned(rows) + ending


def _bullets(title: str, items: list[str]) -> str:
    return title + "".join(f"\n- {item}" for item in items)
