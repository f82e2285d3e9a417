"""Machines whose models are equations that are not affine: a tag or a rover, among beacons.

The first two axes are east and north. A tag moves as its axes do. A rover has its heading as a
third, and drives along that at its cruising speed, to which an input of the first axis adds.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from jumpfilter.gains_store.riccati import Bools, Floats
from scipy.linalg import block_diag

from .axes import Motion
from .machines import Machine, Source, Tangent, Team
from .sightings import BEARING, Pose, Sighting

EAST, NORTH, HEADING = range(3)  # the axes
_LEAST_RADIUS = 100  # noises, at which a bearing's noise is 0.01 radians
_NUDGE = 1e-3  # noises, for a derivative
_PLAIN_TRACK = 40  # noises, over which the track shows a wrong heading that no sensor sees


@dataclass(frozen=True, eq=False)
class Vehicle(Machine):
    """Its `C` only marks the states on which a sighting depends."""

    fixes: list[list[Source]]  # the sensors that together give its place
    cruise: float  # noises a second; 0 for a tag
    is_continuous: bool  # in its model
    clearance: float  # the radius of the ring of beacons, over the furthest that it goes
    radius: float = _LEAST_RADIUS

    def __str__(self) -> str:
        kind = f"a rover at {self.cruise * self.dt:.2g} noises a step" if self.cruise else "a tag"
        form = "continuous" if self.is_continuous else "discrete"
        return f"{kind}, {form}, within beacons at {self.radius:.0f} noises"

    def around(self, x: Floats) -> "Vehicle":
        pose = self._pose(x)
        furthest = float(np.hypot(pose.east, pose.north).max())
        return replace(self, radius=max(self.clearance * furthest, _LEAST_RADIUS))

    # Who sees what

    def witnesses(self, state: int) -> list[Source]:
        """A wrong heading leads to a wrong place."""
        if self.cruise and state >= self.positions[HEADING]:
            return [sensor for sensor in self.sensors if sensor.outputs]
        return super().witnesses(state)

    def teams(self, state: int) -> list[Team]:
        if state in self.positions[:HEADING]:
            return [Team(fix) for fix in self.fixes]
        by_track = [Team(fix, _PLAIN_TRACK / self.cruise) for fix in self.fixes]
        return [Team([sensor]) for sensor in super().witnesses(state)] or by_track

    def describe(self, output: int) -> str:
        sighting = self.outputs[output]
        if isinstance(sighting, Sighting):
            return f"{sighting.kind} at {np.degrees(sighting.direction):.0f}"
        return super().describe(output)

    # The truth

    @cached_property
    def motion(self) -> Motion:
        return self._without_speed([axis.motion(self.dt) for axis in self.axes])

    def _without_speed(self, parts: list[Motion]) -> Motion:
        """A rover's speed acts through `bend` alone."""
        whole = Motion(*(block_diag(*matrices) for matrices in zip(*parts, strict=True)))
        if self.cruise:
            whole.B[EAST] = 0
        return whole

    @property
    def _has_throttle(self) -> bool:
        return self.axes[EAST].shape.driven is not None

    def _pose(self, x: Floats) -> Pose:
        east, north, *others = self.positions
        heading = x[..., others[0]] * self.axis_units[HEADING] if others else 0.0
        return Pose(x[..., east], x[..., north], heading)

    def bend(self, x: Floats, u: Floats) -> Floats:
        bend = np.zeros_like(x)
        if not self.cruise:
            return bend
        distance = self.dt * (self.cruise + (u[..., 0] if self._has_throttle else 0))
        heading = self._pose(x).heading
        if self.is_continuous:  # it drives along an arc, and this is the chord
            turn = self._pose(x @ self.motion.A.T + u @ self.motion.B.T).heading - heading
            distance = distance * np.sinc(turn / (2 * np.pi))
            heading = heading + turn / 2
        bend[..., EAST] = distance * np.cos(heading)
        bend[..., NORTH] = distance * np.sin(heading)
        return bend

    def measure(self, x: Floats) -> Floats:
        y = super().measure(x)
        for i, output in enumerate(self.outputs):
            if isinstance(output, Sighting):
                unit = self.output_units[i] if self.is_angle_output[i] else 1
                y[:, i] = output.value(self._pose(x), self.radius) / unit
        return y

    def tangents(self, x: Floats, u: Floats) -> list[Tangent]:
        A = self.motion.A + _slopes(lambda x: self.bend(x, u), x)
        B = self.motion.B + (_slopes(lambda u: self.bend(x, u), u) if u.size else 0 * A[..., :0])
        spread = B * self.input_noise
        Q = self.motion.Q + spread @ spread.transpose(0, 2, 1)
        turns = np.where(self.is_angle_output, 2 * np.pi / self.output_units, np.inf)
        return list(map(Tangent, A, Q, _slopes(self.measure, x, turns)))

    # The model

    @cached_property
    def output_units(self) -> Floats:
        """A station's bearing is as good as a range, at the origin."""
        units = np.array([self.axis_units[output.axis] for output in self.outputs])
        return np.where(self._are(BEARING), 1 / self.radius, units)

    @cached_property
    def is_angle_output(self) -> Bools:
        return self._are(BEARING) | self.C[:, self.is_angle].any(axis=1)

    def _are(self, kind: str) -> Bools:
        return np.array([isinstance(each, Sighting) and each.kind == kind for each in self.outputs])

    def keys(self) -> dict[str, Any]:
        keys = super().keys()
        states = keys["states"]
        pose = Pose(*[*(states[place] for place in self.positions), ""][:3])
        radius = self.radius * self.axis_units[EAST]
        keys["measurement"] = {
            name: output.text(pose, radius) if isinstance(output, Sighting) else _sum(row, states)
            for name, output, row in zip(keys["outputs"], self.outputs, keys.pop("C"), strict=True)
        }
        if not self.cruise:
            return keys
        del keys["A"]
        keys.pop("B", None)
        return keys | self._rover_keys(states, keys.get("inputs", []), pose.heading)

    def _rover_keys(self, states: list[str], inputs: list[str], heading: str) -> dict[str, Any]:
        units = self.units
        A, B, Q = self.motion
        input_sd = self.input_noise * self.input_units
        speed = f"({self.cruise * units[EAST]}{' + u0' * self._has_throttle})"
        if self.is_continuous:
            A, B, Q = self._without_speed([axis.rates() for axis in self.axes])
            input_sd *= self.dt**0.5
        else:
            speed = f"dt * {speed}"
        factors = np.hstack([A / units, B / self.input_units]) * units[:, None]
        motion = [_sum(row, states + inputs) for row in factors]
        motion[EAST] += f" + {speed} * cos({heading})"
        motion[NORTH] += f" + {speed} * sin({heading})"
        return {
            "continuous": self.is_continuous,
            "angle_states": [heading],
            "motion": dict(zip(states, motion, strict=True)),
            "Q": Q * np.outer(units, units),
            "input_sd": {name: sd for name, sd in zip(inputs, input_sd, strict=True) if sd},
        }


def _sum(factors: Floats, names: list[str]) -> str:
    terms = [f"{factor} * {name}" for factor, name in zip(factors, names, strict=True) if factor]
    return " + ".join(terms) or "0"


def _slopes(function: Callable[[Floats], Floats], x: Floats, turns: Any = np.inf) -> Floats:
    """(rows, values, columns of x). `turns` is how much of each value is a whole turn."""
    nudges = _NUDGE * np.eye(x.shape[1])
    changes = np.array([function(x + nudge) - function(x - nudge) for nudge in nudges])
    changes -= np.nan_to_num(turns, posinf=0) * np.round(changes / turns)
    return changes.transpose(1, 2, 0) / (2 * _NUDGE)
