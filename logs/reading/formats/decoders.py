"""Choosing the decoder for a topic's messages."""

import json
from typing import Any

import msgpack

from ....gains_store.errors import InputError, extra
from .packets import Decoder, MessageType


def decoder(message_type: MessageType, distro: str | None) -> Decoder:
    """Nothing is done until the first message, so that unused topics cost and risk nothing."""
    if message_type.encoding == "json":
        return json.loads
    if message_type.encoding == "msgpack":
        return lambda data: msgpack.unpackb(data, strict_map_key=False)
    made: Decoder | None = None

    def decode(data: bytes) -> Any:
        nonlocal made
        if made is None:
            made = _ros_decoder(message_type, distro)
        return made(data)

    return decode


def _ros_decoder(message_type: MessageType, distro: str | None) -> Decoder:
    encoding = message_type.encoding
    if encoding not in ("cdr", "ros1"):
        raise InputError(f"its encoding is {encoding!r}, not JSON, msgpack or one of ROS's")
    with extra("ros", "a message of ROS"):
        from .ros_types import ros_decoder
    return ros_decoder(message_type, distro)
