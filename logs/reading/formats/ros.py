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
from ..opening import MAX_LOG_BYTES, unpacked_limit
from ..source import Source
from . import Opened, mcap_file
from .decoders import decoder
from .packets import Decoder, MessageType, Packet, Topic, topics_in
from .topics import of_topics


def sources(opened: Opened) -> list[Source]:
    if opened.file is None and not (opened.path / "metadata.yaml").exists():
        raise InputError("this is a folder, and not that of a ROS 2 bag or of a node's recordings")
    with extra("ros", "a ROS bag"):
        from .ros_types import check_distro
    distro = opened.options.ros_distro
    if distro:
        check_distro(distro)
    with reading("a ROS bag"):
        if opened.file is None:
            topics = _folder_topics(opened)
        elif opened.file.peek(1).startswith(b"#"):  # as in #ROSBAG
            topics = _ros1_topics(opened)
        else:
            topics = _db3_topics(opened.path, opened, distro)
    return of_topics(topics, opened)


def _ros1_topics(opened: Opened) -> list[Topic]:
    from rosbags.rosbag1 import Reader

    reader = opened.closing.enter_context(Reader(opened.path))

    def packets(connections: list[Any]) -> Iterator[Packet]:
        decoders = {connection.id: _ros1_decoder(connection) for connection in connections}
        with reading("a ROS bag"):
            for connection, log_time, data in reader.messages(connections):
                yield Packet(log_time, data, decoders[connection.id])

    return [
        Topic(name, partial(packets, info.connections), info.msgcount)
        for name, info in reader.topics.items()
    ]


def _ros1_decoder(connection: Any) -> Decoder:
    # By the library's version, the definition is either text or a record that holds it.
    definition = getattr(connection.msgdef, "data", connection.msgdef)
    return decoder(MessageType("ros1", connection.msgtype, "msg", definition), distro=None)


def _db3_topics(path: Path, opened: Opened, distro: str | None) -> list[Topic]:
    database = opened.closing.enter_context(closing(_connect(path)))
    query = database.execute
    tables = {name for (name,) in query("SELECT name FROM sqlite_master")}
    if distro is None and "schema" in tables:
        distro = next((name for (name,) in query("SELECT ros_distro FROM schema")), None)
    definitions = {}
    if "message_definitions" in tables:
        rows = query(
            "SELECT topic_type, encoding, encoded_message_definition FROM message_definitions"
        )
        definitions = {type_name: (language, text) for type_name, language, text in rows}

    names: dict[int, str] = {}
    decoders: dict[int, Decoder] = {}
    for topic_id, name, type_name, encoding in query(
        "SELECT id, name, type, serialization_format FROM topics"
    ):
        language, definition = definitions.get(type_name, ("", ""))
        names[topic_id] = name
        decoders[topic_id] = decoder(MessageType(encoding, type_name, language, definition), distro)

    def store(topic: str | None) -> Iterator[tuple[str, Packet]]:
        with reading("a ROS bag"):
            ids = ", ".join(str(int(each)) for each in names if topic in (None, names[each]))
            rows = query(
                f"SELECT topic_id, timestamp, data FROM messages WHERE topic_id IN ({ids}) "
                "ORDER BY timestamp, rowid"
            )
            for topic_id, log_time, data in rows:
                yield names[topic_id], Packet(log_time, data, decoders[topic_id])

    return topics_in(store, dict.fromkeys(names.values()))


def _connect(path: Path) -> sqlite3.Connection:
    address = f"{path.resolve().as_uri()}?mode=ro"
    # Without a journal beside it, the file is all there is, and its folder need not be writable.
    if not Path(f"{path}-wal").exists():
        address += "&immutable=1"
    return sqlite3.connect(address, uri=True)


def _folder_topics(opened: Opened) -> list[Topic]:
    """A long bag is split into files, so a topic is joined from its part in each."""
    from ruamel.yaml import YAML

    text = (opened.path / "metadata.yaml").read_text("utf-8", "replace")
    metadata = YAML(typ="safe").load(text)["rosbag2_bagfile_information"]
    compression = str(metadata.get("compression_mode")).lower()
    distro = opened.options.ros_distro or metadata.get("ros_distro") or None
    parts: list[Topic] = []
    for file_name in metadata["relative_file_paths"]:
        parts += _file_topics(file_name, opened, compression, distro)

    def packets(name: str) -> Iterator[Packet]:
        for part in parts:
            if part.name != name:
                continue
            if compression == "message":
                yield from map(_unpacked_packet, part.packets())
            else:
                yield from part.packets()

    counts = dict.fromkeys((part.name for part in parts), 0)
    for entry in metadata.get("topics_with_message_count") or ():
        name = entry["topic_metadata"]["name"]
        counts[name] = counts.get(name, 0) + entry["message_count"]
    return [Topic(name, partial(packets, name), count or None) for name, count in counts.items()]


def _file_topics(name: str, opened: Opened, compression: str, distro: str | None) -> list[Topic]:
    path = opened.path / Path(name).name
    if not path.is_file():
        raise InputError(f"the bag lacks its file {path.name}")
    if compression == "file":
        path = _unpacked_file(path, opened)
    if path.suffix == ".mcap":
        return mcap_file.topics(path, opened.notes, distro)
    return _db3_topics(path, opened, distro)


def _unpacked_file(path: Path, opened: Opened) -> Path:
    """A temporary copy, which lasts as long as the log is open."""
    from zstandard import ZstdDecompressor

    folder = Path(opened.closing.enter_context(tempfile.TemporaryDirectory()))
    target = folder / path.stem
    limit = min(unpacked_limit(path.stat().st_size), MAX_LOG_BYTES)
    with open(path, "rb") as packed, open(target, "wb") as file:
        for data in ZstdDecompressor().read_to_iter(packed):
            if file.tell() + len(data) > limit:
                raise InputError(
                    f"{path.name} unpacks to more than the limit of {size_text(limit)}"
                )
            file.write(data)
    return target


def _unpacked_packet(packet: Packet) -> Packet:
    from zstandard import ZstdDecompressor

    with reading("a ROS bag"):
        data = ZstdDecompressor().stream_reader(packet.data).read(mcap_file.MAX_RECORD_BYTES)
    return Packet(packet.log_time, data, packet.decode)
