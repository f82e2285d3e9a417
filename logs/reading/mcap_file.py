"""The messages of an MCAP file, whether or not its writer lived to finish it."""

from collections.abc import Iterator
from contextlib import suppress
from typing import BinaryIO

from mcap.exceptions import EndOfFile
from mcap.reader import SeekingReader
from mcap.records import Channel, Message, Metadata, Schema
from mcap.stream_reader import StreamReader

from ...gains_store.errors import InputError
from .events import Notes

MAX_RECORD_BYTES = 256 * 2**20


class _Exact:
    """Makes a read that comes up short an error. The library would return half a message."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file

    def read(self, size: int) -> bytes:
        data = self._file.read(min(size, MAX_RECORD_BYTES))
        if len(data) < size:
            raise EndOfFile
        return data


def _records(file: BinaryIO, notes: Notes) -> Iterator[object]:
    file.seek(0)
    try:
        yield from StreamReader(
            _Exact(file),  # type: ignore[arg-type]
            validate_crcs=True,
            record_size_limit=MAX_RECORD_BYTES,
        ).records
    except EndOfFile:
        notes.add("the MCAP file is unfinished, and was read as far as it goes")
    except Exception as error:  # the library and its decompressors raise many kinds
        raise _damaged(error) from None


def _damaged(error: Exception) -> InputError:
    return InputError(f"the MCAP file is damaged: {error or type(error).__name__}")


def leading_metadata(file: BinaryIO, name: str) -> dict[str, str] | None:
    """The metadata of this name, if it stands before the first message."""
    for record in _records(file, Notes()):
        if isinstance(record, Metadata) and record.name == name:
            return record.metadata
        if isinstance(record, Message):
            break
    return None


def messages(file: BinaryIO, notes: Notes) -> Iterator[tuple[Schema | None, Channel, Message]]:
    """In order of time where the file has an index, and else in the order written."""
    reader = summary = None
    with suppress(Exception):  # an unfinished file has no summary
        file.seek(0)
        reader = SeekingReader(file, validate_crcs=True, record_size_limit=MAX_RECORD_BYTES)
        summary = reader.get_summary()
    if reader is not None and summary is not None and summary.chunk_indexes:
        if max(index.uncompressed_size for index in summary.chunk_indexes) > MAX_RECORD_BYTES:
            raise InputError("a chunk of the MCAP file is larger than the limit of 256 MiB")
        try:
            yield from reader.iter_messages()
        except Exception as error:
            raise _damaged(error) from None
        return
    schemas: dict[int, Schema] = {}
    channels: dict[int, Channel] = {}
    for record in _records(file, notes):
        if isinstance(record, Schema):
            schemas[record.id] = record
        elif isinstance(record, Channel):
            channels[record.id] = record
        elif isinstance(record, Message):
            if (channel := channels.get(record.channel_id)) is None:
                raise InputError("the MCAP file is damaged: a message has no channel")
            yield schemas.get(channel.schema_id), channel, record
