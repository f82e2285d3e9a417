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
from ..stream.snapshot import Resumption, resumption_fields
from ..stream.wire import Malformed, Message

PART_MIB = 256  # the size at which a recording in a folder begins another file, by default
_MIB = 2**20
_MAX_BACKLOG = 16 * _MIB  # past this the recording stops, or a slow disk would fill the memory
_PIPE_BYTES = _MIB  # the default is 64 KiB
_CLOSING_SECONDS = 5  # to pass on the backlog, and as long again for the writer to end
# Of a bad message, which may be huge, only the start is kept.
_BAD_FRAMES = 4
_BAD_FRAME_BYTES = 1024


class Recorder:
    """Queues records for the writer in recording.py. Only its start and `close` wait for that.

    `state` is "on" until the writer ends or falls too far behind, and "failed" from then on.
    """

    def __init__(self, path: str, settings: dict[str, Any], part_mib: float | None = None) -> None:
        """`path` is a new file, or a folder: one that exists, or a name that ends with a slash."""
        self._start_writer(_writer_arguments(path, part_mib))
        self._pack = msgpack.Packer().pack
        self._backlog = bytearray(self._pack(settings))
        # Stamps follow the steady clock that the stream saw, set once to the time of day.
        self._epoch = time.time_ns() - time.monotonic_ns()
        self.state = "on"
        self.pump()
        # The writer answers with an empty line once the header is on disk, or else with the reason.
        assert self._writer.stderr is not None
        problem = self._writer.stderr.readline().strip()
        if problem:
            self.close()
            raise InputError(f"cannot record to {path}: {problem.decode()}")

    def _start_writer(self, arguments: list[str]) -> None:
        writers_end, self._pipe = os.pipe()
        self._writer = subprocess.Popen(
            [sys.executable, "-P", "-m", f"{__package__}.recording", *arguments],
            stdin=writers_end,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
            process_group=0,  # Ctrl-C is for the node, which then lets the writer finish
        )
        os.close(writers_end)
        os.set_blocking(self._pipe, False)
        with suppress(OSError, AttributeError):  # only Linux can do this
            fcntl.fcntl(self._pipe, fcntl.F_SETPIPE_SZ, _PIPE_BYTES)

    def add(self, topic: bytes, payload: bytes, now: int) -> None:
        if self.state == "on":
            self._backlog += self._pack((topic, self._epoch + now, payload))

    def add_input(self, frames: list[bytes], message: Message, now: int) -> None:
        if isinstance(message, Malformed):
            start = [frame[:_BAD_FRAME_BYTES] for frame in frames[:_BAD_FRAMES]]
            self.add(b"bad", self._pack({"reason": message.reason, "frames": start}), now)
        else:
            topic, payload = frames
            self.add(topic, payload, now)

    def add_timeout(self, now: int, final: bool) -> None:
        self.add(b"timeout", self._pack({"final": final}), now)

    def add_resumption(self, resumption: Resumption, now: int) -> None:
        self.add(b"resume", self._pack(resumption_fields(resumption)), now)

    def add_reload(
        self, checksum: str, table: bytes | None, resumption: Resumption | None, now: int
    ) -> None:
        state = None if resumption is None else resumption_fields(resumption)
        fields = {"checksum": checksum, "table": table, "state": state}
        self.add(b"reload", self._pack(fields), now)

    def pump(self) -> str | None:
        """Pass on what the writer will take now. Returns the reason if the recording just ended."""
        if self.state != "on":
            return None
        with suppress(BlockingIOError, BrokenPipeError):
            while self._backlog:
                written = os.write(self._pipe, self._backlog)
                del self._backlog[:written]
        problem = self._problem()
        if problem is not None:
            self.state = "failed"
            self._backlog.clear()
        return problem

    def _problem(self) -> str | None:
        """Why the recording cannot go on, if it cannot."""
        has_ended = self._writer.poll() is not None
        if has_ended:
            assert self._writer.stderr is not None
            last_words = self._writer.stderr.read().decode().strip()
            return last_words or "its process ended"
        if len(self._backlog) > _MAX_BACKLOG:
            return "the disk does not keep up"
        return None

    def close(self) -> None:
        """Give the writer a few seconds to finish the file."""
        end = time.monotonic() + _CLOSING_SECONDS
        while self._backlog and time.monotonic() < end:
            select.select([], [self._pipe], [], 0.1)  # waits for room in the pipe
            self.pump()
        os.close(self._pipe)
        with suppress(subprocess.TimeoutExpired):
            self._writer.communicate(timeout=_CLOSING_SECONDS)


def _writer_arguments(path: str, part_mib: float | None) -> list[str]:
    """A file, or a folder and the bytes in each of its parts."""
    if os.path.isdir(path) or path.endswith(os.sep):
        part_bytes = (part_mib or PART_MIB) * _MIB
        return [path, str(part_bytes)]
    if part_mib is not None:
        raise InputError(f"--record-limit needs a folder; write {path}{os.sep} to make one")
    if os.path.lexists(path):
        raise InputError(
            f"cannot record to {path}: the file exists; give a folder, for a new file each time"
        )
    return [path]
