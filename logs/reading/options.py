"""What the user may say about how a log is to be read."""

from collections.abc import Iterable, Iterator, Mapping, Sequence, Sized
from dataclasses import dataclass, field, fields
from math import isfinite
from numbers import Real
from typing import Any, NamedTuple

from ...gains_store.errors import InputError, shown, unknown
from .moments import ORDERS
from .numerals import digits_by_mark
from .units import check_unit


class Absent(NamedTuple):
    """A value that stands for no measurement."""

    name: str | None  # of a quantity, a sensor or a column; None for all that is measured
    value: float | str


@dataclass(frozen=True)
class Options:
    """The options of the commands. docs/logs.md explains them."""

    columns: Mapping[str, str | Sequence[str]] = field(default_factory=dict)
    decimal: str | None = None
    time_unit: str | None = None
    date_order: str | None = None
    where: Mapping[str, object] = field(default_factory=dict)
    held: Sequence[str] = ()
    absent: Sequence[Absent] = ()
    sd: Mapping[str, str] = field(default_factory=dict)
    scale: Mapping[str, float] = field(default_factory=dict)
    geodetic: Sequence[str] = ()
    origin: Sequence[float] = ()
    dt: float | None = None
    ros_distro: str | None = None
    infer_mode: bool = False
    by: str | None = None  # only for `read_runs`


def checked_options(keywords: Mapping[str, Any]) -> Options:
    """From keywords as the commands give them, or with a string in place of a list."""
    known = [option.name for option in fields(Options)]
    for key in keywords:
        if key not in known:
            raise unknown("option", key, known)

    given = {key: value for key, value in keywords.items() if not _is_unset(value)}
    if isinstance(given.get("held"), str):
        given["held"] = [given["held"]]
    if isinstance(given.get("geodetic"), str):
        given["geodetic"] = [name.strip() for name in given["geodetic"].split(",")]
    if "absent" in given:
        given["absent"] = list(_absent_values(given["absent"], name=None))
    for key in ("columns", "where", "sd", "scale"):
        if key in given and not isinstance(given[key], Mapping):
            raise InputError(f"{key} must be a mapping from names, found {shown(given[key])}")

    options = Options(**given)
    _check_values(options)
    return options


def _absent_values(given: object, name: str | None) -> Iterator[Absent]:
    """From a value, or lists of them, or mappings from names to either."""
    if isinstance(given, Mapping) and name is None:
        for key, values in given.items():
            yield from _absent_values(values, str(key))
    elif isinstance(given, str):
        numbers = digits_by_mark(given)
        number = numbers.get(".") or numbers.get(",")
        yield Absent(name, given.strip() if number is None else float(number))
    elif isinstance(given, Real):
        yield Absent(name, float(given))
    elif isinstance(given, Iterable) and not isinstance(given, Mapping):
        for item in given:
            yield from _absent_values(item, name)
    else:
        raise InputError(f"--absent takes numbers and words, found {shown(given)}")


def _is_unset(value: object) -> bool:
    return value is None or (isinstance(value, Sized) and len(value) == 0)


def _check_values(options: Options) -> None:
    if options.time_unit is not None:
        check_unit(options.time_unit)
    if options.date_order not in (None, *ORDERS):
        raise unknown("--date-order", options.date_order, ORDERS)
    if options.decimal not in (None, ".", ","):
        raise InputError(f"--decimal is . or , found {shown(options.decimal)}")
    if len(options.geodetic) not in (0, 2, 3):
        raise InputError("--geodetic takes the columns LAT,LON or LAT,LON,HEIGHT")
    for value in (*options.scale.values(), *options.origin):
        if not (isinstance(value, Real) and isfinite(value)):
            raise InputError(f"--scale and --origin take finite numbers, found {shown(value)}")
    has_origin = len(options.origin) > 0  # It may be an array, which has no truth value.
    if has_origin and not (options.geodetic and _is_in_degrees(options.origin)):
        raise InputError(
            "--origin takes LAT,LON or LAT,LON,HEIGHT in degrees, and needs --geodetic"
        )


def _is_in_degrees(origin: Sequence[float]) -> bool:
    if len(origin) not in (2, 3):
        return False
    latitude = origin[0]
    return abs(latitude) <= 90
