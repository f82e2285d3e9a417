"""`jumpfilter monitor`: show the statuses that a node publishes."""

import json
import sys
import time
from argparse import ArgumentParser, Namespace
from collections.abc import Iterable, Iterator
from contextlib import nullcontext, suppress
from itertools import islice
from typing import Any, NamedTuple

from rich.live import Live
from rich.text import Text

from ...gains_store.errors import InputError
from ...node.estimator.off_table import causes_text
from ...node.stream import wire
from ...node.stream.health import explained
from ...node.transport.endpoints import DEFAULT_OUTPUT
from ...node.transport.sockets import MAX_FRAME_BYTES, Subscriber
from .. import options
from ..terminal import aligned, number

Rows = list[tuple[str, ...]]

_POLL_MS = 100  # the longest wait for a message, between checks of the connection and the time
_CHECKSUM_DIGITS = 12  # that are shown


class _Summary(NamedTuple):
    """A status in words, safe to print."""

    troubles: str  # empty for a healthy node
    figures: str = ""

    @property
    def headline(self) -> str:
        return self.troubles or "healthy"


def configure(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("endpoint", nargs="?", default=DEFAULT_OUTPUT, help="the node's --pub (%(default)s)")
    add(
        "--count",
        type=options.bounded(int, 1, 2**62),
        metavar="N",
        help="stop after N reports; exit 1 if the last shows trouble or no node",
    )
    add(
        "--timeout",
        type=options.bounded(float, 0.1, 3600),
        default=3.0,
        metavar="SECONDS",
        help="report the node as silent after this long (default %(default)s)",
    )
    add("--json", action="store_true", help="print each status as one line of JSON")
    options.add_security(parser)


def run(arguments: Namespace) -> int:
    healthy = True
    redrawn = sys.stdout.isatty() and not arguments.json
    with (
        Subscriber([arguments.endpoint], [b"status"], options.security(arguments)) as subscriber,
        Live(auto_refresh=False) if redrawn else nullcontext() as live,
        suppress(KeyboardInterrupt),
    ):
        for status in islice(_statuses(subscriber, arguments.timeout), arguments.count):
            summary = _summarise(status, arguments.endpoint)
            healthy = not summary.troubles
            if live is not None:
                headline = Text(summary.headline, "bold green" if healthy else "bold red")
                live.update(Text.assemble(headline, "\n", summary.figures), refresh=True)
            elif arguments.json:
                print(json.dumps(status, default=repr), flush=True)
            else:
                print(f"{summary.headline}\n{summary.figures}\n", flush=True)
    return 0 if healthy or arguments.count is None else 1


def _statuses(subscriber: Subscriber, patience: float) -> Iterator[dict[str, Any] | None]:
    """Each status, and None after each silence of `patience` seconds."""
    since = time.monotonic()
    while True:
        frames = subscriber.receive(_POLL_MS)
        subscriber.mend()
        status = None
        if frames is not None and len(frames) == 2:
            with suppress(InputError):
                status = wire.unpack(frames[1], MAX_FRAME_BYTES)
        if status is not None or time.monotonic() - since > patience:
            yield status
            since = time.monotonic()


def _summarise(status: dict[str, Any] | None, endpoint: str) -> _Summary:
    if status is None:
        return _Summary(f"no node is heard on {endpoint}")
    # Anything may publish on the endpoint, so any field may be missing or of another type.
    try:
        troubles = _troubles(status)
        tables = [_overview(status)]
        sensors = status.get("sensors", {}).items()
        if sensors:
            tables.append(_sensors(sensors))
    except (KeyError, TypeError, ValueError, AttributeError):
        return _Summary(f"what {endpoint} publishes is not a jumpfilter status")
    figures = "\n\n".join(map(_printable_table, tables))
    return _Summary(_printable("; ".join(troubles)), figures)


def _troubles(status: dict[str, Any]) -> list[str]:
    troubles = [f"ALARM: {explained(str(name))}" for name in status["alarms"]]
    if not isinstance(status["stale"], int):
        raise TypeError("stale is not a truth value")
    if status["stale"]:
        troubles.append("the input is stale")
    if status["recording"] == "failed":
        troubles.append("the recording has failed")
    if status.get("state") == "failed":
        troubles.append("the state cannot be saved")
    return troubles


def _overview(status: dict[str, Any]) -> Rows:
    latency = ", ".join(f"{name} {us:,.0f}" for name, us in status["latency_us"].items())
    rows: Rows = [
        ("model", f"{status['model']} (table {status['checksum'][:_CHECKSUM_DIGITS]})"),
        ("uptime", f"{status['uptime']:,.0f} s"),
        ("step", _count(status["k"])),
        ("messages", f"{status['received']:,} received, {status['published']:,} published"),
        ("on the table", "-" if status["table_share"] is None else f"{status['table_share']:.1%}"),
        ("off the table", causes_text(status.get("off_table", {})) or "-"),
        ("NIS per output", number(status["nis"], 3)),
        ("latency, us", latency or "-"),
        ("recording", status["recording"]),
    ]
    if status.get("undefined"):
        rows.append(("last not finite", status["undefined"]))
    rows += [(f"  {name}", f"{count:,}") for name, count in status["counters"].items() if count]
    return rows


def _sensors(sensors: Iterable[tuple[str, dict[str, Any]]]) -> Rows:
    count_titles = ("received", "used", "rejected", "ignored")
    rows: Rows = [("sensor", *count_titles, "rate, Hz", "age, s", "offset, s", "NIS", "")]
    for name, sensor in sensors:
        ignored = sensor["duplicate"] + sensor["too_late"] + sensor["stray"]
        row = (
            name,
            _count(sensor["received"]),
            _count(sensor.get("used")),
            _count(sensor.get("rejected")),
            _count(ignored),
            number(sensor.get("rate"), 3),
            number(sensor.get("age"), 3),
            number(sensor.get("offset"), 3),
            number(sensor.get("nis"), 3),
            ", ".join(sensor["alarms"]),
        )
        rows.append(row)
    return rows


def _count(count: int | None) -> str:
    return "-" if count is None else f"{count:,}"


def _printable_table(rows: Rows) -> str:
    return aligned([_printable(cell) for cell in row] for row in rows)


def _printable(text: object) -> str:
    """The text comes from the network, so it must not be able to steer the terminal."""
    return "".join(letter if letter.isprintable() else "?" for letter in str(text))
