import os
import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from ...gains_store.table.file import load_table_or_model
from ...logs import replay
from ...logs.loading import with_fixed_dt
from ...logs.reading.reader import Reading, open_log
from .. import options, plots
from ..terminal import aligned, note, number, print_json, progress


def configure(parser: ArgumentParser) -> None:
    add = parser.add_argument
    options.add_table(parser)
    options.add_logs(parser)
    add("-o", "--output", metavar="OUT", help="write the estimates to this CSV or .mcap file")
    add("--smooth", action="store_true", help="add the fixed-interval smoother's estimate")
    add("--plot", metavar="FILE", help="draw the estimates, measurements and modes")
    add("--pub", metavar="ENDPOINT", help="play the log into a live node")
    add(
        "--speed",
        type=options.bounded(float, 0),
        default=1.0,
        metavar="X",
        help="with --pub: times real time, or 0 for as fast as the node reads (default 1)",
    )
    options.add_json(parser)
    options.add_estimator(parser)
    options.add_security(parser)


def run(arguments: Namespace) -> None:
    options.check_outputs([arguments.output, arguments.plot], [arguments.table, *arguments.logs])
    plots.check(arguments.plot)
    table = load_table_or_model(arguments.table, dt=arguments.dt)
    logs, reading = arguments.logs, options.log_options(arguments)
    with ExitStack() as closing:
        shown = closing.enter_context(progress())
        if arguments.pub:  # the node has the model's own dt, so it is not made again for the log
            model = with_fixed_dt(table)
            reading |= {"infer_mode": arguments.infer_mode}
            log = closing.enter_context(open_log(model, logs, reading, shown))
            logs, reading = [closing.enter_context(_played(arguments, log))], {}
        result = replay(
            table,
            *logs,
            **options.estimator_settings(arguments),
            smooth=arguments.smooth,
            output=arguments.output,
            plot=arguments.plot,
            keep=False,
            progress=shown,
            **reading,
        )
    for text in result.report["notes"]:
        note(text)
    if arguments.json:
        print_json(result.report)
    else:
        print(_describe(result.report))


@contextmanager
def _played(arguments: Namespace, log: Reading) -> Iterator[Reading]:
    from ...logs.playing import Player
    from ...node.transport.sockets import Publisher

    with Publisher(arguments.pub, options.security(arguments), lossless=True) as publisher:
        print(f"jumpfilter replay: waiting for a node on {publisher.address}", file=sys.stderr)
        publisher.wait_for(b"meas")
        yield Player(log, publisher, arguments.speed, os.urandom(6).hex()).reading
        publisher.finish()


def _describe(summary: dict[str, Any]) -> str:
    flags = ", ".join(f"{flag} {count:,}" for flag, count in summary["flags"].items())
    overview = [
        ("steps", f"{summary['steps']:,}"),
        ("on the table", f"{summary['table_share']:.1%}"),
        ("flags", flags or "none"),
        ("outliers", f"{summary['outliers']:,}"),
    ]
    modes = [("mode", "steps", "NIS per output")] + [
        (mode, f"{count:,}", number(summary["nis"].get(mode), 3))
        for mode, count in summary["modes"].items()
    ]
    parts = [aligned(overview), aligned(modes)]
    if summary["sensors"]:
        head = (
            "sensor",
            "used",
            "rejected",
            "rate, Hz",
            "longest silence, s",
            "NIS per output",
            "",
        )
        sensors = [
            (
                name,
                *(f"{own[key]:,}" for key in ("used", "rejected")),
                *(number(own[key], 3) for key in ("rate", "longest_silence", "nis")),
                ", ".join(own["alarms"]),
            )
            for name, own in summary["sensors"].items()
        ]
        parts.append(aligned([head, *sensors]))
    if summary["whiteness"]:
        rows = [
            (
                name,
                f"{w['lag1']:.2f}",
                f"{w['worst']:.2f} at lag {w['worst_lag']}",
                f"{w['limit']:.2f}",
            )
            for name, w in summary["whiteness"].items()
        ]
        parts.append(aligned([("innovation", "lag 1 correlation", "largest", "limit"), *rows]))
    if summary["rms"]:
        errors = {"RMS error": summary["rms"]}
        if beside := summary["beside_kalman"]:
            if beside["steps"] < summary["steps"]:
                errors[f"in the first {beside['steps']:,} steps"] = beside["rms"]
            errors["Kalman filter's"] = beside["kalman_rms"]
        if "smooth_rms" in summary:
            errors["smoother's"] = summary["smooth_rms"]
        lines = [[s, *(number(rms.get(s), 4) for rms in errors.values())] for s in summary["rms"]]
        parts.append(aligned([["state", *errors], *lines]))
    verdict = {
        True: "The model fits this log.",
        False: "The model does not fit this log:",
        None: "The log is too short to tell how good the model is.",
    }[summary["fits"]]
    parts.append("\n".join([verdict, *(f"- {misfit}" for misfit in summary["misfits"])]))
    if summary["advice"]:
        parts.append("\n".join(["What to try:", *(f"- {tip}" for tip in summary["advice"])]))
    return "\n\n".join(parts)
