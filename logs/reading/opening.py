"""Opening a log's file, and telling how far it has been read."""

import io
import os
from collections.abc import Iterable, Iterator
from typing import Any, TypeVar

from ...gains_store.errors import InputError, size_text
from ...gains_store.progress import Progress

MAX_LOG_BYTES = 16 * 2**30
# A small packed file must not fill the memory or the disk. It may unpack to this allowance, plus
# so many times its own size.
_UNPACKED_ALLOWANCE = 64 * 2**20
MAX_PACKING = 200
_MIN_BYTES_FOR_SHARE = 2**14  # Before that, the position in a file is mostly its read-ahead.

Item = TypeVar("Item")


def open_file(path: Any) -> io.BufferedReader:
    try:
        if os.stat(path).st_size > MAX_LOG_BYTES:
            raise InputError(f"the file is larger than the limit of {size_text(MAX_LOG_BYTES)}")
        return open(path, "rb")
    except OSError as error:
        raise InputError(f"cannot read the file: {error.strerror}") from None


def unpacked_limit(packed_bytes: int) -> int:
    return _UNPACKED_ALLOWANCE + MAX_PACKING * packed_bytes


def watched(
    items: Iterable[Item], files: list[io.BufferedReader], progress: Progress | None, every: int
) -> Iterator[Item]:
    """The same items. Once in `every` items, `progress` hears how much of the files is read."""
    total = sum(os.fstat(file.fileno()).st_size for file in files)
    for count, item in enumerate(items):
        if progress is not None and count % every == 0:
            done = sum(file.tell() for file in files)
            share = done / total if done > _MIN_BYTES_FOR_SHARE else None
            progress("Reading the log", share)
        yield item
