"""The node's side of a recording: a queue that never blocks, to a process that writes the file.

A process, unlike a thread, takes no share of the interpreter and outlives a node that is killed.
"""

import fcntl
import os
import select
import subprocess
import sys
import time
from contextlib import suppress
from typing import Any

import msgpack

from ...gains_store.errors import InputError
from ..stream.wire import Malformed, Message

PART_MIB = 256
_MAX_BACKLOG = 16 * 2**20


class Recorder:
    def __init__(self, path: str, settings: dict[str, Any], part_mib: float | None = None) -> None:
        """`path` is a new file, or a folder: one that exists, or a name that ends with a slash."""
        place = [path]
        if os.path.isdir(path) or path.endswith(os.sep):
            place.append(str((part_mib or PART_MIB) * 2**20))
        elif part_mib is not None:
            raise InputError(f"--record-limit needs a folder; write {path}{os.sep} to make one")
        elif os.path.lexists(path):
            raise InputError(
                f"cannot record to {path}: the file exists; give a folder, for a new file each time"
            )
        source, self._pipe = os.pipe()
        self._writer = subprocess.Popen(
            [sys.executable, "-P", "-m", f"{__package__}.recording", *place],
            stdin=source,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
            process_group=0,  # Ctrl-C is for the node, which then lets the writer finish
        )
        os.close(source)
        os.set_blocking(self._pipe, False)
        with suppress(OSError, AttributeError):  # Linux only; the default holds 64 KiB
            fcntl.fcntl(self._pipe, fcntl.F_SETPIPE_SZ, 2**20)
        self._pack = msgpack.Packer().pack
        self._backlog = bytearray(self._pack(settings))
        # Stamps follow the steady clock that the stream saw, set once to the time of day.
        self._epoch = time.time_ns() - time.monotonic_ns()
        self.state = "on"
        # The writer answers once the header is on disk.
        self.pump()
        if self._writer.stderr is not None and (answer := self._writer.stderr.readline().strip()):
            self.close()
            raise InputError(f"cannot record to {path}: {answer.decode()}")

    def add(self, topic: bytes, payload: bytes, now: int) -> None:
        if self.state == "on":
            self._backlog += self._pack((topic, self._epoch + now, payload))

    def add_input(self, frames: list[bytes], message: Message, now: int) -> None:
        if isinstance(message, Malformed):
            start = [frame[:1024] for frame in frames[:4]]
            self.add(b"bad", self._pack({"reason": message.reason, "frames": start}), now)
        else:
            self.add(frames[0], frames[1], now)

    def add_timeout(self, now: int, final: bool) -> None:
        self.add(b"timeout", self._pack({"final": final}), now)

    def pump(self) -> str | None:
        """Pass on what the writer will take now. Returns the reason if the recording just ended."""
        if self.state != "on":
            return None
        with suppress(BlockingIOError, BrokenPipeError):
            while self._backlog:
                del self._backlog[: os.write(self._pipe, self._backlog)]
        if self._writer.poll() is not None and self._writer.stderr is not None:
            problem = self._writer.stderr.read().decode().strip() or "its process ended"
        elif len(self._backlog) > _MAX_BACKLOG:
            problem = "the disk does not keep up"
        else:
            return None
        self.state = "failed"
        self._backlog.clear()
        return problem

    def close(self) -> None:
        """Give the writer a few seconds to finish the file."""
        end = time.monotonic() + 5
        while self._backlog and time.monotonic() < end:
            select.select([], [self._pipe], [], 0.1)
            self.pump()
        os.close(self._pipe)
        with suppress(subprocess.TimeoutExpired):
            self._writer.communicate(timeout=5)
