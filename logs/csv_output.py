"""Writing CSV: all or nothing, with floats that read back exactly and names that stay text."""

import csv
import io
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from ..gains_store.files import FilePath, atomic_writer

FORMULA_SIGNS = ("=", "+", "-", "@")
_NEGATIVE_NUMBER = re.compile(r"-\d+")  # A mode may be called -1, which does no harm.


def as_text(name: str) -> str:
    """Keep a spreadsheet from running a name as a formula. The log reader undoes this."""
    looks_like_formula = name.startswith(FORMULA_SIGNS) and not _NEGATIVE_NUMBER.fullmatch(name)
    return f"'{name}" if looks_like_formula else name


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
            text.detach()  # The file must stay open until it has been put in place.
