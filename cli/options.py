"""Options that several commands share."""

import os
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Callable
from contextlib import suppress
from math import inf
from typing import TYPE_CHECKING, Any

from ..gains_store.errors import InputError

if TYPE_CHECKING:
    from ..node.transport.security import Security


def bounded(kind: type, least: float, most: float = inf) -> Callable[[str], Any]:
    """An argparse type for a finite number in a range."""

    def parse(text: str) -> Any:
        with suppress(ValueError):
            value = kind(text)
            if least <= value <= most and value != inf:
                return value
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
    # Commands that open no socket should not load ZeroMQ.
    from ..node.transport.security import Security

    allow = tuple(arguments.allow)
    return Security(arguments.key, allow, arguments.server_key, arguments.insecure)


def add_logs(parser: ArgumentParser) -> None:
    parser.add_argument(
        "logs",
        nargs="+",
        metavar="log",
        help="CSV or other text, JSON, Parquet, .xlsx, .mat, .npz, ULog, MCAP or a ROS bag; "
        "several are merged by time",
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
        ("--absent", "[NAME=]VALUE", "a value that stands for no measurement, such as 0 or -999"),
        ("--sd", "OUTPUT=COLUMN", "each row's own standard deviation"),
        ("--scale", "NAME=FACTOR", "multiply a quantity or a column, to convert its unit"),
    ):
        add(flag, action="append", default=[], metavar=form, help=meaning)
    add("--time-unit", metavar="UNIT", help="ns, us, ms, s, min, h, d, or hhmmss for packed clocks")
    add("--date-order", metavar="ORDER", help="dmy, mdy or ymd, where the dates cannot tell")
    add("--geodetic", metavar="LAT,LON[,HEIGHT]", help="add the columns east, north and up, in m")
    add("--origin", metavar="LAT,LON[,HEIGHT]", help="of those, in place of the first fix")
    add("--decimal", choices=[".", ","], metavar="MARK", help=". or , where the log cannot tell")
    add("--ros-distro", metavar="NAME", help="such as humble, for a bag that does not say")


def log_options(arguments: Namespace) -> dict[str, Any]:
    """The keywords of `read_log`."""
    keywords = {
        "time_unit": arguments.time_unit,
        "date_order": arguments.date_order,
        "geodetic": arguments.geodetic,
        "decimal": arguments.decimal,
        "ros_distro": arguments.ros_distro,
        "held": arguments.held,
        "absent": [_absent(text) for text in arguments.absent],
        "dt": arguments.dt,
        "columns": _values("--column", "NAME=COLUMN", arguments.column, repeatable=("k", "t")),
        "where": _pairs("--where", "COLUMN=VALUE", arguments.where),
        "sd": _pairs("--sd", "OUTPUT=COLUMN", arguments.sd),
    }
    factors = _pairs("--scale", "NAME=FACTOR", arguments.scale)
    keywords["scale"] = {name: _fraction("--scale", text) for name, text in factors.items()}
    keywords["origin"] = arguments.origin
    if arguments.origin:
        keywords["origin"] = [_fraction("--origin", text) for text in arguments.origin.split(",")]
    return keywords


def _values(
    flag: str, form: str, texts: list[str], repeatable: tuple[str, ...] = ()
) -> dict[str, list[str]]:
    """The values of each name, from texts such as NAME=VALUE. Few names may have several."""
    values: dict[str, list[str]] = {}
    for text in texts:
        name, _, value = (part.strip() for part in text.partition("="))
        repeated = name in values and name not in repeatable
        if not name or not value or repeated:
            raise InputError(f"{flag} takes {form}, once for each name; found {text!r}")
        values.setdefault(name, []).append(value)
    return values


def _pairs(flag: str, form: str, texts: list[str]) -> dict[str, str]:
    """The one value of each name."""
    return {name: value for name, [value] in _values(flag, form, texts).items()}


def _absent(text: str) -> str | dict[str, str]:
    name, sign, value = (part.strip() for part in text.rpartition("="))
    if not value or (sign and not name):
        raise InputError(f"--absent takes VALUE or NAME=VALUE; found {text!r}")
    return {name: value} if name else value


def _fraction(flag: str, text: str) -> float:
    """A number, which may be written as 1/3600."""
    top, _, bottom = text.partition("/")
    try:
        return float(top) / float(bottom or 1)
    except (ValueError, ZeroDivisionError):
        raise InputError(f"{flag} takes numbers, found {text!r}") from None


def check_outputs(outputs: list[str | None], inputs: list[str]) -> None:
    """Before any work is done, refuse an output that has no folder or would replace an input."""
    for output in outputs:
        if not output:
            continue
        if os.path.isdir(output):
            raise InputError(f"cannot write {output}: it is a folder")
        if not os.path.isdir(_folder_of(output)):
            raise InputError(f"cannot write {output}: its folder does not exist")
        if any(_would_replace(output, source) for source in inputs):
            raise InputError(f"{output} is also an input; write to another file")


def _folder_of(path: str) -> str:
    return os.path.dirname(path) or "."


def _would_replace(output: str, source: str) -> bool:
    if not (os.path.isfile(output) and os.path.exists(source)):
        return False
    if os.path.samefile(output, source):
        return True
    # A bag or a recording is given as a folder, and the file may be a part of it.
    return output.endswith(".mcap") and os.path.samefile(_folder_of(output), source)


def add_weights(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--weights",
        type=_weights,
        metavar="W",
        help='of the states\' squared errors: in order, as "1,100", or by name, as "heading=100"',
    )


def _weights(text: str) -> list[float] | dict[str, float]:
    items = text.split(",")
    try:
        if "=" not in text:
            return [float(item) for item in items]
        by_name = {}
        for item in items:
            name, _, weight = item.rpartition("=")
            by_name[name.strip()] = float(weight)
        return by_name
    except ValueError:
        raise ArgumentTypeError(f"must be such as 1,100 or heading=100, found {text!r}") from None
