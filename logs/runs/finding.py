"""Which runs some logs hold, and the one model and settings with which all are filtered."""

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from ...gains_store.errors import InputError, shown
from ...gains_store.model import Model
from ...gains_store.model.keys import with_dt
from ...gains_store.table import Table
from ..loading import memory_limit, opened, with_fixed_dt
from ..reading.options import checked_options
from ..reading.reader import log_name, may_be_recorded
from ..reading.runs import read_runs
from ..reading.sorting import MAX_RUNS
from ..reading.source import Notes
from ..record import Log
from ..settings import Asked, Settings


class Run(NamedTuple):
    """One trial, flight or ship."""

    name: str
    log: Any  # a Log, or a path or a DataFrame that is still to be read


class Runs(NamedTuple):
    """All of them, in the order in which they were named or first appear."""

    source: Table | Model  # for the dt of the first
    settings: Settings
    options: Mapping[str, Any]  # for those that are still to be read
    runs: list[Run]
    failures: dict[str, str]  # by name, why a run could not be read
    notes: Notes


def find_runs(
    source: Table | Model,
    logs: Sequence[Any],
    options: Mapping[str, Any],
    asked: Asked,
    each: bool,
    by: str | None,
) -> Runs:
    dt = checked_options(options).dt
    if dt is not None and isinstance(source, Model):
        source = with_dt(source, dt)
    if not isinstance(by, str | None):
        raise InputError(f"by= takes the name of a column, found {shown(by)}")
    if not 1 <= len(logs) <= MAX_RUNS:
        raise InputError(f"give 1 to {MAX_RUNS:,} logs, found {len(logs):,}")

    runs = Runs(source, asked.settings_for(source, None), options, [], {}, Notes())
    if not each:
        return _with_runs_of(runs, logs, by, prefix="")
    named = _named(logs)
    if not by:
        return _settled_by_first(runs._replace(runs=named), asked)
    for name, log in named:
        try:
            runs = _with_runs_of(runs, [log], by, prefix=f"{name}/")
        except InputError as error:
            runs.failures[name] = str(error)
    return runs


def _named(logs: Sequence[Any]) -> list[Run]:
    runs: dict[str, Run] = {}
    for number, log in enumerate(logs, 1):
        name = f"log{number}" if isinstance(log, Log) else log_name(log, number, count=2)
        if name in runs:
            raise InputError(f"{name} is given twice")
        runs[name] = Run(name, log)
    return list(runs.values())


def _with_runs_of(runs: Runs, logs: Sequence[Any], by: str | None, prefix: str) -> Runs:
    """Add those that a column tells apart."""
    source = runs.source
    model = source if isinstance(source, Model) and not runs.runs else with_fixed_dt(source)
    split = read_runs(model, logs, {**runs.options, "by": by}, runs.notes, memory_limit(model))
    if model is source:
        source = split.model
    runs.runs.extend(Run(prefix + name, log) for name, log in split.logs.items())
    runs.failures.update({prefix + name: why for name, why in split.failures.items()})
    return runs._replace(source=source)


def _settled_by_first(runs: Runs, asked: Asked) -> Runs:
    """A continuous model is made for the first log's rate, and a recording brings settings."""
    source = runs.source
    model = source if isinstance(source, Model) else with_fixed_dt(source)
    may_be_remade = bool(model.continuous_keys) and runs.options.get("dt") is None
    for _, log in runs.runs:
        with suppress(InputError):  # The run is named when its turn comes.
            if _is_read_only_once(log) or not (may_be_remade or may_be_recorded(log)):
                break
            with opened(model, [log], runs.options) as reading:
                source = reading.model if isinstance(source, Model) else source
                return runs._replace(source=source, settings=asked.settings_for(source, reading))
    return runs


def _is_read_only_once(log: Any) -> bool:
    """As a pipe is."""
    if not isinstance(log, str | os.PathLike):
        return False
    return os.path.exists(log) and not (os.path.isfile(log) or os.path.isdir(log))
