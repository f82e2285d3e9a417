"""Reading with a limit on size, and writing all or nothing."""

import codecs
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import BinaryIO

from .errors import InputError, size_text

FilePath = str | os.PathLike[str]
_MAX_LINKS = 40  # symbolic links in a row, as many as Linux follows
_SNIFFED_BYTES = 512  # from which a text's encoding is guessed


def read_bytes(path: FilePath, limit: int) -> bytes:
    """Read a whole file, unless it is larger than `limit` bytes."""
    try:
        with open(path, "rb") as file:
            size = os.fstat(file.fileno()).st_size
            if size <= limit:
                # A pipe reports a size of 0, so the read is bounded as well.
                data = file.read(size if size > 0 else limit + 1)
                if len(data) <= limit:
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
    # Without a mark, UTF-16 shows as a zero beside each ASCII character, always on the same side.
    sample = start[:_SNIFFED_BYTES]
    even_zeros = sample[::2].count(0)
    odd_zeros = sample[1::2].count(0)
    fewer, more = sorted((even_zeros, odd_zeros))
    mostly_ascii = more > len(sample) // 4
    one_sided = fewer <= more // 8
    if mostly_ascii and one_sided:
        return "utf-16-le" if odd_zeros > even_zeros else "utf-16-be"
    return "utf-8-sig"


def descriptor_of(path: FilePath) -> int | None:
    """The open file that a name such as /dev/stdout or /dev/fd/3 stands for."""
    place = os.path.abspath(path)
    for _ in range(_MAX_LINKS):
        folder = os.path.realpath(os.path.dirname(place))
        name = os.path.basename(place)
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
        descriptor = descriptor_of(path)
        is_regular = os.path.isfile(path)
        if descriptor is None and (is_regular or not os.path.exists(path)):
            with _replacing(os.path.realpath(path)) as file:
                yield file
            return
        with open(path if descriptor is None else os.dup(descriptor), "wb") as file:
            if is_regular:
                with _copied_when_complete(file) as scratch:
                    yield scratch
            else:
                yield file
    except BrokenPipeError:
        raise
    except OSError as error:
        raise InputError(f"cannot write {os.fspath(path)}: {error.strerror}") from None


@contextmanager
def _copied_when_complete(target: BinaryIO) -> Iterator[BinaryIO]:
    """For a file that is already open, and so cannot be replaced."""
    from shutil import copyfileobj
    from tempfile import TemporaryFile

    with TemporaryFile() as scratch:
        yield scratch
        scratch.seek(0)
        copyfileobj(scratch, target)


@contextmanager
def _replacing(target: str) -> Iterator[BinaryIO]:
    """The scratch file lies beside the target, since a rename is atomic only in one file system."""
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
