"""Sending on time."""

import time


class Pacer:
    """Waits for moments counted from its first call, so that lateness never adds up."""

    def __init__(self) -> None:
        self._start: float | None = None

    def wait_until(self, seconds: float) -> None:
        if self._start is None:
            self._start = time.monotonic() - seconds
        if (left := self._start + seconds - time.monotonic()) > 0:
            time.sleep(left)
