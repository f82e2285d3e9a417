"""Readiness and watchdog notices for systemd. Without it, they go nowhere."""

import os
import socket
import time
from contextlib import suppress

_BEATS_PER_TIMEOUT = 3  # so that one late or lost beat does not get the node killed


class Supervisor:
    """The service manager that started this process, as its environment names it."""

    def __init__(self) -> None:
        self._address = _notify_address()
        self._interval = _beat_interval()
        self._next_beat = 0.0

    def notify(self, state: str) -> None:
        if self._address:
            with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
                channel.sendto(state.encode(), socket.MSG_DONTWAIT, self._address)

    def beat(self) -> None:
        """Call this from the loop itself, so that a loop that hangs is noticed."""
        if self._interval is None:
            return
        now = time.monotonic()
        if now >= self._next_beat:
            self._next_beat = now + self._interval
            self.notify("WATCHDOG=1")


def _notify_address() -> str:
    address = os.environ.get("NOTIFY_SOCKET", "")
    if address.startswith("@"):  # how systemd writes the null byte that begins an abstract socket
        return "\0" + address.removeprefix("@")
    return address


def _beat_interval() -> float | None:
    """In seconds, or None unless a watchdog is set for this very process."""
    timeout_microseconds = os.environ.get("WATCHDOG_USEC", "")
    pid = str(os.getpid())
    is_for_us = os.environ.get("WATCHDOG_PID", pid) == pid
    if not (is_for_us and timeout_microseconds.isdecimal()):
        return None
    return int(timeout_microseconds) / (_BEATS_PER_TIMEOUT * 1e6)
