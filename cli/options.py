"""Options that several commands share."""

import os
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Callable
from math import inf
from typing import TYPE_CHECKING, Any

from ..gains_store.errors import InputError

if TYPE_CHECKING:
    from ..node.transport.security import Security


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


def estimator_settings(arguments: Namespace) -> dict[str, Any]:
    """The keywords of Estimator, with None for a patience that was not given."""
    names = ("gate", "patience", "table_only", "online", "infer_mode")
    return {name: getattr(arguments, name) for name in names}


def add_infer(add: Callable[..., object], meaning: str) -> None:
    add("--infer-mode", action="store_true", help=meaning)


def add_estimator(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("estimator").add_argument
    add_gate(add)
    add_infer(add, "estimate the modes that are not reported, in place of holding the last")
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


def add_logs(parser: ArgumentParser) -> None:
    parser.add_argument(
        "logs",
        nargs="+",
        metavar="log",
        help="CSV or other text, Parquet, .xlsx, .mat, .npz, ULog, MCAP or a ROS bag; several are "
        "merged by time",
    )
    add = parser.add_argument_group("reading the logs").add_argument
    for flag, form, meaning in (
        (
            "--column",
            "NAME=COLUMN",
            "the column for an output, an input, true_<state>, mode, k or t",
        ),
        ("--where", "COLUMN=VALUE", "only those rows or messages"),
        ("--held", "OUTPUT", "the logger repeats its last value, so only a change is a report"),
        ("--sd", "OUTPUT=COLUMN", "each row's own standard deviation"),
        ("--scale", "NAME=FACTOR", "multiply a quantity or a column, to convert its unit"),
    ):
        add(flag, action="append", default=[], metavar=form, help=meaning)
    add("--time-unit", metavar="UNIT", help="ns, us, ms, s, min, h, d, or hhmmss for packed clocks")
    add("--geodetic", metavar="LAT,LON[,HEIGHT]", help="add the columns east, north and up, in m")
    add("--origin", metavar="LAT,LON[,HEIGHT]", help="of those, in place of the first fix")
    add("--decimal", choices=[".", ","], metavar="MARK", help=". or , where the log cannot tell")
    add("--ros-distro", metavar="NAME", help="such as humble, for a bag that does not say")


def log_options(arguments: Namespace) -> dict[str, Any]:
    """The keywords of `read_log`."""

    def pairs(flag: str, form: str, once: bool = True) -> dict[str, Any]:
        found: dict[str, list[str]] = {}
        for text in getattr(arguments, flag):
            name, _, value = (part.strip() for part in text.partition("="))
            if not (name and value) or (name in found and (once or name not in ("k", "t"))):
                raise InputError(f"--{flag} takes {form}, once for each name; found {text!r}")
            found.setdefault(name, []).append(value)
        return {name: values[0] if once else values for name, values in found.items()}

    def number(flag: str, text: str) -> float:
        try:
            top, _, bottom = text.partition("/")
            return float(top) / float(bottom or 1)
        except (ValueError, ZeroDivisionError):
            raise InputError(f"{flag} takes numbers, found {text!r}") from None

    plain = ("time_unit", "geodetic", "decimal", "ros_distro", "held", "dt")
    return {name: getattr(arguments, name) for name in plain} | {
        "columns": pairs("column", "NAME=COLUMN", once=False),
        "where": pairs("where", "COLUMN=VALUE"),
        "sd": pairs("sd", "OUTPUT=COLUMN"),
        "scale": {n: number("--scale", v) for n, v in pairs("scale", "NAME=FACTOR").items()},
        "origin": arguments.origin and [number("--origin", v) for v in arguments.origin.split(",")],
    }


def check_outputs(outputs: list[str | None], inputs: list[str]) -> None:
    """Before any work is done, refuse an output that has no folder or would replace an input."""
    for output in filter(None, outputs):
        if os.path.isdir(output):
            raise InputError(f"cannot write {output}: it is a folder")
        if not os.path.isdir(os.path.dirname(output) or "."):
            raise InputError(f"cannot write {output}: its folder does not exist")
        places = [output] * os.path.isfile(output)
        if places and output.endswith(".mcap"):  # it may be part of a bag or of a recording
            places.append(os.path.dirname(output) or ".")
        for source in filter(os.path.exists, inputs):
            if any(os.path.samefile(place, source) for place in places):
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
