"""Opening a log's file, and telling how far it has been read."""

import io
import os
from collections.abc import Iterable, Iterator
from typing import Any, TypeVar

from ...gains_store.errors import InputError, size_text
from ...gains_store.progress import Progress

MAX_LOG_BYTES = 16 * 2**30

Item = TypeVar("Item")


def open_file(path: Any) -> io.BufferedReader:
    try:
        if os.stat(path).st_size > MAX_LOG_BYTES:
            raise InputError(f"the file is larger than the limit of {size_text(MAX_LOG_BYTES)}")
        return open(path, "rb")
    except OSError as error:
        raise InputError(f"cannot read the file: {error.strerror}") from None


def watched(
    items: Iterable[Item], files: list[io.BufferedReader], progress: Progress | None, every: int
) -> Iterator[Item]:
    total = sum(os.fstat(file.fileno()).st_size for file in files)
    for count, item in enumerate(items):
        if progress is not None and count % every == 0:
            done = sum(file.tell() for file in files)
            progress("Reading the log", done / total if done > 2**14 else None)
        yield item
