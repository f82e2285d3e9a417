"""A node's own recording, as the events that the node saw."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from ...gains_store.errors import InputError, located
from ...gains_store.model import Model
from ...gains_store.progress import Progress
from ...gains_store.table import Table
from ...gains_store.table.file import unpacked
from ...node.server.recording import FORMAT_VERSION, METADATA
from ...node.stream import wire
from ...node.stream.snapshot import Resumption, read_resumption
from .formats.mcap_file import leading_metadata, messages
from .opening import open_file, watched
from .source import Notes

_EVENTS_PER_REPORT = 1024  # of the progress

# The node's settings that a recording holds, with their types.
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
# What a node did whose recording lacks these settings.
_UNLESS_STATED = {"patience": 0, "wait": 0, "infer_mode": False}


class Timeout(NamedTuple):
    """The moment at which the node stopped waiting."""

    final: bool  # because it was shutting down


class Reload(NamedTuple):
    """The moment at which the node took up another table or model."""

    checksum: str
    table: Table | Model | None  # None if it was too large to record
    resumption: Resumption | None  # None if the estimate did not carry over


class Event(NamedTuple):
    """One thing that the node's stream was given, and when."""

    message: wire.Message | Timeout | Resumption | Reload
    now: int  # nanoseconds on the node's clock


class Recording(NamedTuple):
    """One run of a node, open for one pass."""

    events: Iterator[Event]
    settings: dict[str, Any]


class _Part(NamedTuple):
    """One file of a recording."""

    number: int  # from 1
    path: Path
    start: str  # names the one run of a node to which it belongs
    version: int
    settings: dict[str, Any]


def open_recording(
    model: Model, paths: list[Path], notes: Notes, progress: Progress | None = None
) -> Recording | None:
    """The recording in these files and folders, or None if they hold something else."""
    parts: list[_Part] = []
    empty: list[Path] = []
    for path in _files(paths):
        with located(path), open_file(path) as file:
            if not file.peek(1):  # A power cut may leave the last file empty.
                empty.append(path)
                continue
            metadata = leading_metadata(file, METADATA)
            if not metadata:
                return None
            parts.append(_part(path, metadata))
    if not parts:
        return None
    _check_one_start(parts)

    for path in empty:
        notes.add("a file is empty", str(path))
    by_number = {part.number: part for part in parts}  # A part may have been given twice.
    parts = [by_number[number] for number in sorted(by_number)]
    if parts[-1].number != len(parts):
        notes.add("parts of the recording are missing, so the estimates differ from the live ones")
    return Recording(_all_events(model, parts, notes, progress), parts[0].settings)


def _files(paths: list[Path]) -> list[Path]:
    files: list[Path] = []
    for path in paths:
        if path.is_dir():
            files.extend(path.glob("*.mcap"))
        else:
            files.append(path)
    return sorted(files)


def _check_one_start(parts: list[_Part]) -> None:
    starts = {part.start for part in parts}
    if len(starts) == 1:
        return
    problem = f"these are from {len(starts)} starts of a node; give the files of one"
    last = parts[-1].path
    if "_" in last.name:
        without_number, _, _ = last.name.rpartition("_")
        pattern = last.with_name(f"{without_number}_*")
        problem += f", as in {pattern}"
    raise InputError(problem)


def _part(path: Path, metadata: dict[str, str]) -> _Part:
    try:
        version = int(metadata["version"])
        number = int(metadata.get("part", 1))
        defaults = _UNLESS_STATED | {"join": version > 1}
        stored = defaults | json.loads(metadata["settings"])
        # A newer version may have other settings, and is refused for its version below.
        valid = version > FORMAT_VERSION or _has_all_settings(stored)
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


def _has_all_settings(stored: dict[str, Any]) -> bool:
    return all(key in stored and isinstance(stored[key], kind) for key, kind in _SETTINGS.items())


def _all_events(
    model: Model, parts: list[_Part], notes: Notes, progress: Progress | None
) -> Iterator[Event]:
    decoder = _Decoder(model, notes)
    for part in parts:
        with located(part.path), open_file(part.path) as file:
            events = decoder.events(file, part.version)
            yield from watched(events, [file], progress, _EVENTS_PER_REPORT)
            if part is parts[-1]:
                decoder.finish()


class _Decoder:
    """Makes events of a recording's messages, part after part.

    A node that was reloaded may have had models with other outputs, and only one can be replayed.
    So from a message that does not fit, all is left out until the next reload.
    """

    def __init__(self, model: Model, notes: Notes) -> None:
        self._model = model
        self._notes = notes
        self._misfit: InputError | None = None  # since the last reload
        self._first_misfit: InputError | None = None
        self._any_stretch_fits = False

    def events(self, file: BinaryIO, version: int) -> Iterator[Event]:
        """What the node published is in the file too, and is passed over."""
        for _, channel, message in messages(file, self._notes):
            topic = channel.topic.encode()
            if topic == b"reload":
                self._end_stretch()
                yield Event(_reload(message.data), message.log_time)
            elif self._misfit is None:
                decoded = self._decoded(topic, message.data, version)
                if decoded is not None:
                    yield Event(decoded, message.log_time)

    def finish(self) -> None:
        self._end_stretch()
        if self._first_misfit is None:
            return
        if not self._any_stretch_fits:
            raise self._first_misfit
        self._notes.add(
            "the node was reloaded, and what it got while it had a model with other outputs or "
            "inputs is left out; replay that part with that model"
        )

    def _end_stretch(self) -> None:
        self._any_stretch_fits |= self._misfit is None
        self._first_misfit = self._first_misfit or self._misfit
        self._misfit = None

    def _decoded(
        self, topic: bytes, payload: bytes, version: int
    ) -> wire.Message | Timeout | Resumption | None:
        if topic == b"timeout":
            return Timeout(bool(wire.unpack(payload).get("final")))
        if topic == b"bad":
            return wire.Malformed(str(wire.unpack(payload).get("reason")))
        if topic == b"resume":
            with located("the recording's state"):
                return read_resumption(wire.unpack(payload, len(payload)))
        if topic not in wire.INPUT_TOPICS:
            return None
        try:
            with located("the recording does not fit this table"):
                fields = wire.unpack(payload)
                if version == 1:  # Its node ignored these.
                    fields |= {"sd": None, "sensor": None}
                return wire.interpret(self._model, topic, fields)
        except InputError as error:
            self._misfit = error
            return None


def _reload(payload: bytes) -> Reload:
    with located("the recording's reload"):
        fields = wire.unpack(payload, len(payload))
        table = fields.get("table")
        state = fields.get("state")
        return Reload(
            str(fields.get("checksum")),
            unpacked(table) if type(table) is bytes else None,
            read_resumption(state) if type(state) is dict else None,
        )
