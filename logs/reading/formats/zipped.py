"""Zip archives: numpy's .npz, and Excel's .xlsx, of which each sheet is read as a text log is."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from datetime import timedelta
from itertools import islice
from typing import Any

import numpy as np

from ....gains_store.errors import InputError, extra, reading
from ..source import Source
from . import Opened
from .arrays import check_size, of_variables
from .delimited import delimited

_CHUNK_ROWS = 4096
# What would end a cell or a line, or open a quote, in the text that a sheet becomes.
_TO_BLANKS = str.maketrans('\t\n\r"\0', "     ")


def sources(opened: Opened) -> list[Source]:
    assert opened.file is not None
    with reading("a zip archive"):
        items = zipfile.ZipFile(opened.file).infolist()
    check_size(sum(item.file_size for item in items))
    opened.file.seek(0)
    if any(item.filename == "xl/workbook.xml" for item in items):
        return _sheets(opened, opened.file)
    if not all(item.filename.endswith(".npy") for item in items):
        raise InputError("this zip archive is neither .npz nor .xlsx; unpack it, or save it as CSV")
    with reading("a .npz file"):
        variables = dict(np.load(opened.file, allow_pickle=False))
    return of_variables(variables)


def _sheets(opened: Opened, file: io.BufferedReader) -> list[Source]:
    with extra("excel", "an .xlsx spreadsheet"):
        from openpyxl import load_workbook
    with reading("an .xlsx spreadsheet"), warnings.catch_warnings(action="ignore"):
        sheets = load_workbook(file, read_only=True, data_only=True).worksheets
    readable = []
    for sheet in sheets:
        chunks = _chunks(sheet)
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


def _chunks(sheet: Any) -> Iterator[str]:
    """The sheet as lines of cells between tabs."""
    with reading("an .xlsx spreadsheet"):
        sheet.reset_dimensions()  # Some writers state wrong ones.
        rows = sheet.iter_rows(values_only=True)
        width = 0
        while batch := list(islice(rows, _CHUNK_ROWS)):
            width = max(width, *map(len, batch))
            yield "".join(_line(row, width) for row in batch)


def _line(row: tuple[object, ...], width: int) -> str:
    cells = [_cell(value) for value in row]
    padding = [""] * (width - len(row))
    return "\t".join(cells + padding) + "\n"


def _cell(value: object) -> str:
    if isinstance(value, timedelta):
        return repr(value.total_seconds())
    if isinstance(value, float) and re.fullmatch(r"-?\d+\.\d{3}", repr(value)):
        return f"{value!r}0"  # so that no text with a decimal comma can make thousands of it
    return "" if value is None else str(value).translate(_TO_BLANKS)
