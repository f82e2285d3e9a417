"""From the bytes of a text log to whole lines, whatever the encoding and the line ends."""

import gzip
import io
import zlib
from collections.abc import Iterator
from itertools import chain

from ....gains_store.errors import InputError, size_text
from ....gains_store.files import marked_encoding
from ..source import Source
from . import Opened, nmea
from .delimited import MAX_LINE, delimited

_CHUNK = 2**20  # characters
_MAX_PACKING = 200  # times its size that a gzip file may unpack to, once that is past 64 MiB


class _BorrowedText(io.TextIOWrapper):
    def close(self) -> None:
        """Leave the file open for its owner."""


def sources(opened: Opened) -> list[Source]:
    assert opened.file is not None
    chunks = _chunks(opened.file)
    first = next(chunks, "")
    if nmea.is_nmea(first):
        chunks = nmea.as_csv(chain([first], chunks), opened.notes)
        first = next(chunks)
    return [delimited(first, chunks, opened.wanted)]


def _chunks(file: io.BufferedReader) -> Iterator[str]:
    """Each ends with a line. Bytes that are not UTF-8 stay escaped, for `readings`."""
    try:
        source = gzip.GzipFile(fileobj=file) if file.peek(2).startswith(b"\x1f\x8b") else file
        start = source.peek(512)[:512]
        if start.startswith(b"\xd0\xcf\x11\xe0"):
            raise InputError("this is an old Excel workbook; save it as .xlsx or CSV")
        encoding = marked_encoding(start)
        errors = "surrogateescape" if encoding == "utf-8-sig" else "replace"
        text, lines, size, ended = _BorrowedText(source, encoding, errors), 0, 0, False
        while chunk := text.read(_CHUNK) + text.readline(MAX_LINE + 1):
            if '"' in chunk:
                chunk += _rest_of_quote(text, chunk.count('"'))
            size += len(chunk)
            if source is not file and file.seekable() and size > 2**26 + _MAX_PACKING * file.tell():
                raise InputError(
                    f"it unpacks to more than the limit of {_MAX_PACKING} times its size"
                )
            if not chunk.isascii():
                chunk = chunk.replace("\ufeff", "")  # files joined end to end keep their marks
            kept = chunk.rstrip("\0\x1a")  # a logger's unused block, or the DOS end of file
            if "\0" in kept or (ended and kept):
                number = lines + 1 + kept.count("\n", 0, max(kept.find("\0"), 0))
                raise InputError(f"line {number} holds binary data; is this a text log?")
            lines, ended = lines + kept.count("\n"), len(kept) < len(chunk)
            if len(kept) - kept.rfind("\n") > MAX_LINE:
                limit = size_text(MAX_LINE)
                raise InputError(f"line {lines + 1} is longer than the limit of {limit}")
            if kept:
                yield kept
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"cannot read the file: {error}") from None


def _rest_of_quote(text: io.TextIOWrapper, quotes: int) -> str:
    """The lines over which a quoted cell goes on."""
    rest, room = [], MAX_LINE
    while quotes % 2 and room > 0 and (line := text.readline(MAX_LINE + 1)):
        rest.append(line)
        quotes, room = quotes + line.count('"'), room - len(line)
    return "".join(rest)
