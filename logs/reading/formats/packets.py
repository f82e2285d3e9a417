"""What MCAP files and ROS bags have in common: topics of packets that are still encoded."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

SAMPLE_MESSAGES = 50  # The first of each topic are searched for fields.
_HEAD_BYTES = 2**24  # of the messages that are read for all topics at once

Decoder = Callable[[bytes], Any]


class MessageType(NamedTuple):
    """What a file says about the messages of a topic. Whatever it does not say is empty."""

    encoding: str  # of the messages, such as "json" or "cdr"
    name: str = ""  # such as "sensor_msgs/msg/Range"
    language: str = ""  # of the definition, such as "ros2msg" or "ros2idl"
    definition: str = ""


class Packet(NamedTuple):
    """One message as it is stored, with the function that decodes it."""

    log_time: int  # nanoseconds
    data: bytes
    decode: Decoder


class Topic(NamedTuple):
    """A named stream of packets. Each call of `packets` starts from the first."""

    name: str
    packets: Callable[[], Iterator[Packet]]
    listed: int | None = None  # the number of messages, as the bag states it


# Gives one topic's packets, or with None those of all, each with the name of its topic.
Store = Callable[[str | None], Iterator[tuple[str, Packet]]]


def topics_in(store: Store, listed: Mapping[str, int | None]) -> list[Topic]:
    """For a file that mixes its topics, so that a pass for one costs nearly as much as for all.

    One pass finds the first packets of all the busy topics, which is all that unused ones need.
    """
    heads: dict[str, list[Packet]] = {name: [] for name in listed}
    is_all_read = True
    size = 0
    for count, (name, packet) in enumerate(store(None)):
        head = heads.setdefault(name, [])
        if len(head) < SAMPLE_MESSAGES:
            head.append(packet)
        size += len(packet.data)
        if count > 2 * SAMPLE_MESSAGES * len(listed) or size > _HEAD_BYTES:
            is_all_read = False
            break

    def packets(name: str) -> Iterator[Packet]:
        head = heads[name]
        yield from head
        if not is_all_read or len(head) == SAMPLE_MESSAGES:
            yield from (packet for _, packet in islice(store(name), len(head), None))

    return [Topic(name, partial(packets, name), count) for name, count in listed.items()]
