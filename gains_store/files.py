"""Reading with a limit on size, and writing all or nothing."""

import codecs
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import BinaryIO

from .errors import InputError, size_text

FilePath = str | os.PathLike[str]
_MAX_LINKS = 40


def read_bytes(path: FilePath, limit: int) -> bytes:
    """Read a whole file, unless it is larger than `limit` bytes."""
    try:
        with open(path, "rb") as file:
            size = os.fstat(file.fileno()).st_size
            # A pipe reports a size of 0, so the read is bounded as well.
            if size <= limit and len(data := file.read(size or limit + 1)) <= limit:
                return data
    except OSError as error:
        raise InputError(f"cannot read the file: {error.strerror}") from None
    raise InputError(f"the file is larger than the limit of {size_text(limit)}")


def marked_encoding(start: bytes) -> str:
    """The Unicode encoding that a text file's first bytes show, and else UTF-8."""
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    # Without a mark, UTF-16 shows as a zero beside each ASCII character.
    even, odd = start[:512:2].count(0), start[1:512:2].count(0)
    if max(even, odd) > len(start[:512]) // 4 and min(even, odd) <= max(even, odd) // 8:
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8-sig"


def descriptor_of(path: FilePath) -> int | None:
    """The open file that a name such as /dev/stdout or /dev/fd/3 stands for."""
    place = os.path.abspath(path)
    for _ in range(_MAX_LINKS):
        folder, name = os.path.realpath(os.path.dirname(place)), os.path.basename(place)
        if name.isdecimal() and folder == os.path.realpath("/dev/fd"):
            return int(name) if os.path.exists(place) else None
        if not os.path.islink(place):
            break
        place = os.path.join(folder, os.readlink(place))
    return None


@contextmanager
def atomic_writer(path: FilePath) -> Iterator[BinaryIO]:
    """Yield a file that takes the place of `path` only once it is complete.

    A pipe, a device or a file that the shell has opened is written where it stands.
    """
    try:
        descriptor, regular = descriptor_of(path), os.path.isfile(path)
        if descriptor is None and (regular or not os.path.exists(path)):
            with _replacing(os.path.realpath(path)) as file:
                yield file
            return
        with open(path if descriptor is None else os.dup(descriptor), "wb") as file:
            if not regular:
                yield file
                return
            from shutil import copyfileobj
            from tempfile import TemporaryFile

            with TemporaryFile() as whole:
                yield whole
                whole.seek(0)
                copyfileobj(whole, file)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise InputError(f"cannot write {os.fspath(path)}: {error.strerror}") from None


@contextmanager
def _replacing(target: str) -> Iterator[BinaryIO]:
    scratch = os.path.join(os.path.dirname(target), f".jumpfilter-{os.urandom(8).hex()}.part")
    try:
        with open(scratch, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        with suppress(FileNotFoundError):
            os.chmod(scratch, os.stat(target).st_mode)
        os.replace(scratch, target)
    finally:
        with suppress(OSError):
            os.unlink(scratch)
