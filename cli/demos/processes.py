"""Starting the simulators and the node, and listening to them."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ...gains_store.errors import InputError
from ...gains_store.table import Table
from ...gains_store.table.file import save_table
from ...node.stream import wire
from ...node.transport.sockets import Subscriber

_PATIENCE = 30.0  # seconds of silence before the demo gives up

Messages = dict[bytes, list[dict[str, Any]]]
Process = subprocess.Popen[str]


@contextmanager
def process(*words: object) -> Iterator[Process]:
    """A command that publishes on a port of the system's choice."""
    command = [sys.executable, "-P", "-m", "jumpfilter.cli", *map(str, words)]
    command += ["--pub", "tcp://127.0.0.1:*"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as started:
        try:
            yield started
        finally:
            started.terminate()


def address(started: Process) -> str:
    line = started.stderr.readline() if started.stderr else ""
    if not line.rpartition(" ")[2].startswith("tcp://"):
        raise InputError(f"a process of the demo did not start: {line.strip()}")
    return line.split()[-1]


@contextmanager
def node(table: Table, sources: list[str], heard: Messages, *options: str) -> Iterator[Subscriber]:
    """A node that reads the sources, and a subscriber that it has greeted."""
    with tempfile.TemporaryDirectory(prefix="jumpfilter-") as folder:
        save_table(table, f"{folder}/table")
        subs = [word for source in sources for word in ("--sub", source)]
        with (
            process("node", f"{folder}/table", *subs, *options) as started,
            Subscriber([address(started)], heard) as subscriber,
        ):
            listen(subscriber, heard, b"status", 0)
            yield subscriber


def listen(subscriber: Subscriber, heard: Messages, topic: bytes, k: int) -> None:
    """Collect messages until `topic` has reached step k."""
    end = time.monotonic() + _PATIENCE
    while not heard[topic] or (heard[topic][-1]["k"] or 0) < k:
        frames = subscriber.receive(round(_PATIENCE * 1000))
        if frames is None or time.monotonic() > end:
            raise InputError(f"the demo heard no {topic.decode()} for {_PATIENCE:g} s")
        heard[frames[0]].append({"heard": time.time(), **wire.unpack(frames[1])})
        if frames[0] == topic != b"status":
            end = time.monotonic() + _PATIENCE
