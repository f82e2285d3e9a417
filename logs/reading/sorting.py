"""The cells of a log's sources in memory, sorted by the run that the column of --by names."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from ...gains_store.errors import InputError, located, unknown
from ...gains_store.riccati import Bools
from .. import arrow
from ..blocks import Whole
from . import cells
from .columns import Binding
from .names import first_match, readable
from .plan import Plan
from .rows import used_columns
from .source import BLOCK_ROWS, Cells, Column, Notes

MAX_RUNS = 100_000
_NO_RUN = -1


class Sorted(NamedTuple):
    """One source's cells, in the columns that are used. Within a run they keep their order."""

    binding: Binding
    cells: Cells
    counts: Whole  # of the rows of each run

    def binding_of(self, chosen: Bools) -> Binding:
        """For a source that has only the rows of these runs."""
        rows = np.flatnonzero(np.repeat(chosen, self.counts))

        def blocks(*_: list[int]) -> Iterator[Cells]:
            for start in range(0, len(rows), BLOCK_ROWS):
                yield _taken(self.cells, rows[start : start + BLOCK_ROWS])

        return replace(self.binding, source=replace(self.binding.source, blocks=blocks))


def sorted_by_run(
    plan: Plan, bindings: list[Binding], notes: Notes, limit: int
) -> tuple[list[str], list[Sorted]]:
    """With the names of the runs, in the order of their first rows."""
    numbers: dict[str, int] = {}
    found = []
    for binding in bindings:
        with located(binding.title):
            whole, runs = _all_cells(plan, binding, numbers, notes, limit)
        limit -= len(runs)
        found.append((whole, runs))
    if not numbers:
        raise InputError(f"{bindings[0].title}: no row names its run, for --by")

    sources = []
    for binding, (whole, runs) in zip(bindings, found, strict=True):
        order = np.argsort(runs, kind="stable")
        order = order[runs[order] != _NO_RUN]
        counts = np.bincount(runs[order], minlength=len(numbers))
        sources.append(Sorted(binding, _taken(whole, order), counts))
    return list(numbers), sources


def _all_cells(
    plan: Plan, binding: Binding, numbers: dict[str, int], notes: Notes, limit: int
) -> tuple[Cells, Whole]:
    """With the number of each row's run. Runs that are new are added to `numbers`."""
    source = binding.source
    by = _column_of_runs(plan, binding)
    if binding.frame == by:  # Its frames are not mixed, then.
        binding.frame = None
    used = used_columns(binding)
    wanted = list(dict.fromkeys([*used, by]))
    blocks = []
    runs = [np.zeros(0, np.int64)]
    for block in source.blocks(wanted, list(binding.where)):
        passes = np.ones(len(block.places), np.bool_)
        for column, value in binding.where.items():
            passes &= cells.equals(block.columns[wanted.index(column)], value)
        if block.last and block.widths is not None and (block.widths[-1:] <= max(wanted)).any():
            place = f"{source.word} {block.places[-1]}"
            notes.add("the last row is cut short, and was left out", place)
            passes[-1] = False
        if not passes.any():
            continue
        block = block if passes.all() else _taken(block, np.flatnonzero(passes))
        runs.append(_run_numbers(block.columns[wanted.index(by)], numbers))
        unnamed = block.places[runs[-1] == _NO_RUN]
        if len(unnamed):
            place = f"{source.word} {unnamed[0]}"
            notes.add("rows name no run, and were left out", place, len(unnamed))
        blocks.append(block._replace(columns=block.columns[: len(used)]))
        limit -= len(block.places)
        if limit < 0:
            raise InputError("--by holds the log in memory, and it is too long; use --where first")
    return _joined(blocks), np.concatenate(runs)


def _column_of_runs(plan: Plan, binding: Binding) -> int:
    name = plan.options.by or ""
    names = binding.source.names
    column = first_match([name], names)
    if column is None:
        raise unknown("column in --by", name, [readable(each) for each in names])
    return column


def _run_numbers(column: Column, numbers: dict[str, int]) -> Whole:
    codes: Any
    if isinstance(column, np.ndarray):
        values, first_rows, codes = np.unique(column, return_index=True, return_inverse=True)
        names = [_name_of(value) for value in values]
        order = np.argsort(first_rows).tolist()
    else:
        codes, texts = arrow.distinct(column)
        names = [readable(text).strip() for text in texts]
        order = list(range(len(names)))
    of_code = np.full(len(names), _NO_RUN)
    for code in order:
        if names[code]:
            of_code[code] = numbers.setdefault(names[code], len(numbers))
    if len(numbers) > MAX_RUNS:
        raise InputError(f"--by gives more runs than the limit of {MAX_RUNS:,}")
    return np.asarray(of_code[codes])


def _name_of(value: Any) -> str:
    """A column with an empty cell has floats, in which trial 4 is 4.0."""
    if value != value:
        return ""
    if isinstance(value, np.floating) and value.is_integer():
        return str(int(value))
    return str(value)


def _joined(blocks: list[Cells]) -> Cells:
    if not blocks:
        return Cells(np.zeros(0, np.int64), [])
    widths = [block.widths for block in blocks if block.widths is not None]
    columns = zip(*(block.columns for block in blocks), strict=True)
    return Cells(
        places=np.concatenate([block.places for block in blocks]),
        columns=[_joined_column(parts) for parts in columns],
        widths=np.concatenate(widths) if len(widths) == len(blocks) else None,
    )


def _joined_column(parts: tuple[Column, ...]) -> Column:
    """Blocks that differ in their type are joined as text, which loses no digit."""
    if all(isinstance(part, np.ndarray) and part.dtype == parts[0].dtype for part in parts):
        return np.concatenate(parts)
    return pa.concat_arrays([cells.as_texts(part) for part in parts])


def _taken(block: Cells, rows: Whole) -> Cells:
    columns = [
        column[rows] if isinstance(column, np.ndarray) else column.take(arrow.from_numpy(rows))
        for column in block.columns
    ]
    return Cells(block.places[rows], columns, None if block.widths is None else block.widths[rows])
