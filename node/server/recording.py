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
FORMAT_VERSION = 2
TOPICS = ("meas", "mode", "reset", "input", "bad", "timeout", "est")
_FLUSH_SECONDS = 0.25
_MESSAGE_HEADER = 31  # bytes


def write(source: int, files: Iterator[BinaryIO], limit: float) -> None:
    """Copy the settings, and then (topic, time, payload) records, until `source` ends."""
    records = _records(source)
    metadata = {
        "version": str(FORMAT_VERSION),
        "settings": json.dumps(next(filter(None, records))),
        "start": os.urandom(8).hex(),
    }
    parts = (_Part(file, metadata | {"part": str(n)}) for n, file in enumerate(files, 1))
    part = next(parts)
    print(file=sys.stderr, flush=True)
    for record in records:
        if record is None:
            part.file.flush()
            continue
        if part.size >= limit:
            part.finish()
            part = next(parts)
        part.add(*record)
    part.finish()


def _records(source: int) -> Iterator[Any]:
    """With a None whenever it is time to flush."""
    records, flushed = msgpack.Unpacker(), time.monotonic()
    while True:
        if select.select([source], [], [], _FLUSH_SECONDS)[0]:
            if not (data := os.read(source, 2**20)):
                return
            records.feed(data)
        yield from records
        if time.monotonic() - flushed >= _FLUSH_SECONDS:
            yield None
            flushed = time.monotonic()


class _Part:
    """Without chunks, each message can be read as soon as it is flushed, and no index grows."""

    def __init__(self, file: BinaryIO, metadata: dict[str, str]) -> None:
        self.file = file
        self._writer = writer = Writer(
            file,
            use_chunking=False,
            index_types=IndexType.METADATA,
            compression=CompressionType.NONE,
        )
        try:
            writer.start(library=f"jumpfilter {VERSION}")
            schema = writer.register_schema("jumpfilter", "msgpack", b"")  # PlotJuggler wants one
            self._channels = {
                name.encode(): writer.register_channel(name, "msgpack", schema) for name in TOPICS
            }
            writer.add_metadata(METADATA, metadata)
            file.flush()
        except OSError:
            os.unlink(file.name)  # a recording is never an empty file
            raise
        self.size = file.tell()

    def add(self, topic: bytes, stamp: int, payload: bytes) -> None:
        self._writer.add_message(self._channels[topic], stamp, payload, stamp)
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
    taken = (re.fullmatch(r"(\d{6,9})_\w+\.mcap", name) for name in os.listdir(folder))
    start = max((int(match[1]) for match in taken if match), default=0) + 1
    stem = f"{start:06d}_{time.strftime('%Y%m%dT%H%M%SZ', time.gmtime())}"
    for part in count(1):
        yield open(os.path.join(folder, f"{stem}_{part:04d}.mcap"), "xb")  # noqa: SIM115


if __name__ == "__main__":
    # A service manager signals every process of the unit. This one ends when the node's pipe does.
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        if len(sys.argv) > 2:
            write(sys.stdin.fileno(), _files_in(sys.argv[1]), float(sys.argv[2]))
        else:
            write(sys.stdin.fileno(), iter([open(sys.argv[1], "xb")]), inf)  # noqa: SIM115
    except OSError as error:
        print(error.strerror, file=sys.stderr, flush=True)
        os._exit(1)  # an ordinary exit would try the failed write again
