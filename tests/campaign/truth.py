"""What a machine really does: its manoeuvres, its noise, its modes and its jumps."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jumpfilter.gains_store.riccati import Bools, Floats, Indices

from .axes import Axis
from .chance import Chance
from .machines import Machine

# Part of the process noise is not white, but steady pushes. A push whose squares, in units of the
# noise, add up to c^2 moves no Kalman filter's error by more than c of its sd. So Q allows it.
_PUSH = 1.5
_PUSHES = 3
_WHITE_SHARE = 0.9  # of the sd of the process noise


class Jolt(NamedTuple):
    """A jump of one state, which the model knows nothing of."""

    time: float
    state: int
    size: float


@dataclass(frozen=True)
class Truth:
    """One row for each step from time 0, in the axes' own units."""

    dt: float
    x: Floats
    u: Floats  # from each step to the next
    leaps: Floats  # the jolts, which come halfway from the step before
    floating: Bools  # the mode

    @property
    def end(self) -> float:
        return (len(self.x) - 1) * self.dt

    def states_at(self, times: Floats) -> Floats:
        """Between two steps, on the line from one to the other. A jolt stays sharp."""
        places = np.clip(times / self.dt, 0, len(self.x) - 1)
        before = np.minimum(places.astype(int), len(self.x) - 2)
        share = (places - before)[:, None]
        line = (1 - share) * self.x[before] + share * self.x[before + 1]
        return line + (share.round() - share) * self.leaps[before + 1]

    def steps_at(self, times: Floats) -> Indices:
        """The steps that these times lie in."""
        return (times / self.dt).astype(np.int32)


def draw_truth(seed: int, machine: Machine, seconds: float, jolts: Sequence[Jolt]) -> Truth:
    chance = Chance(seed, "truth")
    A, B, Q = machine.motion
    steps = round(seconds / machine.dt) + 1
    times = np.arange(steps) * machine.dt

    u = np.zeros((steps, len(machine.driven_axes)))
    for i, axis in enumerate(machine.driven_axes):
        u[:, i] = _manoeuvre(chance, axis, times, may_be_abrupt=machine.triggered)

    # x[k] = A x[k - 1] + added[k] + leaps[k]
    added = _disturbance(chance, steps, len(A)) @ np.linalg.cholesky(Q).T
    added[1:] += u[:-1] @ B.T
    added[0] = machine.prior_sd * np.clip(chance.normal(len(A)), -2, 2)
    leaps = np.zeros_like(added)
    for jolt in jolts:
        leaps[round(jolt.time / machine.dt), jolt.state] += jolt.size
    x = added + leaps
    for k in range(1, steps):
        x[k] += A @ x[k - 1] + machine.bend(x[k - 1], u[k - 1])

    switches = [chance.happens(machine.switching) for _ in range(steps)]
    return Truth(machine.dt, x, u, leaps, floating=np.cumsum(switches) % 2 == 1)


def _manoeuvre(chance: Chance, axis: Axis, times: Floats, may_be_abrupt: bool) -> Floats:
    """Two waves that never repeat together. Some are squared off, as by a hand on a lever."""
    slow = np.sin(axis.turning * times + chance.between(0, 2 * np.pi))
    quick = np.sin(1.7 * axis.turning * times + chance.between(0, 2 * np.pi))
    if may_be_abrupt and chance.happens(0.3):
        slow = np.tanh(5 * slow)
    return axis.input_size * (0.6 * slow + 0.4 * quick)


def _disturbance(chance: Chance, steps: int, states: int) -> Floats:
    """(steps, states), in units of the process noise."""
    disturbance = _WHITE_SHARE * chance.normal((steps, states))
    stretch = steps // _PUSHES
    for start in range(0, _PUSHES * stretch, stretch):
        length = round(chance.between(0.1, 0.6) * stretch)
        direction = chance.normal(states)
        direction /= np.linalg.norm(direction)
        disturbance[start : start + length] += _PUSH * direction / length**0.5
    return disturbance
