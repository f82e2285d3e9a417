"""Sending on time."""

import time


class Pacer:
    """Waits for moments counted from a Unix time or its first call, so lateness never adds up."""

    def __init__(self, start: float | None = None) -> None:
        self._start: float | None = None  # on the steady clock
        if start is not None:
            self._start = start - time.time() + time.monotonic()

    def wait_until(self, seconds: float) -> bool:
        """Returns whether that moment was still to come."""
        if self._start is None:
            self._start = time.monotonic() - seconds
        left = self._start + seconds - time.monotonic()
        if left > 0:
            time.sleep(left)
        return left > 0
