"""The node's log, which never blocks the loop, and which no lasting fault can flood."""

import select
import sys
from contextlib import suppress

from ..stream.health import explained

# In nanoseconds.
_COMPLAINT_INTERVAL = 10**9
_ALARM_INTERVAL = 60 * 10**9


class Complaints:
    """Logs bad messages and alarms, but each only once in its interval."""

    def __init__(self) -> None:
        self._next_complaint = 0
        self._unlogged = 0  # bad messages since the last complaint
        self._next_alarm: dict[str, int] = {}  # when each may be logged again
        self._saving_problem: str | None = None  # that was last logged
        self._undefined: set[str] = set()  # the expressions that have been

    def about_message(self, reason: str, now: int) -> None:
        if now < self._next_complaint:
            self._unlogged += 1
            return
        others = f" (and {self._unlogged} others since the last report)" if self._unlogged else ""
        log(f"skipped a bad message: {reason}{others}")
        self._next_complaint = now + _COMPLAINT_INTERVAL
        self._unlogged = 0

    def about_alarm(self, alarm: str, now: int) -> None:
        if now >= self._next_alarm.get(alarm, now):
            log(explained(alarm))
            self._next_alarm[alarm] = now + _ALARM_INTERVAL

    def about_undefined(self, expression: str | None) -> None:
        """Each is logged once, and has an alarm if it goes on."""
        if expression is not None and expression not in self._undefined:
            log(f"{expression}, or its derivative, was not finite")
            self._undefined.add(expression)

    def about_saving(self, problem: str | None) -> None:
        """Only a change is news."""
        if problem != self._saving_problem:
            log(f"cannot save the state: {problem}" if problem else "the state is saved again")
            self._saving_problem = problem


def log(text: str) -> None:
    """Write to standard error, unless whoever reads it has stalled or gone."""
    with suppress(OSError, ValueError):
        _, writable, _ = select.select([], [sys.stderr], [], 0)
        if writable:
            print(f"jumpfilter node: {text}", file=sys.stderr, flush=True)
