"""How long a stream was away, and what it costs not to know that exactly.

Two clocks tell the length: the senders' and the stream's own. Where they differ, either the first
report has waited in a queue, or a clock was set. Nothing shows which, so the prior allows for both.
"""

from collections.abc import Iterator
from math import inf, nan
from typing import NamedTuple

import numpy as np

from ...gains_store.model import Model
from ...gains_store.riccati import Floats
from ..estimator.flags import Flag
from ..estimator.memory import UNKNOWN
from ..estimator.moves import Starts
from ..estimator.runner import Runner
from .snapshot import Resumption

_MOST_LATENCY = 1.0  # seconds by which the last reports before a snapshot may have been held up
_LONGEST_WAIT = 0.3  # seconds, for the first report that is not from before the snapshot
_MOST_LEAD = 3600  # seconds that even a simulation does not gain on the clock in an outage
_MOST_DOUBLINGS = 40  # of one step, which give a time that is as good as for ever
_FOLLOWED_DOUBLINGS = 12  # for which a motion that is not affine is followed, since that takes time


class Outage(NamedTuple):
    """From the snapshot's step to that of the first report after it, in seconds."""

    seconds: float  # the best guess; it is negative for a report that was still on its way
    error: float = 0.0  # by which it may have been longer or shorter
    is_sure: bool = True  # that error is a bound, and no guess
    keeps_stamps: bool = False  # it is the difference of the stamps


class Start(NamedTuple):
    """How things stood at a snapshot's step."""

    x: Floats
    P: Floats
    u: Floats
    input_sd: Floats  # of the real inputs about u, in an outage


class _Span(NamedTuple):
    """Over some steps, x becomes A x + B u + offset, with the noise Q."""

    A: Floats
    B: Floats
    Q: Floats
    offset: Floats

    def then(self, later: "_Span") -> "_Span":
        A, B, Q, offset = later
        return _Span(A @ self.A, A @ self.B + B, A @ self.Q @ A.T + Q, A @ self.offset + offset)


def timed_outage(
    resumption: Resumption, stamp: float | None, waited: float, history: float
) -> Outage:
    """For a report that has no number. Its sensor's delay has been taken off both its times.

    waited: seconds from the end of the pause to its arrival.
    history: seconds by which a report may be late.
    """
    snapshot, pause = resumption
    by_clock = max(snapshot.age + pause.seconds + waited, 0.0)
    if stamp is None or snapshot.t is None:
        return Outage(by_clock, pause.error, is_sure=not pause.error)

    by_stamps = stamp - snapshot.t
    lead = by_stamps - by_clock
    has_leapt = lead > pause.error + _MOST_LATENCY
    # To wait until such stamps have passed the snapshot's would leave the node mute.
    goes_back = pause.deaf and max(by_stamps, lead) < -_LONGEST_WAIT
    if goes_back or by_stamps < -history:
        # The report may also be the first of a backlog, which began with the outage.
        oldest = by_clock - by_stamps if by_stamps >= -history else by_clock
        return Outage(by_clock, max(pause.error, oldest), is_sure=False)
    if has_leapt and snapshot.real_time:
        return Outage(by_clock, pause.error + _MOST_LATENCY, is_sure=False)
    if has_leapt and lead > _MOST_LEAD:
        return Outage(by_clock, lead, is_sure=False)
    if has_leapt or not pause.deaf:
        return Outage(by_stamps, is_sure=not pause.deaf, keeps_stamps=True)
    if pause.error == inf:
        # The machine's clock is wrong, and so are stamps that give less than its uptime.
        error = 0.0 if lead >= -_MOST_LATENCY else inf
    else:
        error = max(abs(lead) - pause.error, 0.0)
    return Outage(by_stamps, error, is_sure=not pause.error, keeps_stamps=True)


@np.errstate(all="ignore")
def added_variances(
    runner: Runner, mode: int, start: Start, *, unknown_wait: float, uncommanded: float
) -> Floats:
    """For each state, the most by which its mean square error can have grown unseen.

    unknown_wait: steps that may have gone by besides the outage's, with all inputs unknown.
    uncommanded: steps over which the commands are unknown.
    """
    model = runner.model
    x, P, u, input_sd = start
    is_command = np.isin(np.arange(len(u)), model.commands)
    by_waiting = np.zeros(len(x))
    by_commands = np.zeros(len(x))
    for A, B, Q, offset in _spans(runner, mode, start, unknown_wait):
        moved = A @ x + B @ u + offset - x
        spread = np.diag(A @ P @ A.T + Q - P).clip(min=0)
        by_waiting = _larger(by_waiting, moved**2 + spread + B**2 @ input_sd**2)
    for span in _spans(runner, mode, start, uncommanded):
        by_commands = _larger(by_commands, span.B**2 @ (input_sd * is_command) ** 2)

    # This outweighs any sensor, and is still far from overflowing.
    usual = np.diag(model.initial_covariance + model.Q[mode])
    unknown = UNKNOWN * np.where(usual > 0, usual, np.diag(P) + 1)
    added: Floats = np.minimum(by_waiting + by_commands, np.minimum(unknown, runner.widest))
    return added


def _spans(runner: Runner, mode: int, start: Start, steps: float) -> Iterator[_Span]:
    """Of 1, 2, 4 and more steps, until one is at least so long."""
    if not steps:
        return
    model = runner.model
    if model.moves_by_equations:
        span = _followed(runner, mode, start, 1)
    else:
        span = _Span(model.A[mode], model.B[mode], model.Q[mode], model.state_offset[mode])
    for doublings in range(_MOST_DOUBLINGS):
        yield span
        if 2**doublings >= steps:
            return
        if model.moves_by_equations and doublings < _FOLLOWED_DOUBLINGS:
            span = _followed(runner, mode, start, 2 ** (doublings + 1))
        else:
            span = span.then(span)


def _followed(runner: Runner, mode: int, start: Start, steps: int) -> _Span:
    """A motion that is not affine, linearised along the way. It is all NaN if that fails."""
    x, P, u, _ = start
    moves = runner.move(
        Starts(np.array([mode]), np.array([steps]), x[None], np.diag(P)[None], u[None])
    )
    end, A, B, Q, flags = (field[0] for field in moves)
    end = x + runner.model.wrapped(end - x)
    span = _Span(A, B, Q, end - A @ x - B @ u)
    return _Span._make(part * nan for part in span) if flags & Flag.DIFFUSE else span


def motion_depends_on_mode(model: Model) -> bool:
    parts = [model.A, model.B, model.Q, model.state_offset]
    equations = model.equations
    if equations is not None and equations.motion is not None:
        if len(set(equations.motion)) > 1:
            return True
        parts = [equations.process_noise, equations.input_variances]
    return any((part != part[0]).any() for part in parts)


def _larger(old: Floats, new: Floats) -> Floats:
    """What has overflowed is infinite."""
    return np.maximum(old, np.nan_to_num(new, nan=inf))
