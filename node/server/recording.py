"""The MCAP file of a node's recording. docs/recording.md has the format.

Run as a module, this is the process that writes one, from standard input, which the Recorder
feeds. Its arguments are a file, or a folder and the size of each part.
"""

import json
import os
import re
import select
import signal
import sys
import time
from collections.abc import Iterator
from contextlib import suppress
from itertools import count
from math import inf
from typing import Any, BinaryIO

import msgpack
from mcap.writer import CompressionType, IndexType, Writer

from ...gains_store.version import VERSION

METADATA = "jumpfilter-recording"
FORMAT_VERSION = 3
TOPICS = ("meas", "mode", "reset", "input", "bad", "timeout", "est", "resume", "reload")
_FLUSH_SECONDS = 0.25  # so that a writer that is killed loses less than the last second
_MESSAGE_HEADER = 31  # bytes that MCAP adds to each payload
_READ_BYTES = 2**20  # as much as the pipe holds
_FLUSH = object()  # stands among the records whenever it is time to flush


def write(source: int, files: Iterator[BinaryIO], limit: float) -> None:
    """Copy the settings, and then (topic, time, payload) records, until `source` ends.

    The next of the files is begun whenever one has reached `limit` bytes.
    """
    records = _records(source)
    settings = next(record for record in records if record is not _FLUSH)
    metadata = {
        "version": str(FORMAT_VERSION),
        "settings": json.dumps(settings),
        "start": os.urandom(8).hex(),  # tells the parts of this start from those of another
    }
    parts = (_Part(file, metadata | {"part": str(n)}) for n, file in enumerate(files, 1))
    part = next(parts)
    print(file=sys.stderr, flush=True)  # the Recorder waits for this empty line
    for record in records:
        if record is _FLUSH:
            part.file.flush()
            continue
        if part.size >= limit:
            part.finish()
            part = next(parts)
        topic, stamp, payload = record
        part.add(topic, stamp, payload)
    part.finish()


def _records(source: int) -> Iterator[Any]:
    """What comes through the pipe, with a _FLUSH at each interval, even while nothing comes."""
    unpacker = msgpack.Unpacker()
    flushed = time.monotonic()
    while True:
        readable, _, _ = select.select([source], [], [], _FLUSH_SECONDS)
        if readable:
            data = os.read(source, _READ_BYTES)
            if not data:
                return
            unpacker.feed(data)
        yield from unpacker
        if time.monotonic() - flushed >= _FLUSH_SECONDS:
            yield _FLUSH
            flushed = time.monotonic()


class _Part:
    """One file of a recording.

    It has no chunks, so each message can be read as soon as it is flushed, and no index grows.
    """

    def __init__(self, file: BinaryIO, metadata: dict[str, str]) -> None:
        self.file = file
        self._writer = Writer(
            file,
            use_chunking=False,
            index_types=IndexType.METADATA,
            compression=CompressionType.NONE,
        )
        try:
            self._write_header(metadata)
        except OSError:
            os.unlink(file.name)  # a recording is never an empty file
            raise
        self.size = file.tell()

    def _write_header(self, metadata: dict[str, str]) -> None:
        writer = self._writer
        writer.start(library=f"jumpfilter {VERSION}")
        schema = writer.register_schema("jumpfilter", "msgpack", b"")  # PlotJuggler wants one
        self._channels = {
            name.encode(): writer.register_channel(name, "msgpack", schema) for name in TOPICS
        }
        writer.add_metadata(METADATA, metadata)
        self.file.flush()

    def add(self, topic: bytes, stamp: int, payload: bytes) -> None:
        self._writer.add_message(
            self._channels[topic], log_time=stamp, data=payload, publish_time=stamp
        )
        self.size += _MESSAGE_HEADER + len(payload)

    def finish(self) -> None:
        self._writer.finish()  # type: ignore[no-untyped-call]
        self.file.flush()
        with suppress(OSError):
            os.fsync(self.file.fileno())
        self.file.close()


def _files_in(folder: str) -> Iterator[BinaryIO]:
    """Named so that they sort in order, even on a machine that boots without the time of day."""
    os.makedirs(folder, exist_ok=True)
    start = _last_start(folder) + 1
    time_of_day = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime())
    for part in count(1):
        name = f"{start:06d}_{time_of_day}_{part:04d}.mcap"
        yield open(os.path.join(folder, name), "xb")  # noqa: SIM115


def _last_start(folder: str) -> int:
    """The highest number of a start that has files in the folder, or 0."""
    matches = (re.fullmatch(r"(?P<start>\d{6,9})_\w+\.mcap", name) for name in os.listdir(folder))
    return max((int(match["start"]) for match in matches if match), default=0)


def _main(path: str, part_bytes: str | None = None) -> None:
    # A service manager signals every process of the unit. This one ends when the node's pipe does.
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    source = sys.stdin.fileno()
    try:
        if part_bytes is None:
            only_file = open(path, "xb")  # noqa: SIM115
            write(source, iter([only_file]), limit=inf)
        else:
            write(source, _files_in(path), limit=float(part_bytes))
    except OSError as error:
        print(error.strerror, file=sys.stderr, flush=True)
        os._exit(1)  # an ordinary exit would try the failed write again


if __name__ == "__main__":
    _main(*sys.argv[1:])
