"""What the demo of a machine with sensors heard, phase by phase."""

from typing import Any, NamedTuple

import numpy as np

from .processes import Messages, step_of


class Phase(NamedTuple):
    """A part of the journey, between two shares of the run."""

    name: str
    start: float
    end: float

    def steps(self, total: int) -> range:
        return range(round(self.start * total), round(self.end * total))


class Journey:
    """What was heard, by the plant's own step numbers."""

    def __init__(self, heard: Messages, start: float, dt: float) -> None:
        self.dt = dt
        self._truths = {truth["k"]: truth for truth in heard[b"truth"]}
        self._estimates = {round((est["t"] - start) / dt): est for est in heard[b"est"]}
        self._statuses = heard[b"status"]
        # The node counts its steps from the first report.
        last = max(self._estimates)
        self._node_start = last - self._estimates[last]["k"]

    def during(self, steps: range) -> tuple[list[dict[str, Any]], list[dict[str, Any]]]:
        """The estimates and the truths of those steps that have both."""
        both = [k for k in steps if k in self._estimates and k in self._truths]
        return [self._estimates[k] for k in both], [self._truths[k] for k in both]

    def alarms_before(self, k: int) -> Any:
        """Those of the last status before step k."""
        earlier = [status for status in self._statuses if self._node_start + step_of(status) < k]
        return earlier[-1]["alarms"]


def rms(vectors: list[Any]) -> float | None:
    """The root mean square of their lengths."""
    if not vectors:
        return None
    return float(np.sqrt(np.square(vectors).sum(axis=1).mean()))
