"""A stream that loses, repeats and reorders messages, and whose senders restart."""

from collections.abc import Sequence

from ..estimator.flags import Flag
from ..estimator.runner import Runner
from .flow import Flow
from .journal import TakenStep
from .numbered import Numbered
from .resuming import Resuming, take_snapshot
from .rules import Rules
from .snapshot import NO_PAUSE, Resumption, Snapshot
from .stamped import Stamped
from .wire import Input, Malformed, Measurement, Message, ModeReport, Report, Result


class Stream:
    """Takes messages, and gives the results that they release.

    The node and replay both drive this core. It touches no socket and no clock: each call is given
    the time, in nanoseconds, so the same calls always give the same results. Invariants:

    - Within a run, results come in rising order of k, and no step comes twice.
    - Each message adds 1 to exactly one of the MESSAGE_COUNTERS.
    - No message costs time or memory in proportion to its k or its t.
    """

    def __init__(self, runner: Runner, rules: Rules) -> None:
        self.flow = Flow(runner, rules)
        self.model = self.flow.model
        self.counters = self.flow.counters
        self._numbered = Numbered(self.flow)
        self._stamped = Stamped(self.flow)
        self._resuming: Resuming | None = None

    @property
    def deadline(self) -> int | None:
        """When `tick` will next have something to do."""
        waiting = self.flow.deadline
        early = self._stamped.deadline
        if waiting is None or early is None:
            return early if waiting is None else waiting
        return min(waiting, early)

    def receive(self, message: Message, now: int) -> list[Result]:
        if self._resuming is not None and self._resuming.go_on(message, now):
            self._resuming = None
        if isinstance(message, Report):
            return self._stamped.report(message, now)
        if self._stamped.waiting_reset and isinstance(message, Measurement | ModeReport | Input):
            return self._stamped.begin_again() + self.receive(message, now)
        if isinstance(message, Measurement):
            return self._numbered.measurement(message, now)
        if isinstance(message, ModeReport):
            return self._numbered.mode(message, now)
        if isinstance(message, Input):
            return self._numbered.input(message)
        if isinstance(message, Malformed):
            self.flow.count(Flag.BAD)
            return []
        self.counters["commands"] += 1
        return self._stamped.reset(message)

    def tick(self, now: int) -> list[Result]:
        """Give up on what is overdue, and predict the steps that are."""
        return self._stamped.tick(now) + self.flow.tick(now)

    def flush(self) -> list[Result]:
        """Stop waiting."""
        return self._stamped.tick(None) + self.flow.release(None)

    def time_at(self, now: int) -> float | None:
        """What the senders' clock shows at this time. None unless they are keeping real time."""
        return self._stamped.clocks.time_at(now)

    # Going on in another stream

    def snapshot(self, now: int) -> Snapshot | None:
        """What `resume` needs. None if no report has followed the start or a reset.

        This changes nothing.
        """
        if self._stamped.waiting_reset:
            return None
        return take_snapshot(self.flow, now, real_time=self.time_at(now) is not None)

    def resume(self, resumption: Resumption, now: int) -> None:
        """Go on from another stream's snapshot. Call this before the first message.

        Raises InputError if the snapshot is of other states.
        """
        self._resuming = Resuming(self.flow, resumption, now)

    @property
    def is_resuming(self) -> bool:
        """Whether the snapshot that it was given still waits for a report."""
        return self._resuming is not None

    def hand_over(self, now: int) -> Resumption | None:
        """For a successor that takes over at once, and so misses no message."""
        if self._resuming is not None:
            return self._resuming.handed_on(now)
        snapshot = self.snapshot(now)
        return None if snapshot is None else Resumption(snapshot, NO_PAUSE)

    def successor(self, runner: Runner, resumption: Resumption | None, now: int) -> "Stream":
        """A stream with another filter, which counts on where this one has stopped."""
        flow = self.flow
        successor = Stream(runner, flow.rules)
        successor.flow.restarts = flow.restarts + 1
        successor.flow.last_heard = flow.last_heard
        unused_reset = self._stamped.waiting_reset or (flow.reset if flow.newest < 0 else None)
        if resumption is not None:
            successor.resume(resumption, now)
        elif unused_reset is not None and runner.model.states == self.model.states:
            successor.receive(unused_reset, now)
        elif flow.newest >= 0:
            successor.flow.note(Flag.RESET)
        successor.counters.update(self.counters)
        return successor

    # For work on a whole log

    def final_steps(self, everything: bool = False) -> list[TakenStep]:
        """With the rule `keep`: the steps that have become final since the last call, in order.

        everything: no more messages will come for the steps so far, so all of them are final.
        """
        return self.flow.final_steps(everything)

    def bypass(self, ks: Sequence[int], mode: str | None, t: float | None) -> None:
        """While the flow was calm, the caller itself took the runner over measurements in order.

        `ks` are their steps, `mode` is the last that they told, and `t` is the time of the last.
        """
        self.flow.bypass(ks, mode, t)
        self._stamped.bypass(ks)
