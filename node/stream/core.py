"""A stream that loses, repeats and reorders messages, and whose senders restart."""

from collections.abc import Sequence

from ..estimator.flags import Flag
from ..estimator.runner import Runner
from .flow import Flow
from .journal import TakenStep
from .numbered import Numbered
from .rules import Rules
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

    @property
    def deadline(self) -> int | None:
        """When `tick` will next have something to do."""
        waiting = self.flow.deadline
        early = self._stamped.deadline
        if waiting is None or early is None:
            return early if waiting is None else waiting
        return min(waiting, early)

    def receive(self, message: Message, now: int) -> list[Result]:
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
