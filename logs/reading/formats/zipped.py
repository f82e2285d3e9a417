"""Zip archives, which are numpy's .npz or Excel's .xlsx."""

import io
import zipfile
from typing import Any

import numpy as np

from ....gains_store.errors import InputError, reading
from ..source import Source, check_width
from . import Opened, workbook
from .arrays import check_size, of_variables


def sources(opened: Opened) -> list[Source]:
    assert opened.file is not None
    with reading("a zip archive"):
        items = zipfile.ZipFile(opened.file).infolist()
    check_size(sum(item.file_size for item in items))
    opened.file.seek(0)
    if any(item.filename == "xl/workbook.xml" for item in items):
        return workbook.sources(opened, opened.file)
    if not all(item.filename.endswith(".npy") for item in items):
        raise InputError("this zip archive is neither .npz nor .xlsx; unpack it, or save it as CSV")
    check_width(len(items))
    return of_variables(_arrays(opened.file, opened.problems))


def _arrays(file: io.BufferedReader, problems: list[str]) -> dict[str, Any]:
    """One that cannot be read, such as a pickled one, matters only if a column is then missing."""
    arrays = {}
    with reading("a .npz file"):
        archive = np.load(file, allow_pickle=False)
        for name in archive.files:
            try:
                arrays[name] = archive[name]
            except ValueError as error:
                problems.append(f"{name!r} cannot be read: {error}")
    return arrays
