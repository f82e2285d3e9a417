"""The step at which the prior of a `reset` holds, in a stream of sources that keep their own time.

Reports are still on their way when a reset comes, and its sender may be about to start its clock
again. Only the next report tells which, so the reset waits for it:

- If the sources go on, the new run takes over the grid, and all that has come since the prior.
- If they begin again, the new run keeps nothing but the held input and the mode.
"""

from enum import Enum, auto

from .flow import Flow
from .sources import Source
from .verdicts import Judge, Verdict
from .wire import Reset


class Sequel(Enum):
    """What a report shows to a reset that waits."""

    NOTHING = auto()  # it is from before the reset, or of a clock that is astray
    GOES_ON = auto()
    BEGINS_AGAIN = auto()


def sequel(
    judge: Judge, flow: Flow, reset: Reset, source: Source, k: int, verdict: Verdict
) -> Sequel:
    """For a report of step k, which has this verdict in the old run."""
    last = k - 1 if source.last is None else source.last
    goes_back = k <= last
    if reset.t is not None:
        prior = flow.step_at(reset.t)
        is_in_reach = flow.timeline.oldest <= prior <= flow.newest + judge.far_steps
        is_repeat = goes_back and k <= prior
        return Sequel.GOES_ON if is_in_reach and not is_repeat else Sequel.BEGINS_AGAIN
    if source.astray:
        return Sequel.NOTHING
    if goes_back:
        is_at_start = k <= max(flow.timeline.begin or 0, source.first)
        is_far_back = last - k > judge.far_steps
        return Sequel.BEGINS_AGAIN if is_at_start or is_far_back else Sequel.NOTHING
    if verdict is Verdict.STRAY:
        return Sequel.BEGINS_AGAIN
    return Sequel.GOES_ON if k >= flow.newest else Sequel.NOTHING
