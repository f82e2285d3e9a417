"""Keeps the file of `node --state`: reads it at the start, and writes it from a thread."""

import errno
import fcntl
import os
import threading
from collections import deque
from contextlib import suppress
from itertools import count

from ...gains_store.errors import InputError
from ...gains_store.files import read_bytes
from ...gains_store.model import Model
from ..stream.snapshot import Resumption, Snapshot
from .state_file import (
    MAX_STATE_BYTES,
    Saved,
    decode,
    encode,
    pause_between,
    this_boot,
    this_moment,
)

_CLOSING_SECONDS = 5  # for the last save, so that a disk that hangs cannot hold up the exit
_FULL = (errno.ENOSPC, errno.EDQUOT)


class Keeper:
    """One node's state file. Only its start and `close` wait for the disk. Invariants:

    - The file is always one whole save: the next is written beside it, and then takes its name.
    - A file that this node could not use is never overwritten.
    - `problem` says why the latest save failed, and is None once another has succeeded.
    """

    def __init__(self, path: str) -> None:
        self.name = path
        self.problem: str | None = None
        self._path = os.path.realpath(path)
        self._boot = this_boot()
        if path.endswith(os.sep) or (os.path.exists(path) and not os.path.isfile(path)):
            raise InputError(f"--state needs the name of a file, and {path} is not one")
        self._lock = self._locked()
        # Only the latest save waits, so that a disk that hangs cannot fill the memory.
        self._waiting: deque[Saved | None] = deque(maxlen=1)
        self._news = threading.Event()
        self._closed = False
        self._writer = threading.Thread(target=self._write_all, daemon=True)
        self._writer.start()

    @property
    def state(self) -> str:
        return "on" if self.problem is None else "failed"

    def load(self, model: Model) -> tuple[Resumption | None, str]:
        """What to go on from, if anything, and a line for the log."""
        if not os.path.exists(self._path):
            return None, f"there is no {self.name} yet, so it starts afresh"
        try:
            snapshot, moment = decode(read_bytes(self._path, MAX_STATE_BYTES))
            snapshot.check_states(model)
        except InputError as error:
            return None, f"cannot go on from {self.name}, which is now {self._set_aside()}: {error}"
        pause = pause_between(moment, this_moment(self._boot))
        return Resumption(snapshot, pause), f"going on from {self.name}, saved {pause.text} ago"

    def save(self, snapshot: Snapshot | None) -> None:
        """Returns at once. None removes the file, since there is nothing to go on from."""
        self._waiting.append(snapshot and Saved(snapshot, this_moment(self._boot)))
        self._news.set()

    def close(self) -> None:
        self._closed = True
        self._news.set()
        self._writer.join(_CLOSING_SECONDS)
        if self._writer.is_alive():
            self.problem = "the disk does not answer"
        elif self._lock is not None:
            os.close(self._lock)
            self._lock = None

    def _locked(self) -> int | None:
        """Two nodes with one file would go on from each other's states."""
        try:
            lock = os.open(f"{self._path}.lock", os.O_RDWR | os.O_CREAT, 0o666)
        except OSError as error:
            if error.errno in _FULL:  # which must not keep a node from starting
                return None
            raise InputError(f"cannot save to {self.name}: {error.strerror}") from None
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            os.close(lock)
            raise InputError(f"another node is saving to {self.name}") from None
        except OSError:  # the file system has no locks
            pass
        return lock

    def _set_aside(self) -> str:
        names = (f"{self._path}.unused-{number}" for number in count(1))
        name = next(name for name in names if not os.path.lexists(name))
        try:
            os.rename(self._path, name)
        except OSError as error:
            raise InputError(f"cannot use {self.name}, nor move it: {error.strerror}") from None
        return name

    # The rest runs in the writer's thread.

    def _write_all(self) -> None:
        while self._waiting or not self._closed:
            self._news.wait()
            self._news.clear()
            while self._waiting:
                try:
                    self._write(self._waiting.pop())
                    self.problem = None
                except OSError as error:
                    self.problem = error.strerror

    def _write(self, saved: Saved | None) -> None:
        if saved is None:
            with suppress(FileNotFoundError):
                os.unlink(self._path)
            return
        # The name is always the same, so that kills leave no heap of files behind.
        scratch = f"{self._path}.part"
        with open(scratch, "wb") as file:
            file.write(encode(saved))
            file.flush()
            os.fsync(file.fileno())
        os.replace(scratch, self._path)
