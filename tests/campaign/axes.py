"""The parts that machines are made of: chains of integrators, each about one position.

A position is counted in the noise of its first sensor, so one number says how quick an axis is.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jumpfilter.gains_store.riccati import Floats
from scipy.linalg import expm

from .chance import Chance


class Shape(NamedTuple):
    """A kind of axis."""

    states: int
    driven: int | None = None  # the state that an input moves; any after it is that input's bias
    is_angle: bool = False
    has_spring: bool = False

    @property
    def has_velocity(self) -> bool:
        """Whether its second state is one, and not a bias."""
        return self.states > 1 and self.driven != 0


FREE_SHAPES = (Shape(1), Shape(2), Shape(2), Shape(3), Shape(2, is_angle=True))
DRIVEN_SHAPES = (
    Shape(1, driven=0),  # a wheel
    Shape(2, driven=1),  # an accelerometer, or a force
    Shape(2, driven=1),
    Shape(3, driven=1),  # an accelerometer with a bias
    Shape(2, driven=0, is_angle=True),  # a gyro with a bias
    Shape(2, driven=1, has_spring=True),
)

# The bandwidth of the filter, in radians from one report to the next.
_SLOWEST = 0.08
_QUICKEST = 0.6
# Stamps go to the nearest step. Where sensors run freely, half a step must therefore matter little.
_FREE_BANDWIDTH = 0.05  # radians a step, at most
_FREE_PACE = (0.04, 0.12)  # noises a step
_TRIGGERED_PACE = (0.2, 3.0)


class Motion(NamedTuple):
    """x[k+1] = A x[k] + B u[k] + w[k], where w has the covariance Q."""

    A: Floats
    B: Floats
    Q: Floats


@dataclass(frozen=True)
class Axis:
    """One position and its derivatives, in continuous time."""

    shape: Shape
    period: float  # seconds between the reports of its first sensor
    bandwidth: float  # of its filter, in radians a second
    drag: float  # per second, on each derivative
    speed: float  # that its manoeuvres reach
    turning: float  # the frequency of those, in radians a second
    reach: float  # the prior's sd of the position

    @property
    def input_size(self) -> float:
        """The amplitude of the input that gives the axis its speed."""
        return self.speed * self.turning ** (self.shape.driven or 0)

    def input_noise(self, dt: float) -> float:
        """The sd of a sensor that gives the input, over one step."""
        return (self._density(self.shape.driven or 0, self.bandwidth) / dt) ** 0.5

    def prior_sd(self) -> Floats:
        sd = 2 * self.bandwidth ** np.arange(self.shape.states)
        sd[0] = self.reach
        if self.shape.has_velocity:
            sd[1] = max(sd[1], self.speed)
        return sd

    def motion(self, dt: float) -> Motion:
        return _discretised(*self.rates(), dt)

    def rates(self) -> Motion:
        """In continuous time, where Q is a density."""
        n = self.shape.states
        driven = self.shape.driven
        F = np.eye(n, k=1) - self.drag * np.diag(np.arange(n) > 0)
        if self.shape.has_spring:
            F[1, 0] = -((2 * self.turning) ** 2)
        G = np.zeros((n, 0))
        density = np.zeros(n)
        density[-1] = self._density(n - 1, self.bandwidth)
        if driven is not None:
            G = np.eye(n)[:, [driven]]
            density[-1] = self._density(n - 1, self.bandwidth / 2)
            density[driven] = self._density(driven, self.bandwidth / 2)
        return Motion(F, G, np.diag(density))

    def _density(self, state: int, bandwidth: float) -> float:
        """The noise on this state that gives a filter of the position this bandwidth."""
        return bandwidth ** (2 * state + 2) * self.period


def draw_axis(chance: Chance, shape: Shape, period: float, dt: float, triggered: bool) -> Axis:
    bandwidth = chance.magnitude(_SLOWEST, _QUICKEST) / period
    if triggered:
        pace = chance.magnitude(*_TRIGGERED_PACE)
        drag = chance.pick((0, 0, 0.1)) * bandwidth
    else:
        bandwidth = min(bandwidth, _FREE_BANDWIDTH / dt)
        pace = chance.between(*_FREE_PACE)
        drag = 0.2 * bandwidth
    speed = pace / dt
    turning = chance.between(0.3, 1) * min(bandwidth, 0.1 / dt)
    reach = chance.magnitude(5, 300)
    if shape.has_spring:
        reach = speed / (2 * turning)
    return Axis(shape, period, bandwidth, drag, speed, turning, reach)


def _discretised(F: Floats, G: Floats, density: Floats, dt: float) -> Motion:
    """By Van Loan's method, with the input held over the step."""
    n, q = G.shape
    held = expm(np.block([[F, G], [np.zeros((q, n + q))]]) * dt)
    A = held[:n, :n]
    noisy = expm(np.block([[-F, density], [np.zeros((n, n)), F.T]]) * dt)
    Q = A @ noisy[:n, n:]
    return Motion(A, held[:n, n:], (Q + Q.T) / 2)
