"""The keys that are tables by name, such as `[motion]` and `measurement_sd`."""

import re
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from ..errors import InputError, located, shown
from ..riccati import Bools, Floats, symmetric, variances
from . import checks

MAX_ENTRIES = 1000  # of one table
MAX_POINTS = 10_000  # of one list in [constants]

HALVES = ("motion", "measurement")
EQUATION_TABLES = ("constants", "define", *HALVES)
NOISE_TABLES = ("process_sd", "input_sd", "measurement_sd")
MODE_TABLES = (*NOISE_TABLES, *EQUATION_TABLES)  # A mode may give entries of these.
_TABLES = ("initial_state", "initial_sd", "manoeuvre", *MODE_TABLES)
_OF_EXPRESSIONS = ("define", "manoeuvre", *HALVES)

# In TOML, a key of the whole model lands in a table if it is written below one.
_OFTEN_MISPLACED = (
    *("dt", "continuous", "iterations", "states", "inputs", "outputs", "angles", "angle_states"),
    *("transition", "missing", "initial_mode", "initial_covariance", "initial_state"),
    *("initial_sd", *NOISE_TABLES),
)

Tables = Mapping[str, Mapping[str, Any]]


def with_plain_tables(keys: Mapping[str, Any]) -> dict[str, Any]:
    """A model's keys, with each table checked, and in plain numbers and text."""
    plain = _with_plain_tables(keys)
    if "mode" in keys:
        plain["mode"] = []
        for number, section in enumerate(checks.sections("mode", keys["mode"]), 1):
            with located(f"mode {shown(str(section.get('name', number)))}"):
                plain["mode"].append(_with_plain_tables(section))
    return plain


def has_tables(keys: Mapping[str, Any]) -> bool:
    """Whether the model, or any of its modes, gives something by name."""
    levels = (keys, *keys.get("mode", ()))
    return any(isinstance(level.get(key), Mapping) for level in levels for key in _TABLES)


def _with_plain_tables(keys: Mapping[str, Any]) -> dict[str, Any]:
    plain = dict(keys)
    for key in _TABLES:
        is_a_list = key == "initial_state" and not isinstance(keys.get(key), Mapping)
        if key in keys and not is_a_list:
            plain[key] = _plain_table(key, keys[key])
    return plain


def _plain_table(key: str, table: object) -> dict[str, Any]:
    if not isinstance(table, Mapping):
        example = '"v"' if key in _OF_EXPRESSIONS else "1"
        raise InputError(
            f"{key} must be a table by name, such as {{ x = {example} }}, found {shown(table)}"
        )
    if len(table) > MAX_ENTRIES:
        raise InputError(f"{key} has at most {MAX_ENTRIES:,} entries, found {len(table):,}")
    plain = {}
    for name, value in zip(checks.names(key, list(table)), table.values(), strict=True):
        if key in ("constants", *_OF_EXPRESSIONS) and name in _OFTEN_MISPLACED:
            raise InputError(f"{name} is a key of the whole model: put it above [{key}]")
        plain[name] = _plain_entry(key, f"{key}.{name}", value)
    return plain


def _plain_entry(key: str, label: str, value: object) -> Any:
    if key == "constants":
        return _constant(label, value)
    if key in _OF_EXPRESSIONS:
        return _expression(label, value)
    number = checks.numbers(label, value)
    if number.ndim != 0:
        raise InputError(f"{label} must be one number, found {shown(value)}")
    if key != "initial_state":
        if number < 0:
            raise InputError(f"{label} is a standard deviation, so it cannot be {number:g}")
        checks.numbers(f"the square of {label}", number**2)
    return float(number)


def _constant(label: str, value: object) -> Any:
    if isinstance(value, str):
        raise InputError(f"{label} must be a number or a list; an expression belongs in [define]")
    numbers = checks.numbers(label, value)
    if numbers.ndim > 1 or numbers.size > MAX_POINTS:
        raise InputError(f"{label} must be a number, or a list of at most {MAX_POINTS:,} of them")
    return numbers.tolist()


def _expression(label: str, value: object) -> str:
    if value is None or isinstance(value, bool | bytes | list | tuple | Mapping | np.ndarray):
        raise InputError(f"{label} must be an expression in quotes, found {shown(value)}")
    if isinstance(value, Real):
        return repr(float(checks.numbers(label, value)))
    text = re.sub(r"\s", " ", str(value))
    if not text.isprintable():
        raise InputError(f"{label} has a character that does not print, in {shown(text)}")
    return text


def tables_in(keys: Mapping[str, Any], kinds: Sequence[str] = MODE_TABLES) -> dict[str, Any]:
    return {key: keys[key] for key in kinds if key in keys}


def merged(inherited: Tables, inside: Tables) -> dict[str, dict[str, Any]]:
    """A mode's own entries, and the rest from the top."""
    return {
        key: _merged_table(inherited.get(key, {}), inside.get(key, {}))
        for key in MODE_TABLES
        if key in inherited or key in inside
    }


def _merged_table(inherited: Mapping[str, Any], inside: Mapping[str, Any]) -> dict[str, Any]:
    """The order matters for definitions. One that is replaced keeps its place.

    A new one stands before the mode's next replacement, which may use it, and else at the end.
    """
    before: dict[str, list[str]] = {}
    new: list[str] = []
    for name in inside:
        if name in inherited:
            before[name] = new
            new = []
        else:
            new.append(name)
    order = [each for name in inherited for each in (*before.get(name, ()), name)] + new
    entries = {**inherited, **inside}
    return {name: entries[name] for name in order}


def by_name(key: str, table: Mapping[str, float], names: Sequence[str], kind: str) -> Floats:
    """In the order of the names, with 0 for those left out."""
    checks.among(f"{kind} in {key}", table, names)
    return np.array([table.get(name, 0.0) for name in names])


def require_all(key: str, table: Mapping[str, Any], names: Sequence[str], kind: str) -> None:
    lacking = [name for name in names if name not in table]
    if lacking:
        raise InputError(f"{key} lacks the {kind} {', '.join(map(repr, lacking))}")


def squared(sd: Floats) -> Floats:
    """The variances as one would type them: 0.01 for 0.1, where the product is 0.01 + 2e-18.

    So a model has the same bits, and the same table, whichever way its noises are written.
    """
    as_typed = np.array([float(f"{square:.15g}") for square in sd**2])
    return np.where(np.sqrt(as_typed) == sd, as_typed, sd**2)


def with_sd(covariance: Floats, sd: Floats, named: Bools) -> Floats:
    """The covariance with another sd for those that are named, and the same correlations."""
    old = np.sqrt(variances(covariance))
    factors = np.divide(sd, old, out=np.ones_like(sd), where=named & (old > 0))
    scaled: Floats = covariance * factors[:, None] * factors
    np.fill_diagonal(scaled, np.where(named, squared(sd), covariance.diagonal()))
    return symmetric(scaled)
