"""From the bytes of a text log to whole lines, whatever the encoding and the line ends."""

import gzip
import io
import zlib
from collections.abc import Iterable, Iterator
from itertools import chain

from ....gains_store.errors import InputError
from ....gains_store.files import marked_encoding
from ..opening import MAX_PACKING, unpacked_limit
from ..source import Source
from . import Opened, json_text, nmea
from .delimited import delimited
from .splitting import MAX_LINE, long_line_error

_CHUNK = 2**20  # characters
_START_BYTES = 512  # which show the encoding
_GZIP_MAGIC = b"\x1f\x8b"
_OLD_EXCEL_MAGIC = b"\xd0\xcf\x11\xe0"
_BYTE_ORDER_MARK = "\ufeff"
_PADDING = "\0\x1a"  # a logger's unused block, or the DOS end of file


class _BorrowedText(io.TextIOWrapper):
    """The text of a file that belongs to someone else."""

    def close(self) -> None:
        """Leave the file open for its owner."""


def sources(opened: Opened) -> list[Source]:
    assert opened.file is not None
    chunks = _chunks(opened.file)
    first = next(chunks, "")
    if json_text.is_json(first):
        return [json_text.source(first, chunks, opened)]
    if nmea.is_nmea(first):
        return [nmea.source(first, chunks, opened.notes)]
    chunks = _checked(chain([first], chunks))
    return [delimited(next(chunks, ""), chunks, opened.wanted)]


def _chunks(file: io.BufferedReader) -> Iterator[str]:
    """The file's text, unpacked if need be, in chunks that each end with a row."""
    try:
        is_packed = file.peek(len(_GZIP_MAGIC)).startswith(_GZIP_MAGIC)
        text = _decoded(gzip.GzipFile(fileobj=file) if is_packed else file)
        characters = 0
        while chunk := _next_chunk(text):
            characters += len(chunk)
            if is_packed and file.seekable() and characters > unpacked_limit(file.tell()):
                raise InputError(
                    f"it unpacks to more than the limit of {MAX_PACKING} times its size"
                )
            yield chunk
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"cannot read the file: {error}") from None


def _decoded(data: gzip.GzipFile | io.BufferedReader) -> io.TextIOWrapper:
    """Bytes that are not UTF-8 stay escaped, so that `readings` can try code pages on them."""
    start = data.peek(_START_BYTES)[:_START_BYTES]
    if start.startswith(_OLD_EXCEL_MAGIC):
        raise InputError("this is an old Excel workbook; save it as .xlsx or CSV")
    encoding = marked_encoding(start)
    errors = "surrogateescape" if encoding == "utf-8-sig" else "replace"
    return _BorrowedText(data, encoding, errors)


def _next_chunk(text: io.TextIOWrapper) -> str:
    chunk = text.read(_CHUNK) + text.readline(MAX_LINE + 1)
    if '"' in chunk:
        chunk += _rest_of_quote(text, chunk.count('"'))
    return chunk


def _rest_of_quote(text: io.TextIOWrapper, quotes: int) -> str:
    """The lines over which a quoted cell goes on, after so many quotation marks."""
    lines = []
    room = MAX_LINE
    while quotes % 2 == 1 and room > 0:
        line = text.readline(MAX_LINE + 1)
        if not line:
            break
        lines.append(line)
        quotes += line.count('"')
        room -= len(line)
    return "".join(lines)


def _checked(chunks: Iterable[str]) -> Iterator[str]:
    """Without marks and the padding at the end. Binary data and endless lines are refused."""
    lines_before = 0
    padding_has_begun = False
    for chunk in chunks:
        if not chunk.isascii():
            chunk = chunk.replace(_BYTE_ORDER_MARK, "")  # Files joined end to end keep theirs.
        content = chunk.rstrip(_PADDING)
        if "\0" in content:
            raise _binary_error(lines_before + 1 + content.count("\n", 0, content.index("\0")))
        if content and padding_has_begun:
            raise _binary_error(lines_before + 1)
        padding_has_begun = len(content) < len(chunk)

        lines_before += content.count("\n")
        since_last_line_end = len(content) - content.rfind("\n")
        if since_last_line_end > MAX_LINE:
            raise long_line_error(lines_before + 1)
        if content:
            yield content


def _binary_error(line: int) -> InputError:
    return InputError(f"line {line} holds binary data; is this a text log?")
