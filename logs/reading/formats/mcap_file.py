"""The messages of an MCAP file, whether or not its writer lived to finish it."""

from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO, NamedTuple

from mcap.exceptions import EndOfFile
from mcap.reader import SeekingReader
from mcap.records import Channel, Message, Metadata, Schema
from mcap.stream_reader import StreamReader
from mcap.summary import Summary

from ....gains_store.errors import InputError
from ..source import Notes, Source
from . import Opened
from .decoders import decoder
from .packets import Decoder, MessageType, Packet, Topic, topics_in
from .topics import of_topics

MAX_RECORD_BYTES = 256 * 2**20
_NO_SCHEMA = 0  # the schema id of a channel that has none

Messages = Iterator[tuple[Schema | None, Channel, Message]]  # as the library gives them


class _Index(NamedTuple):
    """The summary at the end of a finished file, and the reader that seeks by it."""

    reader: SeekingReader
    summary: Summary


def sources(opened: Opened) -> list[Source]:
    return of_topics(topics(opened.path, opened.notes, opened.options.ros_distro), opened)


def topics(path: Path, notes: Notes, distro: str | None) -> list[Topic]:
    decoders: dict[int, Decoder] = {}

    def store(topic: str | None) -> Iterator[tuple[str, Packet]]:
        with open(path, "rb") as file:  # Each topic is read from its own place in the file.
            for schema, channel, message in messages(file, notes, topic):
                if channel.id not in decoders:
                    decoders[channel.id] = decoder(_message_type(channel, schema), distro)
                yield channel.topic, Packet(message.log_time, message.data, decoders[channel.id])

    with open(path, "rb") as file:
        counts = _message_counts(file, notes)
    return topics_in(store, {name: count for name, count in counts.items() if count})


def messages(file: BinaryIO, notes: Notes, topic: str | None = None) -> Messages:
    """In order of time where the file has an index, and else in the order written."""
    index = _index(file)
    if index is None:
        return _in_written_order(file, notes, topic)
    return _in_order_of_time(index, topic)


def leading_metadata(file: BinaryIO, name: str) -> dict[str, str] | None:
    """The metadata of this name, if it stands before the first message."""
    for record in _records(file, Notes()):
        if isinstance(record, Metadata) and record.name == name:
            return record.metadata
        if isinstance(record, Message):
            break
    return None


def _message_type(channel: Channel, schema: Schema | None) -> MessageType:
    if schema is None:
        return MessageType(channel.message_encoding)
    definition = schema.data.decode("utf-8", "replace")
    return MessageType(channel.message_encoding, schema.name, schema.encoding, definition)


def _message_counts(file: BinaryIO, notes: Notes) -> Counter[str]:
    """By topic: as the summary states them, or else as counted."""
    index = _index(file)
    if index is None or not _stated_counts(index.summary):
        return Counter(channel.topic for _, channel, _ in messages(file, notes))
    counts = Counter[str]()
    for channel_id, count in _stated_counts(index.summary).items():
        counts[index.summary.channels[channel_id].topic] += count
    return counts


def _stated_counts(summary: Summary) -> dict[int, int]:
    return summary.statistics.channel_message_counts if summary.statistics else {}


def _index(file: BinaryIO) -> _Index | None:
    """None if the file is unfinished, or its summary lacks what an index needs."""
    with suppress(Exception):
        file.seek(0)
        reader = SeekingReader(file, validate_crcs=True, record_size_limit=MAX_RECORD_BYTES)
        summary = reader.get_summary()
        if summary is not None and _is_complete(summary):
            return _Index(reader, summary)
    return None


def _is_complete(summary: Summary) -> bool:
    if not summary.chunk_indexes or not summary.channels:
        return False
    schema_ids = {channel.schema_id for channel in summary.channels.values()} - {_NO_SCHEMA}
    has_all_schemas = schema_ids <= set(summary.schemas)
    has_all_channels = set(_stated_counts(summary)) <= set(summary.channels)
    return has_all_schemas and has_all_channels


def _in_order_of_time(index: _Index, topic: str | None) -> Messages:
    chunks = index.summary.chunk_indexes
    if max(chunk.uncompressed_size for chunk in chunks) > MAX_RECORD_BYTES:
        raise InputError("a chunk of the MCAP file is larger than the limit of 256 MiB")
    # The library passes over chunks that do not list their channels, if it is given a topic.
    channels_are_listed = all(chunk.message_index_offsets for chunk in chunks)
    sought = [topic] if topic and channels_are_listed else None
    try:
        for schema, channel, message in index.reader.iter_messages(sought):
            if topic is None or channel.topic == topic:
                yield schema, channel, message
    except Exception as error:
        raise _damaged(error) from None


def _in_written_order(file: BinaryIO, notes: Notes, topic: str | None) -> Messages:
    schemas: dict[int, Schema] = {}
    channels: dict[int, Channel] = {}
    for record in _records(file, notes):
        if isinstance(record, Schema):
            schemas[record.id] = record
        elif isinstance(record, Channel):
            channels[record.id] = record
        elif isinstance(record, Message):
            channel = channels.get(record.channel_id)
            if channel is None:
                raise InputError("the MCAP file is damaged: a message has no channel")
            if topic is None or channel.topic == topic:
                yield schemas.get(channel.schema_id), channel, record


class _ExactReads:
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
            _ExactReads(file),  # type: ignore[arg-type]
            validate_crcs=True,
            record_size_limit=MAX_RECORD_BYTES,
        ).records
    except EndOfFile:
        notes.add("the MCAP file is unfinished, and was read as far as it goes")
    except Exception as error:  # The library and its decompressors raise many kinds.
        raise _damaged(error) from None


def _damaged(error: Exception) -> InputError:
    return InputError(f"the MCAP file is damaged: {str(error) or type(error).__name__}")
