import json
import sys
import time
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from contextlib import nullcontext, suppress
from itertools import islice, starmap
from typing import Any

from rich.live import Live
from rich.text import Text

from ...gains_store.errors import InputError
from ...node.stream import wire
from ...node.stream.health import explained
from ...node.transport.endpoints import DEFAULT_OUTPUT
from ...node.transport.sockets import MAX_FRAME_BYTES, Subscriber
from .. import options
from ..terminal import aligned, number

_SENSOR_HEAD = (
    *("sensor", "received", "used", "rejected", "ignored"),
    *("rate, Hz", "age, s", "offset, s", "NIS", ""),
)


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
    healthy, drawn = True, sys.stdout.isatty() and not arguments.json
    with (
        Subscriber([arguments.endpoint], [b"status"], options.security(arguments)) as subscriber,
        Live(auto_refresh=False) if drawn else nullcontext() as live,
        suppress(KeyboardInterrupt),
    ):
        for status in islice(_statuses(subscriber, arguments.timeout), arguments.count):
            troubles, text = _describe(status, arguments.endpoint)
            healthy = not troubles
            if live is not None:
                verdict = Text(troubles or "healthy", "bold red" if troubles else "bold green")
                live.update(Text.assemble(verdict, "\n", text), refresh=True)
            elif arguments.json:
                print(json.dumps(status, default=repr), flush=True)
            else:
                print(f"{troubles or 'healthy'}\n{text}\n", flush=True)
    return 0 if healthy or arguments.count is None else 1


def _statuses(subscriber: Subscriber, patience: float) -> Iterator[dict[str, Any] | None]:
    """Each status, and None after each silence."""
    since = time.monotonic()
    while True:
        frames, status = subscriber.receive(100), None
        subscriber.mend()
        if frames is not None and len(frames) == 2:
            with suppress(InputError):
                status = wire.unpack(frames[1], MAX_FRAME_BYTES)
        if status is not None or time.monotonic() - since > patience:
            yield status
            since = time.monotonic()


def _describe(status: dict[str, Any] | None, endpoint: str) -> tuple[str, str]:
    """What is wrong, if anything, and the figures."""
    if status is None:
        return f"no node is heard on {endpoint}", ""
    try:
        troubles = [f"ALARM: {explained(str(name))}" for name in status["alarms"]]
        troubles += ["the input is stale"] * status["stale"]
        troubles += ["the recording has failed"] * (status["recording"] == "failed")
        share, latency = status["table_share"], status["latency_us"]
        counted = [(name, f"{count:,}") for name, count in status["counters"].items() if count]
        rows: list[tuple[str, ...]] = [
            ("model", f"{status['model']} (table {status['checksum'][:12]})"),
            ("uptime", f"{status['uptime']:,.0f} s"),
            ("step", "-" if status["k"] is None else f"{status['k']:,}"),
            ("messages", f"{status['received']:,} received, {status['published']:,} published"),
            ("on the table", "-" if share is None else f"{share:.1%}"),
            ("NIS per output", number(status["nis"], 3)),
            ("latency, us", ", ".join(f"{name} {us:,.0f}" for name, us in latency.items()) or "-"),
            ("recording", status["recording"]),
            *((f"  {name}", count) for name, count in counted),
        ]
        tables = [rows, [_SENSOR_HEAD, *starmap(_sensor, status.get("sensors", {}).items())]]
    except (KeyError, TypeError, ValueError, AttributeError):
        return f"what {endpoint} publishes is not a jumpfilter status", ""
    texts = (aligned([*map(_printable, row)] for row in rows) for rows in tables if rows[1:])
    return _printable("; ".join(troubles)), "\n\n".join(texts)


def _sensor(name: str, own: dict[str, Any]) -> tuple[str, ...]:
    unused = own["duplicate"] + own["too_late"] + own["stray"]
    counts = (own["received"], own.get("used"), own.get("rejected"), unused)
    return (
        name,
        *("-" if count is None else f"{count:,}" for count in counts),
        *(number(own.get(key), 3) for key in ("rate", "age", "offset", "nis")),
        ", ".join(own["alarms"]),
    )


def _printable(text: object) -> str:
    return "".join(c if c.isprintable() else "?" for c in str(text))
