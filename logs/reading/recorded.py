"""A node's own recording, as the events that the node saw."""

import json
from collections.abc import Iterator
from typing import Any, BinaryIO, NamedTuple

from ...gains_store.errors import InputError, located
from ...gains_store.model import Model
from ...node.server.recording import FORMAT_VERSION, METADATA
from ...node.stream import wire
from .formats.mcap_file import leading_metadata, messages
from .source import Notes

_SETTINGS: dict[str, Any] = {
    "checksum": str,
    "gate": float | int | str | None,
    "patience": int,
    "table_only": bool,
    "online": bool,
    "infer_mode": bool,
    "history": int | None,
    "wait": float | int,
    "join": bool,
    "mode_timeout": float | int,
    "hold_mode": bool,
    "free_run": bool,
}
_UNLESS_STATED = {"patience": 0, "wait": 0, "infer_mode": False}


class Timeout(NamedTuple):
    """The moment at which the node stopped waiting."""

    final: bool  # because it was shutting down


class Event(NamedTuple):
    message: wire.Message | Timeout
    now: int  # nanoseconds on the node's clock


class Recording(NamedTuple):
    events: Iterator[Event]
    settings: dict[str, Any]


def open_recording(model: Model, file: BinaryIO, notes: Notes) -> Recording | None:
    """The recording, or None if this MCAP file is not one."""
    metadata = leading_metadata(file, METADATA)
    if metadata is None:
        return None
    try:
        version = int(metadata["version"])
        stored = _UNLESS_STATED | {"join": version > 1} | json.loads(metadata["settings"])
        valid = version > FORMAT_VERSION or all(
            isinstance(stored[key], kind) for key, kind in _SETTINGS.items()
        )
    except (KeyError, TypeError, ValueError):
        valid = False
    if not valid:
        raise InputError("the recording's settings are damaged")
    if version > FORMAT_VERSION:
        raise InputError(
            f"the recording has format version {version}, newer than the {FORMAT_VERSION} that "
            "this jumpfilter reads; upgrade jumpfilter"
        )
    return Recording(_events(model, file, notes, version), {key: stored[key] for key in _SETTINGS})


def _events(model: Model, file: BinaryIO, notes: Notes, version: int) -> Iterator[Event]:
    for _, channel, message in messages(file, notes):
        topic, now = channel.topic.encode(), message.log_time
        if topic == b"timeout":
            yield Event(Timeout(bool(wire.unpack(message.data).get("final"))), now)
        elif topic == b"bad":
            yield Event(wire.Malformed(str(wire.unpack(message.data).get("reason"))), now)
        elif topic in wire.INPUT_TOPICS:
            with located("the recording does not fit this table"):
                fields = wire.unpack(message.data)
                if version == 1:  # its node ignored these
                    fields |= {"sd": None, "sensor": None}
                decoded = wire.interpret(model, topic, fields)
            yield Event(decoded, now)
