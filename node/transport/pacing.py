"""Sending on time."""

import time


class Pacer:
    """Waits for moments counted from a Unix time or its first call, so lateness never adds up."""

    def __init__(self, start: float | None = None) -> None:
        self._start = None if start is None else start - time.time() + time.monotonic()

    def wait_until(self, seconds: float) -> bool:
        """Returns whether that moment was still to come."""
        if self._start is None:
            self._start = time.monotonic() - seconds
        if (left := self._start + seconds - time.monotonic()) > 0:
            time.sleep(left)
        return left > 0
