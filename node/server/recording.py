"""The MCAP file of a node's recording. docs/recording.md has the format.

Run as a module, this is the process that writes one: from standard input, which the Recorder
feeds, to standard output.
"""

import json
import os
import select
import signal
import sys
import time
from contextlib import suppress
from typing import BinaryIO

import msgpack
from mcap.writer import CompressionType, IndexType, Writer

from ...gains_store.version import VERSION

METADATA = "jumpfilter-recording"
FORMAT_VERSION = 2
TOPICS = ("meas", "mode", "reset", "input", "bad", "timeout", "est")
_FLUSH_SECONDS = 0.25


def write(source: int, file: BinaryIO) -> None:
    """Copy the settings, and then (topic, time, payload) records, until `source` ends."""
    # Without chunks, each message can be read as soon as it is flushed, and no index grows.
    writer = Writer(
        file, use_chunking=False, index_types=IndexType.METADATA, compression=CompressionType.NONE
    )
    writer.start(library=f"jumpfilter {VERSION}")
    schema = writer.register_schema("jumpfilter", "msgpack", b"")  # PlotJuggler wants one
    channels = {name.encode(): writer.register_channel(name, "msgpack", schema) for name in TOPICS}
    records, flushed = msgpack.Unpacker(), time.monotonic()
    while True:
        if select.select([source], [], [], _FLUSH_SECONDS)[0]:
            if not (data := os.read(source, 2**20)):
                break
            records.feed(data)
        for record in records:
            if isinstance(record, dict):
                settings = {"version": str(FORMAT_VERSION), "settings": json.dumps(record)}
                writer.add_metadata(METADATA, settings)
                file.flush()
                print(file=sys.stderr, flush=True)
            else:
                topic, stamp, payload = record
                writer.add_message(channels[topic], stamp, payload, stamp)
        if time.monotonic() - flushed >= _FLUSH_SECONDS:
            file.flush()
            flushed = time.monotonic()
    writer.finish()  # type: ignore[no-untyped-call]
    file.flush()
    with suppress(OSError):
        os.fsync(file.fileno())


if __name__ == "__main__":
    # A service manager signals every process of the unit. This one ends when the node's pipe does.
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        write(sys.stdin.fileno(), open(sys.stdout.fileno(), "wb", closefd=False))  # noqa: SIM115
    except OSError as error:
        print(error.strerror, file=sys.stderr, flush=True)
        os._exit(1)  # an ordinary exit would try the failed write again
