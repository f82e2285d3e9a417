"""Excel's .xlsx, of which each sheet is read as a text log is."""

import io
import re
import warnings
from collections.abc import Callable, Iterator
from datetime import datetime, timedelta
from functools import cache
from typing import Any

from ....gains_store.errors import InputError, extra, reading
from ..numerals import UNSTORED_FORMULA
from ..source import Source, check_width
from . import Opened
from .delimited import delimited

_CHUNK_ROWS = 4096
_CHUNK_CELLS = 2**20  # so that a wide sheet has fewer rows in memory
# What would end a cell or a line, or open a quote, in the text that a sheet becomes.
_TO_BLANKS = str.maketrans('\t\n\r"\0', "     ")
_DAY_ZERO = datetime(1899, 12, 31)  # A time of day that passes 24:00 becomes a date after it.
_THREE_DECIMALS = re.compile(r"-?\d+\.\d{3}")


def sources(opened: Opened, file: io.BufferedReader) -> list[Source]:
    sheets = _sheets(file, formulas=False)
    # The library gives either the values or the formulas. Most workbooks need only the first.
    formula_sheets = cache(lambda: {sheet.title: sheet for sheet in _sheets(file, formulas=True)})
    readable = []
    for sheet in sheets:
        chunks = _chunks(sheet, formula_sheets)
        try:
            source = delimited(next(chunks, ""), chunks, opened.wanted)
        except InputError as error:
            opened.problems.append(f"Sheet {sheet.title!r} cannot be read: {error}")
            continue
        source.word = "row"
        if len(sheets) > 1:
            source.label = sheet.title
            source.names = [f"{sheet.title}/{name}" for name in source.names]
        readable.append(source)
    return readable


def _sheets(file: io.BufferedReader, formulas: bool) -> list[Any]:
    with extra("excel", "an .xlsx spreadsheet"):
        from openpyxl import load_workbook
    with reading("an .xlsx spreadsheet"), warnings.catch_warnings(action="ignore"):
        sheets: list[Any] = load_workbook(file, read_only=True, data_only=not formulas).worksheets
    for sheet in sheets:
        sheet.reset_dimensions()  # Some writers state wrong ones.
    return sheets


def _chunks(sheet: Any, formula_sheets: Callable[[], dict[str, Any]]) -> Iterator[str]:
    """The sheet as lines of cells between tabs."""
    with reading("an .xlsx spreadsheet"):
        batch = []
        width = 0
        for row in _rows(sheet, formula_sheets):
            batch.append(row)
            width = max(width, len(row))
            check_width(width)
            if len(batch) == _CHUNK_ROWS or len(batch) * width > _CHUNK_CELLS:
                yield _lines(batch, width)
                batch = []
        yield _lines(batch, width)


def _lines(rows: list[list[str]], width: int) -> str:
    return "".join("\t".join(row + [""] * (width - len(row))) + "\n" for row in rows)


def _rows(sheet: Any, formula_sheets: Callable[[], dict[str, Any]]) -> Iterator[list[str]]:
    """A program that writes formulas, and cannot work them out, stores no value for them."""
    from openpyxl.cell.read_only import EMPTY_CELL

    formula_rows: Iterator[tuple[int, Any]] | None = None
    for number, row in enumerate(sheet.iter_rows()):
        texts = [_text(cell.value) for cell in row]
        valueless = [
            i
            for i, cell in enumerate(row)
            if cell is not EMPTY_CELL and cell.value is None and cell.data_type == "n"
        ]
        if valueless:
            formula_rows = formula_rows or enumerate(formula_sheets()[sheet.title].iter_rows())
            formulas = next(cells for place, cells in formula_rows if place == number)
            for i in valueless:
                if formulas[i].data_type == "f":
                    texts[i] = UNSTORED_FORMULA
        yield texts


def _text(value: object) -> str:
    if isinstance(value, timedelta):
        return repr(value.total_seconds())
    if isinstance(value, datetime) and value.year == _DAY_ZERO.year + 1:
        return f"{24 * (value - _DAY_ZERO).days + value.hour}:{value:%M:%S.%f}"
    text = "" if value is None else str(value).translate(_TO_BLANKS)
    if isinstance(value, float) and _THREE_DECIMALS.fullmatch(text):
        return f"{text}0"  # so that no text with a decimal comma can make thousands of it
    return text
