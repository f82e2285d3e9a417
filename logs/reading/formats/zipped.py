"""Zip archives: numpy's .npz, and Excel's .xlsx, of which each sheet is read as a text log is."""

import io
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

_PLAIN = str.maketrans('\t\n\r"\0', "     ")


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
    found = []
    for sheet in sheets:
        chunks = _chunks(sheet)
        try:
            found.append(source := delimited(next(chunks, ""), chunks, opened.wanted))
        except InputError as error:
            opened.problems.append(f"Sheet {sheet.title!r} cannot be read: {error}")
            continue
        source.word = "row"
        if len(sheets) > 1:
            source.label, source.names = sheet.title, [f"{sheet.title}/{n}" for n in source.names]
    return found


def _chunks(sheet: Any) -> Iterator[str]:
    with reading("an .xlsx spreadsheet"):
        sheet.reset_dimensions()  # some writers state wrong ones
        rows, width = sheet.iter_rows(values_only=True), 0
        while some := list(islice(rows, 4096)):
            width = max(width, *map(len, some))
            padded = ([*map(_cell, row), *[""] * (width - len(row))] for row in some)
            yield "".join("\t".join(cells) + "\n" for cells in padded)


def _cell(value: object) -> str:
    if isinstance(value, timedelta):
        return repr(value.total_seconds())
    return "" if value is None else str(value).translate(_PLAIN)
