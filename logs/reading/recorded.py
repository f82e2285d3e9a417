"""A node's own recording, as the events that the node saw."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from ...gains_store.errors import InputError, located
from ...gains_store.model import Model
from ...gains_store.progress import Progress
from ...node.server.recording import FORMAT_VERSION, METADATA
from ...node.stream import wire
from .formats.mcap_file import leading_metadata, messages
from .opening import open_file, watched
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


class _Part(NamedTuple):
    number: int
    path: Path
    start: str  # names the one run of a node to which it belongs
    version: int
    settings: dict[str, Any]


def open_recording(
    model: Model, paths: list[Path], notes: Notes, progress: Progress | None = None
) -> Recording | None:
    """The recording in these files and folders, or None if they hold something else."""
    files = [file for path in paths for file in (path.glob("*.mcap") if path.is_dir() else [path])]
    parts, empty = [], []
    for path in sorted(files):
        with located(path), open_file(path) as file:
            if not file.peek(1):  # as a power cut may leave the last one
                empty.append(path)
            elif metadata := leading_metadata(file, METADATA):
                parts.append(_part(path, metadata))
            else:
                return None
    if not parts:
        return None
    if len(starts := {part.start for part in parts}) > 1:
        last = parts[-1].path
        example = f", as in {last.with_name(last.name.rpartition('_')[0])}_*" * ("_" in last.name)
        raise InputError(
            f"these are from {len(starts)} starts of a node; give the files of one{example}"
        )
    for path in empty:
        notes.add("a file is empty", str(path))
    parts = sorted({part.number: part for part in parts}.values())
    if parts[-1].number != len(parts):
        notes.add("parts of the recording are missing, so the estimates differ from the live ones")

    def events() -> Iterator[Event]:
        for part in parts:
            with located(part.path), open_file(part.path) as file:
                yield from watched(
                    _events(model, file, notes, part.version), [file], progress, 1024
                )

    return Recording(events(), parts[0].settings)


def _part(path: Path, metadata: dict[str, str]) -> _Part:
    try:
        version, number = int(metadata["version"]), int(metadata.get("part", 1))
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
    settings = {key: stored[key] for key in _SETTINGS}
    return _Part(number, path, metadata.get("start", str(path)), version, settings)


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
