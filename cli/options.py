"""Options that several commands share."""

import os
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Callable, Mapping
from math import inf
from typing import TYPE_CHECKING, Any

from ..gains_store.errors import InputError

if TYPE_CHECKING:
    from ..node.transport.security import Security

STREAM_SETTINGS = ("history", "mode_timeout", "hold_mode", "free_run", "wait", "join")


def bounded(kind: type, least: float, most: float = inf) -> Callable[[str], Any]:
    """An argparse type for a finite number in a range."""

    def parse(text: str) -> Any:
        try:
            if least <= (value := kind(text)) <= most and value != inf:
                return value
        except ValueError:
            pass
        what = "a whole number" if kind is int else "a number"
        span = f"of at least {least:g}" if most == inf else f"from {least:g} to {most:,.0f}"
        raise ArgumentTypeError(f"must be {what} {span}, found {text!r}")

    return parse


def add_json(parser: ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print the report as JSON")


def add_seed(parser: ArgumentParser) -> None:
    parser.add_argument("--seed", type=bounded(int, 0), default=0, metavar="N", help="default 0")


def add_table(parser: ArgumentParser) -> None:
    parser.add_argument(
        "table", help="a gain table from `jumpfilter compile`, or a model for exact steps alone"
    )
    add_dt(parser)


def add_dt(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--dt",
        type=bounded(float, 1e-12),
        metavar="SECONDS",
        help="the step of a continuous model, in place of its own",
    )


def add_gate(add: Callable[..., object]) -> None:
    add(
        "--gate",
        type=_gate,
        metavar="SIGMA|P%",
        help="reject measurements beyond this distance, or pass this share of healthy ones",
    )
    add(
        "--patience",
        type=bounded(int, 0, 2**31 - 1),
        metavar="N",
        help="after N rejections in a row, believe the data again (default 50; 0 for never)",
    )


def _gate(text: str) -> float | str:
    """What is no number may be a chance, and is the estimator's to judge."""
    try:
        return float(text)
    except ValueError:
        return text


def estimator_settings(arguments: Namespace, recorded: Mapping[str, Any] = {}) -> dict[str, Any]:
    """The keywords of Estimator. The command line overrides those that a recording brings."""
    from ..node.estimator.gate import PATIENCE

    settings: dict[str, Any] = {
        "gate": None,
        "patience": PATIENCE,
        "table_only": False,
        "online": False,
    }
    settings |= {name: recorded[name] for name in settings if name in recorded}
    if arguments.table_only or arguments.online:
        settings |= {"table_only": arguments.table_only, "online": arguments.online}
    given = {"gate": arguments.gate, "patience": arguments.patience}
    return settings | {name: value for name, value in given.items() if value is not None}


def add_estimator(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("estimator").add_argument
    add_gate(add)
    add("--table-only", action="store_true", help="never leave the table")
    add("--online", action="store_true", help="never enter the table: run the Kalman filter")


def add_security(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("beyond this machine").add_argument
    add("--key", metavar="FILE", help="this process's .key_secret file, from `jumpfilter keygen`")
    add(
        "--allow",
        action="append",
        default=[],
        metavar="PATH",
        help="a .key file, or a folder of them, that may connect to what this binds",
    )
    add("--server-key", metavar="FILE", help="the .key file of the peer that this connects to")
    add("--insecure", action="store_true", help="bind a network address without keys")


def security(arguments: Namespace) -> "Security":
    from ..node.transport.security import Security

    allow = tuple(arguments.allow)
    return Security(arguments.key, allow, arguments.server_key, arguments.insecure)


def add_log(parser: ArgumentParser) -> None:
    parser.add_argument("log", help="a text log such as CSV, an MCAP file or a ROS bag")
    add = parser.add_argument_group("reading the log").add_argument
    add(
        "--column",
        action="append",
        default=[],
        metavar="NAME=COLUMN",
        help="the log's column for an output, an input, true_<state>, mode, k or t",
    )
    add("--decimal", choices=[".", ","], metavar="MARK", help=". or , where the log cannot tell")


def columns(arguments: Namespace) -> dict[str, str]:
    mapping: dict[str, str] = {}
    for text in arguments.column:
        name, _, column = (part.strip() for part in text.partition("="))
        if not (name and column) or name in mapping:
            raise InputError(f"--column takes NAME=COLUMN, once for each name; found {text!r}")
        mapping[name] = column
    return mapping


def check_outputs(outputs: list[str | None], inputs: list[str]) -> None:
    """Before any work is done, refuse an output that has no folder or would replace an input."""
    for output in filter(None, outputs):
        if os.path.isdir(output):
            raise InputError(f"cannot write {output}: it is a folder")
        if not os.path.isdir(os.path.dirname(output) or "."):
            raise InputError(f"cannot write {output}: its folder does not exist")
        for source in inputs:
            if (
                os.path.isfile(output)
                and os.path.exists(source)
                and os.path.samefile(output, source)
            ):
                raise InputError(f"{output} is also an input; write to another file")


def add_weights(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--weights",
        type=_weights,
        metavar="W",
        help='of the states\' squared errors: in order, as "1,100", or by name, as "heading=100"',
    )


def _weights(text: str) -> list[float] | dict[str, float]:
    pairs = [item.rpartition("=") for item in text.split(",")]
    try:
        if any(sign for _, sign, _ in pairs):
            return {name.strip(): float(value) for name, _, value in pairs}
        return [float(value) for _, _, value in pairs]
    except ValueError:
        raise ArgumentTypeError(f"must be such as 1,100 or heading=100, found {text!r}") from None
