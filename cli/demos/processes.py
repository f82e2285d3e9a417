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
PROGRESS_STEPS = 100  # between updates of the progress

Messages = dict[bytes, list[dict[str, Any]]]  # by topic, in the order in which they were heard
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
    """Where a process publishes. That is the last word of its first line on standard error."""
    line = started.stderr.readline() if started.stderr else ""
    _, _, last_word = line.rpartition(" ")
    if not last_word.startswith("tcp://"):
        raise InputError(f"a process of the demo did not start: {line.strip()}")
    return last_word.strip()


@contextmanager
def node(table: Table, sources: list[str], heard: Messages, *options: str) -> Iterator[Subscriber]:
    """A node that reads the sources, and a subscriber that it has greeted."""
    with tempfile.TemporaryDirectory(prefix="jumpfilter-") as folder:
        path = f"{folder}/table"
        save_table(table, path)
        source_options = []
        for source in sources:
            source_options += ["--sub", source]
        with (
            process("node", path, *source_options, *options) as started,
            Subscriber([address(started)], heard) as subscriber,
        ):
            listen(subscriber, heard, b"status", 0)
            yield subscriber


def listen(subscriber: Subscriber, heard: Messages, topic: bytes, k: int) -> None:
    """Collect messages until `topic` has reached step k."""
    deadline = time.monotonic() + _PATIENCE
    while not heard[topic] or step_of(heard[topic][-1]) < k:
        frames = subscriber.receive(round(_PATIENCE * 1000))
        if frames is None or time.monotonic() > deadline:
            raise InputError(f"the demo heard no {topic.decode()} for {_PATIENCE:g} s")
        heard_topic = frames[0]
        heard[heard_topic].append({"heard": time.time(), **wire.unpack(frames[1])})
        # Statuses come even while nothing moves, so they are no sign of progress.
        if heard_topic == topic and topic != b"status":
            deadline = time.monotonic() + _PATIENCE


def step_of(message: dict[str, Any]) -> int:
    """A status from before the node's first step has no number, and counts as step 0."""
    return message["k"] or 0
