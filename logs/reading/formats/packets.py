"""What MCAP files and ROS bags have in common: topics of packets that are still encoded."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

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
