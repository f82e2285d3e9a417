"""The true motion of a plant whose equations are not affine. It shares no step with the filter.

A part of a continuous step is a kick of noise, a drift by Runge and Kutta's rule of order 4, and a
second kick. With z1 and z2 standard normal, white noise of unit density over a part of length h
gives the kicks

    sqrt(h) (z1 / 2 + z2 / sqrt(12))    and    sqrt(h) (z1 / 2 - z2 / sqrt(12))

which are exact for a position and its rate. z1 is the noise's mean over the part, and z2 its trend.
A part that is too long is halved. Its halves keep that mean and trend, since drawing them again
would favour the small kicks, which are easier to follow.
"""

from math import sqrt
from typing import NamedTuple

import numpy as np

from ...gains_store.equations.record import Programs
from ...gains_store.errors import InputError
from ...gains_store.model import Model
from ...gains_store.riccati import Bools, Floats, variances
from .expressions import values_of
from .noise import square_root

MOST_PARTS = 2**14  # that are tried in a step
_MOST_HALVINGS = 40

# The shares by which a drift may differ from that by a rule of order 2. Its own error is hundreds
# of times smaller.
_OF_THE_DRIFT = 1e-3
_OF_A_STEPS_NOISE = 1e-2
_OF_THE_STATE = 1e-13  # which is rounding
_LEAST_NOISE = 1e-12  # A step's variance counts as at least this share of the prior's.

# From z1 and z2 of a part, and two new draws, to z1 and z2 of each half. It is a rotation.
_TO_HALVES = np.array(
    [
        [2, sqrt(3), 0, -1],
        [0, 1, 2, sqrt(3)],
        [2, -sqrt(3), 0, 1],
        [0, 1, -2, sqrt(3)],
    ]
) / sqrt(8)


class _Part(NamedTuple):
    """A piece of a step."""

    halvings: int
    z: Floats  # (2, ..., n + q), for the process noise and then the inputs' noise


class DiscreteMotion:
    """Takes a state, or one in each row, over a step. The process noise is the caller's to add.

    input_sd: (modes, inputs), of the noise that is drawn here.
    """

    parts = 1

    def __init__(
        self, model: Model, programs: Programs, input_sd: Floats, random: np.random.Generator
    ) -> None:
        self._programs = programs
        self._names = model.states + model.inputs
        self._input_sd = input_sd
        self._random = random

    def __call__(self, mode: int, x: Floats, u: Floats) -> Floats:
        acting = u + self._input_sd[mode] * self._random.standard_normal(u.shape)
        return values_of(self._programs[mode], self._names, x, acting)


class ContinuousMotion:
    """Like DiscreteMotion, but the process noise acts within the step, and so is drawn here too."""

    def __init__(
        self,
        model: Model,
        programs: Programs,
        input_sd: Floats,
        process_noise: Floats,
        random: np.random.Generator,
        most_parts: int,
    ) -> None:
        self.parts = 1  # that were tried in the latest step
        self._most_parts = most_parts
        self._dt = model.dt or 1
        self._programs = programs
        self._names = model.states + model.inputs
        self._input_sd = input_sd
        self._process_factors = square_root(process_noise)
        self._random = random

        # Q is only a scale, and one that may be far too large where the start is unstable.
        prior = variances(model.initial_covariance)
        most = np.where(prior > 0, prior, np.inf)
        step_sd = np.sqrt(np.clip(variances(model.Q), _LEAST_NOISE * prior, most))
        self._negligible = _OF_A_STEPS_NOISE * step_sd

    @np.errstate(all="ignore")
    def __call__(self, mode: int, x: Floats, u: Floats) -> Floats:
        shape = (2, *x.shape[:-1], len(self._names))
        to_do = [_Part(0, self._random.standard_normal(shape))]
        self.parts = 0
        while to_do:
            part = to_do.pop()
            self.parts += 1
            try:
                x = self._take(part, mode, x, u)
            except InputError:
                # That includes a part so long that it overshoots to where there is no value.
                if part.halvings == _MOST_HALVINGS or self.parts >= self._most_parts:
                    raise
                draws = np.concatenate([part.z, self._random.standard_normal(shape)])
                z = np.tensordot(_TO_HALVES, draws, 1)
                to_do += [_Part(part.halvings + 1, z[2:]), _Part(part.halvings + 1, z[:2])]
        return x

    def _take(self, part: _Part, mode: int, x: Floats, u: Floats) -> Floats:
        """Raises InputError if the part is too long."""
        h = self._dt / 2**part.halvings
        mean, trend = sqrt(h) * self._noises(part.z, mode, x, u)
        x = x + mean / 2 + trend / sqrt(12)
        x = x + self._drift(h, mode, x, u)
        kicked: Floats = x + mean / 2 - trend / sqrt(12)
        return kicked

    def _noises(self, z: Floats, mode: int, x: Floats, u: Floats) -> Floats:
        """In the states. The inputs' noise enters by the derivative at the true state."""
        program = self._programs[mode]
        noises: Floats = z[..., : program.n] @ self._process_factors[mode].T
        if self._input_sd[mode].any():
            slopes = program.jacobian(program.evaluate(x, u).entries)[..., program.n :]
            errors = self._input_sd[mode] * z[..., program.n :]
            noises += (np.where(np.isfinite(slopes), slopes, 0) @ errors[..., None])[..., 0]
        return noises

    def _drift(self, h: float, mode: int, x: Floats, u: Floats) -> Floats:
        def rates(at: Floats) -> Floats:
            return values_of(self._programs[mode], self._names, at, u)

        k1 = rates(x)
        k2 = rates(x + h / 2 * k1)
        k3 = rates(x + h / 2 * k2)
        k4 = rates(x + h * k3)
        drift = h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
        # Two rules of order 2, since one alone is blind to a decay over exactly 4 time constants.
        error = np.maximum(abs(drift - h * k2), abs(drift - h * k3))
        if not (error <= self._allowed(mode, x, drift)).all():
            raise InputError(
                "its motion cannot be followed: it is too stiff for this dt, or grows without bound"
            )
        return drift

    def _allowed(self, mode: int, x: Floats, drift: Floats) -> Floats:
        """The error of a rule of order 2. That of order 4 is below its square over the drift.

        That too must be negligible, where a drift is millions of times the noise, as in an orbit.
        """
        noise = self._negligible[mode]
        negligible = noise + _OF_THE_STATE * abs(x)
        most = np.where(noise > 0, np.sqrt(negligible * abs(drift)), np.inf)
        allowed: Floats = negligible + np.minimum(_OF_THE_DRIFT * abs(drift), most)
        return allowed


def motion_of(
    model: Model, exact_inputs: Bools, random: np.random.Generator, most_parts: int
) -> DiscreteMotion | ContinuousMotion | None:
    """None if the motion is affine. `exact_inputs` are given as they act, and so get no noise."""
    equations = model.equations
    if not (equations and equations.motion):
        return None
    input_sd = np.sqrt(equations.input_variances) * ~exact_inputs
    if not equations.continuous:
        return DiscreteMotion(model, equations.motion, input_sd, random)
    noise = equations.process_noise
    return ContinuousMotion(model, equations.motion, input_sd, noise, random, most_parts)
