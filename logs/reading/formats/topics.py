"""Topics of messages as sources, in which each field is a column such as /gps/pose/xyz/1."""

from collections.abc import Iterable, Iterator
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from ....gains_store.errors import InputError
from ..source import MAX_COLUMNS, Cells, Notes, Source
from . import Opened
from .arrays import column_of
from .fields import Field, fields_in, list_around, named_places
from .packets import SAMPLE_MESSAGES, Packet, Topic

LOG_TIME = "log_time"  # the last column of every topic
_SAMPLE_BYTES = 2**18  # Of large messages, such as paths and images, fewer are.
_MAX_FIELDS = 100_000  # in all the topics of a file
_BLOCK_MESSAGES = 1024

# Messages were logged in bunches if many came much sooner after the last than their stamps say.
_MUCH_SOONER = 0.4  # times the step between their stamps
_BUNCHED_SHARE = 0.15
_MIN_TO_JUDGE = 5  # messages


class _Undecodable(InputError):
    """A topic's messages cannot be read, though those of other topics may be."""


class _Sampled(NamedTuple):
    """One of a topic's first messages."""

    log_time: int
    message: Any


def of_topics(topics: Iterable[Topic], opened: Opened) -> list[Source]:
    """A topic that cannot be decoded matters only if a column is then missing."""
    places = named_places(opened)
    sources: list[Source] = []
    fields = 0
    for topic in topics:
        try:
            sources.append(_source(topic, places, opened.notes))
        except _Undecodable as error:
            opened.problems.append(f"Topic {topic.name!r} cannot be read: {error}")
            continue
        fields += len(sources[-1].names)
        if fields > _MAX_FIELDS:
            raise InputError(f"the log has more fields than the limit of {_MAX_FIELDS:,}")
    return sources


def _sample(topic: Topic) -> list[_Sampled]:
    sample = []
    size = 0
    for packet in islice(topic.packets(), SAMPLE_MESSAGES):
        sample.append(_Sampled(packet.log_time, _decoded(packet)))
        size += len(packet.data)
        if size > _SAMPLE_BYTES and len(sample) >= _MIN_TO_JUDGE:
            break
    if topic.listed and not sample:
        raise _Undecodable(f"the bag lists {topic.listed:,} messages of it, but holds none")
    return sample


def _source(topic: Topic, places: set[int] | None, notes: Notes) -> Source:
    sample = _sample(topic)
    fields = fields_in((each.message for each in sample), places)
    if len(fields) > MAX_COLUMNS:
        raise _Undecodable(f"it has more fields than the limit of {MAX_COLUMNS:,}")
    names = [_column_name(topic, field) for field in fields]
    log_time_column = len(fields)
    stamp_columns = [i for i, field in enumerate(fields) if field.stamp]
    return Source(
        names=[*names, LOG_TIME],
        blocks=partial(_blocks, topic, [*fields, None], notes),
        word="message",
        label=topic.name,
        units=dict.fromkeys([*stamp_columns, log_time_column], "ns"),
        clock=log_time_column,
        decimal=".",
        hint=_clock_hint(topic, fields, sample),
    )


def _column_name(topic: Topic, field: Field) -> str:
    return "/".join([topic.name, *map(str, field.keys)])


def _decoded(packet: Packet) -> Any:
    try:
        return packet.decode(packet.data)
    except InputError as error:
        raise _Undecodable(str(error)) from None
    except Exception as error:  # Each decoder has its own kinds.
        raise _Undecodable(f"it does not decode ({str(error) or type(error).__name__})") from None


def _blocks(
    topic: Topic, fields: list[Field | None], notes: Notes, used: list[int], filtered: list[int]
) -> Iterator[Cells]:
    """`fields` has the field of each column, with None for the time of logging."""
    used_fields = [fields[i] for i in used]
    # Where --where names a field of a list's records, it chooses among those records.
    filter_field = fields[filtered[0]] if filtered else None
    records = list_around(filter_field) if filter_field else None

    count = 0
    packets = topic.packets()
    while batch := list(islice(packets, _BLOCK_MESSAGES)):
        rows: list[list[Any]] = []
        places: list[int] = []
        for packet in batch:
            count += 1
            try:
                message = _decoded(packet)
            except InputError as error:
                raise InputError(f"message {count}: {error}") from None
            fields_by_row = records.rows(message, used_fields) if records else (used_fields,)
            for row in fields_by_row:
                rows.append([field.of(message) if field else packet.log_time for field in row])
                places.append(count)
        if rows:
            columns = [column_of(values) for values in zip(*rows, strict=True)]
            yield Cells(np.array(places), columns)

    if topic.listed is not None and count != topic.listed:
        notes.add(
            f"the bag lists {topic.listed:,} messages of {topic.name!r}, but {count:,} were found"
        )


def _clock_hint(topic: Topic, fields: list[Field], sample: list[_Sampled]) -> str:
    """Advice to use a stamp of the messages, if that is steadier than the times of logging."""
    for field in fields:
        if field.stamp and _logged_in_bunches(sample, field):
            name = _column_name(topic, field).removeprefix(f"{topic.name}/")
            return (
                f"the times at which {topic.name!r} was logged are bunched, unlike its own stamps; "
                f"use those, with --column t={name}"
            )
    return ""


def _logged_in_bunches(sample: list[_Sampled], stamp: Field) -> bool:
    logged_steps = np.diff([each.log_time for each in sample])
    stamped_steps = np.diff([stamp.of(each.message) or 0 for each in sample])
    if len(sample) < _MIN_TO_JUDGE:
        return False
    came_sooner = logged_steps < _MUCH_SOONER * stamped_steps
    return bool(came_sooner.mean() > _BUNCHED_SHARE)
