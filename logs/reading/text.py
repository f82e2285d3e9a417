"""From the bytes of a text log to its lines, whatever the encoding and the line ends."""

import gzip
import io
import zlib
from collections.abc import Iterator
from contextlib import suppress

from ...gains_store.errors import InputError, size_text
from ...gains_store.files import marked_encoding

MAX_LINE = 2**20  # characters

_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257"),
    *("cp932", "gbk", "cp949", "cp950", "cp850", "cp866", "mac_roman"),
)
_OTHER_FORMATS = {
    b"PK\x03\x04": "a spreadsheet or zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"ULog": "a PX4 ULog, which ulog2csv converts",
    b"MATLAB": "a MATLAB file",
    b"PAR1": "a Parquet file",
}


class _BorrowedText(io.TextIOWrapper):
    def close(self) -> None:
        """Leave the file open for its owner."""


def lines(file: io.BufferedReader) -> Iterator[str]:
    """Each line, with its end. Bytes that are not UTF-8 stay escaped, for `readings`."""
    try:
        source = gzip.GzipFile(fileobj=file) if file.peek(2).startswith(b"\x1f\x8b") else file
        start = source.peek(512)[:512]
        for magic, kind in _OTHER_FORMATS.items():
            if start.startswith(magic) and b"\0" in start:
                raise InputError(f"this is {kind}, not a log that can be read; save it as CSV")
        encoding = marked_encoding(start)
        errors = "surrogateescape" if encoding == "utf-8-sig" else "replace"
        text = _BorrowedText(source, encoding, errors)
        number = 0
        while line := text.readline(MAX_LINE + 1):
            number += 1
            if len(line) > MAX_LINE:
                raise InputError(f"line {number} is longer than the limit of {size_text(MAX_LINE)}")
            if not line.isascii():
                line = line.replace("\ufeff", "")  # files joined end to end keep their marks
            line = line.rstrip("\0\x1a")  # a logger's unused block, or the DOS end of file
            if "\0" in line:
                raise InputError(f"line {number} holds binary data; is this a text log?")
            yield line
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"cannot read the file: {error}") from None


def readings(text: str) -> list[str]:
    """What a name may say. No byte tells which code page it is in, so the model's names decide."""
    raw = text.encode("utf-8", "surrogateescape")
    with suppress(UnicodeDecodeError):
        return [raw.decode()]
    return [raw.decode(page, "replace") for page in _CODE_PAGES]
