"""One log that holds many runs, which a column tells apart.

Its rows are sorted by run, and then read as those of one log. So each guess about how they are
written is made once. From the merging of sources on, each run goes through the stages by itself.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import replace
from fractions import Fraction
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ...gains_store.errors import InputError
from ...gains_store.model import Model
from ...gains_store.riccati import Bools
from ..blocks import Whole, joined, pick, size
from ..record import Log
from .plan import Plan
from .reader import Pipeline, open_sources
from .repeats import RepeatFinder
from .roles import layout_of
from .rows import RowReader, Rows
from .sorting import Sorted, sorted_by_run
from .source import Notes

_ON_STEP = 0.01  # of a step, by which the stamp of a regular run may be off
_MEASURED_SHARE = 0.8  # of a regular run's rows; with fewer, the grid may be chosen another way


class Split(NamedTuple):
    """The runs of a log, in the order of their first rows."""

    model: Model  # for the dt of the first that could be read
    logs: dict[str, Log]
    failures: dict[str, str]  # why each of the others could not be


class _Table(NamedTuple):
    """All the rows of one source. Those of run i are from bounds[i] to bounds[i + 1]."""

    reader: RowReader
    rows: Rows
    bounds: Whole


def read_runs(
    model: Model, files: Sequence[Any], keywords: Mapping[str, Any], notes: Notes, limit: int
) -> Split:
    """Those that the option `by` tells apart. `limit` is on the rows, which are all in memory."""
    with open_sources(model, files, keywords, notes) as (plan, name, bindings):
        names, sources = sorted_by_run(plan, bindings, notes, limit)

    def read(runs: Sequence[int], notes: Notes) -> tuple[Pipeline, list[_Table]]:
        return _read(plan, name, sources, np.isin(np.arange(len(names)), runs), notes)

    runs = range(len(names))
    failures = {}
    found_notes = Notes()
    try:
        pipeline, tables = read(runs, found_notes)
    except InputError:
        failures = dict(_unreadable(lambda some: read(some, Notes()), runs))
        if len(failures) in (0, len(runs)):
            raise
        found_notes = Notes()
        pipeline, tables = read([run for run in runs if run not in failures], found_notes)

    logs = _regular_logs(plan, pipeline, tables)
    for run in runs:
        if run in logs or run in failures:
            continue
        if logs and pipeline.model.continuous_keys:  # The first run has settled dt for all.
            pipeline.model = replace(next(iter(logs.values())).model)
        try:
            logs[run] = _log_of(plan, pipeline, tables, run)
        except InputError as error:
            failures[run] = str(error)
    notes.take_over(found_notes)
    return Split(
        next((log.model for log in logs.values()), plan.model),
        {names[run]: logs[run] for run in sorted(logs)},
        {names[run]: failures[run] for run in sorted(failures)},
    )


def _read(
    plan: Plan, name: str, sources: list[Sorted], chosen: Bools, notes: Notes
) -> tuple[Pipeline, list[_Table]]:
    """The numbers in the rows of the chosen runs."""
    pipeline = Pipeline(plan, name, [source.binding_of(chosen) for source in sources], notes)
    tables = []
    for reader, source in zip(pipeline.all_readers, sources, strict=True):
        if not reader.is_empty:
            bounds = np.append(0, np.cumsum(source.counts * chosen))
            tables.append(_Table(reader, joined(list(reader.blocks())), bounds))
    return pipeline, tables


def _unreadable(
    read: Callable[[Sequence[int]], object], runs: Sequence[int]
) -> Iterator[tuple[int, str]]:
    """The runs that have a fault in their cells, found by halving."""
    try:
        read(runs)
    except InputError as error:
        if len(runs) == 1:
            yield runs[0], str(error)
            return
        half = len(runs) // 2
        yield from _unreadable(read, runs[:half])
        yield from _unreadable(read, runs[half:])


def _log_of(plan: Plan, pipeline: Pipeline, tables: list[_Table], run: int) -> Log:
    readers: list[RowReader] = []
    for table in tables:
        rows = pick(table.rows, slice(*table.bounds[run : run + 2]))
        if size(rows):
            readers.append(_reader_of(plan, table.reader, rows, readers[:1]))
    reading = pipeline.start(readers)
    blocks = list(reading.steps)
    if not blocks:
        raise InputError("it holds no measurement")
    return Log(reading.model, joined(blocks), reading.sparse)


def _reader_of(plan: Plan, whole: RowReader, rows: Rows, beside: list[RowReader]) -> RowReader:
    """Like the reader of a source that has only these rows, whose clock begins at the first."""
    reader = copy(whole)
    y = rows.values[:, layout_of(plan.model).y]
    rows = rows._replace(repeated=RepeatFinder(plan).find(y))
    if whole.binding.counted:
        rows = rows._replace(k=rows.k - rows.k[0])
    if whole.clock is not None:
        clock = reader.clock = copy(whole.clock)
        first = float(np.nan_to_num(rows.time[np.isfinite(rows.time).argmax()]))
        clock.since = Fraction(first)
        rows = rows._replace(time=rows.time - first)
        other = beside[0].clock if beside else None
        if other and clock.period:  # The leap between two runs may have passed for midnight.
            clock.since += clock.period * round((other.start - clock.start) / clock.period)
    reader.read_already = rows
    return reader


def _regular_logs(plan: Plan, pipeline: Pipeline, tables: list[_Table]) -> dict[int, Log]:
    """A short cut for the runs that have a row at each step, and so need no grid of their own.

    A test holds it to the results of `_log_of`.
    """
    model = plan.model
    if len(tables) > 1 or model.sensors or plan.options.held:
        return {}
    reader, rows, bounds = tables[0]
    runs = np.flatnonzero(np.diff(bounds))
    firsts = bounds[runs]
    counts = np.diff(bounds)[runs]
    k = np.arange(size(rows)) - np.repeat(firsts, counts)
    time = rows.time - np.repeat(rows.time[firsts], counts)
    if reader.numbered:
        on_step = (rows.k == k) | reader.binding.counted
    else:
        on_step = abs(time / (model.dt or np.nan) - k) < _ON_STEP
    measured = np.isfinite(rows.values[:, layout_of(model).y]).any(axis=1)
    is_regular = np.logical_and.reduceat(on_step, firsts)
    is_regular &= np.add.reduceat(measured, firsts) >= _MEASURED_SHARE * counts
    if reader.clock and reader.clock.dated:
        rows = rows._replace(t=time)
    if not is_regular.all():
        chosen = np.repeat(is_regular, counts)
        rows = pick(rows, chosen)
        k = k[chosen]

    logs = {}
    if size(rows):
        with suppress(InputError):  # It is raised again, for the run that has the fault.
            steps = pipeline.one_step_each(rows)._replace(k=k)
            ends = np.cumsum(counts[is_regular]).tolist()
            for run, span in zip(runs[is_regular].tolist(), pairwise([0, *ends]), strict=True):
                logs[run] = Log(model, pick(steps, slice(*span)))
    return logs
