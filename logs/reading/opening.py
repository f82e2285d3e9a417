"""Opening a log's file, and telling how far it has been read."""

import io
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple, TypeVar
from urllib.parse import unquote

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


class Part(NamedTuple):
    """One of a log's files, folders or DataFrames."""

    log: Any
    partition: dict[str, str]  # from the names of the folders above it, such as day=3


def parts_of(log: Any) -> Iterator[Part]:
    """A folder of Parquet files gives each of them. Anything else is one part."""
    is_folder = isinstance(log, str | os.PathLike) and os.path.isdir(log)
    found = False
    for path in _parquet_files(Path(log)) if is_folder else ():
        found = True
        folders = (unquote(name).partition("=") for name in path.relative_to(log).parts[:-1])
        yield Part(path, {name: value for name, sign, value in folders if sign})
    if not found:
        yield Part(log, {})


def _parquet_files(folder: Path) -> Iterator[Path]:
    """Writers keep what is not data under names that begin with _ or a point."""
    if (folder / "metadata.yaml").exists():
        return
    for parent, folders, files in os.walk(folder):
        folders[:] = sorted(name for name in folders if not name.startswith(("_", ".")))
        for name in sorted(files):
            if name.endswith(".parquet") and not name.startswith(("_", ".")):
                yield Path(parent, name)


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
