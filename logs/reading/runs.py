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
from ...gains_store.riccati import Bools, Floats
from ..blocks import Whole, joined, pick, size
from ..record import Log
from .plan import Plan
from .reader import Pipeline, open_sources
from .repeats import RepeatFinder
from .roles import layout_of
from .rows import RowReader, Rows
from .sorting import Sorted, sorted_by_run
from .source import Notes

# A regular run is one for which the choice of a grid is in no doubt.
_ON_STEP = 0.1  # of a step, by which a stamp may be off
_ON_RATE = 0.01  # the same, as a share of the run's length
_MEASURED_SHARE = 0.8  # of its steps


class Split(NamedTuple):
    """The runs of a log, in the order of their first rows."""

    model: Model  # for the dt that they share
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
    failures: dict[int, str] = {}
    found_notes = Notes()
    try:
        pipeline, tables = read(runs, found_notes)
    except InputError:
        failures = dict(_unreadable(lambda some: read(some, Notes()), runs))
        if len(failures) in (0, len(runs)):
            raise
        found_notes = Notes()
        pipeline, tables = read([run for run in runs if run not in failures], found_notes)

    logs = _logs(plan, pipeline, tables, failures)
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


def _logs(
    plan: Plan, pipeline: Pipeline, tables: list[_Table], failures: dict[int, str]
) -> dict[int, Log]:
    """Of the runs that have not failed. Those that fail now are added to `failures`.

    The longest shows the rate best, so it comes first, and settles dt for all.
    """
    regular = _regular_logs(plan, pipeline, tables)
    lengths = np.sum([np.diff(table.bounds) for table in tables], axis=0)
    logs: dict[int, Log] = {}
    for run in np.argsort(-lengths, kind="stable").tolist():
        if run in failures:
            continue
        try:
            logs[run] = regular[run] if run in regular else _log_of(plan, pipeline, tables, run)
        except InputError as error:
            failures[run] = str(error)
            continue
        if pipeline.model.continuous_keys:
            pipeline.model = replace(logs[run].model)  # which cannot be made again
            if pipeline.model.dt != plan.model.dt:
                regular = {}
    return logs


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
    """A short cut for the regular runs, which need no grid of their own.

    A test holds it to the results of `_log_of`.
    """
    model = plan.model
    if len(tables) > 1 or model.sensors or plan.options.held:
        return {}
    reader, rows, bounds = tables[0]
    runs = np.flatnonzero(np.diff(bounds))
    firsts = bounds[runs]
    counts = np.diff(bounds)[runs]
    time = rows.time - np.repeat(rows.time[firsts], counts)
    places: Any
    if reader.binding.counted:
        places = rows.k - np.repeat(rows.k[firsts], counts)
    else:
        places = rows.k if reader.numbered else time / (model.dt or np.nan)
    k = np.rint(places)
    measured = np.asarray(np.isfinite(rows.values[:, layout_of(model).y]).any(axis=1))
    is_regular = _are_regular(k, abs(places - k), measured, firsts)
    if reader.clock and reader.clock.dated:
        rows = rows._replace(t=time)
    if not is_regular.all():
        chosen = np.repeat(is_regular, counts)
        rows = pick(rows, chosen)
        k = k[chosen]

    logs = {}
    if size(rows):
        with suppress(InputError):  # It is raised again, for the run that has the fault.
            steps = pipeline.one_step_each(rows)._replace(k=k.astype(np.int64))
            ends = np.cumsum(counts[is_regular]).tolist()
            for run, span in zip(runs[is_regular].tolist(), pairwise([0, *ends]), strict=True):
                logs[run] = Log(model, pick(steps, slice(*span)))
    return logs


def _are_regular(k: Floats, offsets: Floats, measured: Bools, firsts: Whole) -> Bools:
    """For each run. The other arguments have an item for each row."""
    goes_on = np.diff(k, prepend=0) > 0
    goes_on[firsts] = k[firsts] == 0
    last_k = np.maximum.reduceat(k, firsts)
    is_regular: Bools = np.logical_and.reduceat(goes_on, firsts)
    is_regular &= np.maximum.reduceat(offsets, firsts) <= np.minimum(_ON_STEP, _ON_RATE * last_k)
    is_regular &= np.add.reduceat(measured, firsts) >= _MEASURED_SHARE * (last_k + 1)
    return is_regular
