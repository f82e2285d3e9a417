import os
import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from typing import Any

from ...gains_store.errors import InputError
from ...gains_store.model import Model
from ...gains_store.table import Table
from ...gains_store.table.file import checksum, load_table_or_model
from ...logs.csv_output import csv_writer
from ...logs.reading.events import Event, Log
from ...logs.reading.reader import open_log
from ...logs.replaying import Step, play, replay, row
from ...logs.report import Report
from ...logs.smoother import smooth
from ...logs.track import all_steps, make_track
from ...node.estimator import Estimator
from ...node.estimator.estimate import column_names
from ...node.stream import MESSAGE_COUNTERS, Rules, Stream
from ...node.transport.sockets import Publisher
from .. import options, plots
from ..terminal import aligned, note, number, print_json, progress

_UNUSED = {
    "duplicate": "repeated a step, and were ignored",
    "too_late": "came too late to be used",
    "stray": "jumped far ahead alone, and were ignored",
    "late": "came out of order; only later steps gain from them",
}


def configure(parser: ArgumentParser) -> None:
    add = parser.add_argument
    options.add_table(parser)
    options.add_log(parser)
    add("-o", "--output", metavar="OUT", help="write the estimates to this CSV file")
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
    options.check_outputs([arguments.output, arguments.plot], [arguments.table, arguments.log])
    plots.check(arguments.plot)
    table = load_table_or_model(arguments.table, dt=arguments.dt)
    model = table.model if isinstance(table, Table) else table
    with ExitStack() as closing:
        shown, columns = closing.enter_context(progress()), options.columns(arguments)
        log = closing.enter_context(
            open_log(model, arguments.log, columns, arguments.decimal, shown)
        )
        stream, settings = _stream(arguments, table, log)
        events = _published(arguments, model, log.events) if arguments.pub else log.events
        summary = _filter(arguments, model, settings, replay(stream, events))
    summary["messages"] = {name: stream.counters[name] for name in MESSAGE_COUNTERS}
    summary["notes"] = list(log.notes) + [
        f"{count:,} of the measurements {text}"
        for name, text in _UNUSED.items()
        if (count := stream.counters[name])
    ]
    for text in summary["notes"]:
        note(text)
    if arguments.json:
        print_json(summary)
    else:
        piped = arguments.output == "/dev/stdout"
        print(_describe(summary), file=sys.stderr if piped else sys.stdout)


def _stream(arguments: Namespace, table: Table | Model, log: Log) -> tuple[Stream, dict[str, Any]]:
    """A recording brings the node's settings, and the command line overrides them."""
    settings = options.estimator_settings(arguments, log.settings)
    rules = Rules(mode_timeout=0, list_lost=True)
    if log.settings:
        rules = Rules(**{name: log.settings[name] for name in options.STREAM_SETTINGS})
        if log.settings["checksum"] != checksum(table):
            log.notes.add("the recording was made with another table, so the estimates may differ")
    return Stream(Estimator(table, **settings), rules), settings


def _published(arguments: Namespace, model: Model, events: Iterable[Event]) -> Iterator[Event]:
    with Publisher(arguments.pub, options.security(arguments), lossless=True) as publisher:
        print(f"jumpfilter replay: waiting for a node on {publisher.address}", file=sys.stderr)
        publisher.wait_for(b"meas")
        yield from play(events, publisher, model, arguments.speed, os.urandom(6).hex())
        publisher.finish()


def _filter(
    arguments: Namespace, model: Model, settings: dict[str, Any], steps: Iterable[Step]
) -> dict[str, Any]:
    gating = {name: settings[name] for name in ("gate", "patience")}
    report = Report(model, **gating)
    names, smoothed, kept = column_names(model), None, []
    if arguments.smooth or arguments.plot:
        steps = kept = all_steps(model, steps, "--smooth" if arguments.smooth else "--plot")
    if arguments.smooth and kept:
        track = make_track(model, kept)
        smoothed = smooth(Estimator(model, **gating), track)
        names += [f"smooth_{state}" for state in model.states]
    with ExitStack() as closing:
        write = (
            closing.enter_context(csv_writer(arguments.output, names)) if arguments.output else None
        )
        for i, step in enumerate(steps):
            report.add(step)
            if write is not None:
                write(row(step.result) + ([] if smoothed is None else smoothed[i].tolist()))
        summary = report.summary()
        if not summary["steps"]:
            raise InputError(f"{arguments.log}: the log holds no measurement")
        if smoothed is not None:
            summary["smooth_rms"] = report.rms(smoothed - track.truth)
        if arguments.plot:
            plots.load("replay").draw(arguments.plot, model, kept, smoothed)
    return summary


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
    return "\n\n".join(parts)
