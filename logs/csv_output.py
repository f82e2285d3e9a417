"""Writing CSV: all or nothing, with floats that read back exactly and names that stay text."""

import csv
import io
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from ..gains_store.files import FilePath, atomic_writer

FORMULA_SIGNS = ("=", "+", "-", "@")


def as_text(name: str) -> str:
    """Keep a spreadsheet from running a name as a formula. The log reader undoes this."""
    risky = name.startswith(FORMULA_SIGNS) and not re.fullmatch(r"-\d+", name)
    return f"'{name}" if risky else name


@contextmanager
def csv_writer(path: FilePath, header: Iterable[str]) -> Iterator[Callable[[Iterable[Any]], Any]]:
    """Yield the function that writes a row. None gives an empty cell."""
    with atomic_writer(path) as file:
        text = io.TextIOWrapper(file, encoding="utf-8", newline="")
        try:
            writer = csv.writer(text, lineterminator="\n")
            writer.writerow(map(as_text, header))
            yield writer.writerow
        finally:
            text.detach()
