"""A stream that loses, repeats and reorders messages, and whose senders restart.

The node and replay both drive this core. It touches no socket and no clock: each call is given the
time, in nanoseconds, so the same calls always give the same results. Invariants:

- Within a run, results come in rising order of k, and no step comes twice.
- Each message adds 1 to exactly one of the MESSAGE_COUNTERS.
- No message costs time or memory in proportion to its k or its t.
"""

from ..estimator import Estimator
from .flow import Flow
from .numbered import Numbered
from .rules import Rules
from .stamped import Stamped
from .wire import Input, Malformed, Measurement, Message, ModeReport, Report, Result


class Stream:
    def __init__(self, estimator: Estimator, rules: Rules) -> None:
        self.flow = flow = Flow(estimator, rules)
        self.model, self.counters = flow.model, flow.counters
        self._numbered, self._stamped = Numbered(flow), Stamped(flow)

    @property
    def deadline(self) -> int | None:
        """When `tick` will next have something to do."""
        waiting, early = self.flow.deadline, self._stamped.deadline
        return waiting if early is None else early if waiting is None else min(waiting, early)

    def receive(self, message: Message, now: int) -> list[Result]:
        if isinstance(message, Measurement):
            return self._numbered.measurement(message, now)
        if isinstance(message, Report):
            return self._stamped.report(message, now)
        if isinstance(message, ModeReport):
            return self._numbered.mode(message, now)
        if isinstance(message, Input):
            return self._numbered.input(message)
        if isinstance(message, Malformed):
            self.flow.count("bad")
            return []
        self.counters["commands"] += 1
        return self._stamped.tick(None) + self.flow.restart(message)

    def bypass(self, last: Measurement, steps: int) -> None:
        """While the flow was calm, the caller itself ran the estimator on steps in order."""
        self.flow.bypass(last, steps)
        self._stamped.bypass(last.k, steps)

    def tick(self, now: int) -> list[Result]:
        """Give up on what is overdue, and predict the steps that are."""
        return self._stamped.tick(now) + self.flow.tick(now)

    def flush(self) -> list[Result]:
        """Stop waiting."""
        return self._stamped.tick(None) + self.flow.release(None)
