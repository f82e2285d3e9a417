"""The decimal mark of each column of numbers, decided from the used columns of all the files.

0,5 shows its mark, and 1,234 does not. A column that shows none takes that of the other used
columns of its source, and else that of the files with the same header. Weaker evidence never makes
10.340 into ten thousand. It only settles 1,234, which would otherwise be refused.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .. import arrow
from .moments import WEEK_AND_SECOND
from .numerals import NumberReader, decimal_mark
from .source import Column, Notes, Source

_FIRST_CELLS = 20  # These nearly always tell, which saves a search of the whole block.
_SAMPLE = 2000  # A column's first cells with a point or a comma are searched for its mark.


class Numeric(NamedTuple):
    """A source's columns of numbers, each as its reader and its first block."""

    source: Source
    columns: Mapping[NumberReader, Column]


def choose_marks(sources: Sequence[Numeric], notes: Notes) -> None:
    shown = {reader: _shown_by(cells) for each in sources for reader, cells in each.columns.items()}
    by_source = [_agreed(shown[reader] for reader in each.columns) for each in sources]
    by_header: dict[tuple[str, ...], list[str | None]] = {}
    by_separator: dict[str | None, list[str | None]] = {}
    for (source, _), mark in zip(sources, by_source, strict=True):
        by_header.setdefault(tuple(source.names), []).append(mark)
        by_separator.setdefault(source.separator, []).append(mark)

    for (source, columns), mark in zip(sources, by_source, strict=True):
        mark = mark or source.decimal or _agreed(by_header[tuple(source.names)])
        hint = _agreed(by_separator[source.separator]) or source.unused_mark()
        usual = "." if source.separator == "," else ","  # where cells hold commas at all
        if hint != usual:
            hint = None
        for reader, cells in columns.items():
            _settle(reader, cells, shown[reader] or mark, hint, notes)


def _settle(
    reader: NumberReader, cells: Column, mark: str | None, hint: str | None, notes: Notes
) -> None:
    reader.settle(mark, hint)
    if mark is None and hint == "," and _has_points(cells):
        notes.add(
            "points as in 1.234 were read as decimal, though other cells have decimal commas; "
            "--decimal , says otherwise"
        )


def _shown_by(column: Column) -> str | None:
    if isinstance(column, np.ndarray):
        return None
    if arrow.matching(column.slice(0, 1), rf"^\s*{WEEK_AND_SECOND}\s*$").all():
        return None  # A receiver's way to write its time says nothing of the other columns.
    for cells in (column.slice(0, _FIRST_CELLS), column):
        marked = arrow.only(cells, arrow.matching(cells, "[.,]"))
        mark = decimal_mark(arrow.listed(marked.slice(0, _SAMPLE)))
        if mark:
            return mark
    return None


def _has_points(column: Column) -> bool:
    return not isinstance(column, np.ndarray) and bool(
        arrow.matching(column, r"^[-\d]+\.\d+$").any()
    )


def _agreed(marks: Iterable[str | None]) -> str | None:
    distinct = set(marks) - {None}
    return distinct.pop() if len(distinct) == 1 else None
