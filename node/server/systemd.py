"""Readiness and watchdog notices for systemd. Without it, they go nowhere."""

import os
import socket
import time
from contextlib import suppress


class Supervisor:
    def __init__(self) -> None:
        address = os.environ.get("NOTIFY_SOCKET", "")
        self._address = "\0" + address[1:] if address.startswith("@") else address
        microseconds, pid = os.environ.get("WATCHDOG_USEC", ""), str(os.getpid())
        watched = microseconds.isdecimal() and os.environ.get("WATCHDOG_PID", pid) == pid
        self._interval = int(microseconds) / 3e6 if watched else None
        self._next_beat = 0.0

    def notify(self, state: str) -> None:
        if self._address:
            with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
                channel.sendto(state.encode(), socket.MSG_DONTWAIT, self._address)

    def beat(self) -> None:
        """Call this from the loop itself, so that a loop that hangs is noticed."""
        if self._interval is not None and (now := time.monotonic()) >= self._next_beat:
            self._next_beat = now + self._interval
            self.notify("WATCHDOG=1")
