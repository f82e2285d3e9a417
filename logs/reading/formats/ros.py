"""ROS 1 bags, and ROS 2's folders and .db3 files.

A folder's files are read one by one, so that nothing about an unused topic can get in the way.
"""

import sqlite3
import tempfile
from collections.abc import Iterator
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

from ....gains_store.errors import InputError, extra, reading, size_text
from ..source import Source
from . import Opened, mcap_file
from .topics import Packet, Topic, decoder, of_topics

_MAX_UNPACKED_BYTES = 16 * 2**30


def sources(opened: Opened) -> list[Source]:
    if opened.file is None and not (opened.path / "metadata.yaml").exists():
        raise InputError("this is a folder, and not that of a ROS 2 bag or of a node's recordings")
    with extra("ros", "a ROS bag"):
        from .ros_types import check_distro
    if distro := opened.options.ros_distro:
        check_distro(distro)
    with reading("a ROS bag"):
        if opened.file is None:
            topics = _folder(opened)
        elif opened.file.peek(1).startswith(b"#"):
            topics = _ros1(opened)
        else:
            topics = _db3(opened.path, opened, distro)
    return of_topics(topics, opened)


def _ros1(opened: Opened) -> list[Topic]:
    from rosbags.rosbag1 import Reader

    reader = opened.closing.enter_context(Reader(opened.path))

    def packets(connections: list[Any]) -> Iterator[Packet]:
        decoders = {
            c.id: decoder("ros1", c.msgtype, "msg", getattr(c.msgdef, "data", c.msgdef), None)
            for c in connections
        }
        with reading("a ROS bag"):
            for connection, time, data in reader.messages(connections):
                yield time, data, decoders[connection.id]

    found = reader.topics.items()
    return [Topic(name, partial(packets, info.connections), info.msgcount) for name, info in found]


def _db3(path: Path, opened: Opened, distro: str | None) -> list[Topic]:
    address = f"{path.resolve().as_uri()}?mode=ro"
    # Without a journal beside it, the file is all there is, and its folder need not be writable.
    address += "" if Path(f"{path}-wal").exists() else "&immutable=1"
    query = opened.closing.enter_context(closing(sqlite3.connect(address, uri=True))).execute
    tables = {name for (name,) in query("SELECT name FROM sqlite_master")}
    if distro is None and "schema" in tables:
        distro = next((name for (name,) in query("SELECT ros_distro FROM schema")), None)
    definitions = {}
    if "message_definitions" in tables:
        rows = query(
            "SELECT topic_type, encoding, encoded_message_definition FROM message_definitions"
        )
        definitions = {kind: (language, text) for kind, language, text in rows}

    def packets(name: str) -> Iterator[Packet]:
        with reading("a ROS bag"):
            kinds = query(
                "SELECT id, type, serialization_format FROM topics WHERE name = ?", [name]
            )
            decoders = {
                number: decoder(encoding, kind, *definitions.get(kind, ("", "")), distro)
                for number, kind, encoding in kinds
            }
            among = ", ".join(str(int(number)) for number in decoders)
            select = f"SELECT topic_id, timestamp, data FROM messages WHERE topic_id IN ({among})"
            for number, time, data in query(f"{select} ORDER BY timestamp"):
                yield time, data, decoders[number]

    names = dict.fromkeys(name for (name,) in query("SELECT name FROM topics"))
    return [Topic(name, partial(packets, name)) for name in names]


def _folder(opened: Opened) -> list[Topic]:
    from ruamel.yaml import YAML

    text = (opened.path / "metadata.yaml").read_text("utf-8", "replace")
    about = YAML(typ="safe").load(text)["rosbag2_bagfile_information"]
    distro, packing = opened.options.ros_distro, str(about.get("compression_mode")).lower()
    distro = distro or about.get("ros_distro") or None
    parts: list[Topic] = []
    for name in about["relative_file_paths"]:
        if not (path := opened.path / Path(name).name).is_file():
            raise InputError(f"the bag lacks its file {path.name}")
        if packing == "file":
            path = _unpacked(path, opened)
        is_mcap = path.suffix == ".mcap"
        parts += (
            mcap_file.topics(path, opened.notes, distro) if is_mcap else _db3(path, opened, distro)
        )

    def packets(name: str) -> Iterator[Packet]:
        for part in parts:
            for time, data, decode in part.packets() if part.name == name else ():
                yield time, _unpacked_message(data) if packing == "message" else data, decode

    counts = dict.fromkeys((part.name for part in parts), 0)
    for entry in about.get("topics_with_message_count") or ():
        name = entry["topic_metadata"]["name"]
        counts[name] = counts.get(name, 0) + entry["message_count"]
    return [Topic(name, partial(packets, name), count or None) for name, count in counts.items()]


def _unpacked(path: Path, opened: Opened) -> Path:
    from zstandard import ZstdDecompressor

    target = Path(opened.closing.enter_context(tempfile.TemporaryDirectory())) / path.stem
    limit = min(2**26 + 200 * path.stat().st_size, _MAX_UNPACKED_BYTES)
    with open(path, "rb") as packed, open(target, "wb") as file:
        for data in ZstdDecompressor().read_to_iter(packed):
            if file.tell() + len(data) > limit:
                raise InputError(
                    f"{path.name} unpacks to more than the limit of {size_text(limit)}"
                )
            file.write(data)
    return target


def _unpacked_message(data: bytes) -> bytes:
    from zstandard import ZstdDecompressor

    with reading("a ROS bag"):
        return ZstdDecompressor().stream_reader(data).read(mcap_file.MAX_RECORD_BYTES)
