"""The messages of an MCAP file, whether or not its writer lived to finish it."""

from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import BinaryIO

from mcap.exceptions import EndOfFile
from mcap.reader import SeekingReader
from mcap.records import Channel, Message, Metadata, Schema
from mcap.stream_reader import StreamReader
from mcap.summary import Summary

from ....gains_store.errors import InputError
from ..source import Notes, Source
from . import Opened
from .topics import Decoder, Packet, Topic, decoder, of_topics

MAX_RECORD_BYTES = 256 * 2**20


def sources(opened: Opened) -> list[Source]:
    return of_topics(topics(opened.path, opened.notes, opened.options.ros_distro), opened)


def topics(path: Path, notes: Notes, distro: str | None) -> list[Topic]:
    def packets(topic: str) -> Iterator[Packet]:
        decoders: dict[int, Decoder] = {}
        with open(path, "rb") as file:  # each topic is read from its own place
            for schema, channel, message in messages(file, notes, topic):
                if channel.id not in decoders:
                    kind, language = (schema.name, schema.encoding) if schema else ("", "")
                    text = schema.data.decode("utf-8", "replace") if schema else ""
                    decoders[channel.id] = decoder(
                        channel.message_encoding, kind, language, text, distro
                    )
                yield message.log_time, message.data, decoders[channel.id]

    with open(path, "rb") as file:
        counts, summary = Counter[str](), _index(file)[1]
        if summary is not None and summary.statistics and summary.statistics.channel_message_counts:
            for number, count in summary.statistics.channel_message_counts.items():
                counts[summary.channels[number].topic] += count
        else:
            counts.update(channel.topic for _, channel, _ in messages(file, notes))
    return [Topic(name, partial(packets, name), count) for name, count in counts.items() if count]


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
    return InputError(f"the MCAP file is damaged: {str(error) or type(error).__name__}")


def leading_metadata(file: BinaryIO, name: str) -> dict[str, str] | None:
    """The metadata of this name, if it stands before the first message."""
    for record in _records(file, Notes()):
        if isinstance(record, Metadata) and record.name == name:
            return record.metadata
        if isinstance(record, Message):
            break
    return None


def _index(file: BinaryIO) -> tuple[SeekingReader | None, Summary | None]:
    """Unless the file is unfinished, or its summary lacks what an index needs."""
    with suppress(Exception):
        file.seek(0)
        reader = SeekingReader(file, validate_crcs=True, record_size_limit=MAX_RECORD_BYTES)
        if (summary := reader.get_summary()) and summary.chunk_indexes and summary.channels:
            needed = {channel.schema_id for channel in summary.channels.values()} - {0}
            counted = summary.statistics.channel_message_counts if summary.statistics else {}
            if needed <= set(summary.schemas) and set(counted) <= set(summary.channels):
                return reader, summary
    return None, None


def messages(
    file: BinaryIO, notes: Notes, topic: str | None = None
) -> Iterator[tuple[Schema | None, Channel, Message]]:
    """In order of time where the file has an index, and else in the order written."""
    reader, summary = _index(file)
    if reader is not None and summary is not None:
        if max(index.uncompressed_size for index in summary.chunk_indexes) > MAX_RECORD_BYTES:
            raise InputError("a chunk of the MCAP file is larger than the limit of 256 MiB")
        # The library passes over chunks that do not list their channels, if it is given a topic.
        listed = all(index.message_index_offsets for index in summary.chunk_indexes)
        try:
            found = reader.iter_messages([topic] if topic and listed else None)
            yield from (each for each in found if topic in (None, each[1].topic))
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
            if topic in (None, channel.topic):
                yield schemas.get(channel.schema_id), channel, record
