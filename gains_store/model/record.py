"""The validated record of a Markov jump linear system."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum
from functools import cached_property
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..equations.record import Equations
from ..errors import InputError, shown, unknown
from ..riccati import Bools, Floats, Indices, System

MAX_MODES = 256
MATRICES = ("A", "B", "C", "Q", "R", "S")
SHIFTS = ("D", "output_offset", "state_offset")  # they move the mean, and change no gain
_WHOLE_PERIOD = 1e-3  # steps


def _not_given() -> Floats:
    """Model replaces it with zeros of the right shape."""
    return np.zeros(0)


@dataclass(frozen=True)
class Sensor:
    """Outputs and inputs that arrive together. docs/sensors.md explains the fields."""

    name: str
    outputs: tuple[str, ...]
    rate: float | None = None
    loss: float = 0.0
    burst: float | None = None
    delay: float = 0.0
    gate: float | str | None = None
    patience: int | None = None
    inputs: tuple[str, ...] = ()
    silent_sd: tuple[float, ...] | None = None  # for each of its inputs

    def period(self, dt: float | None) -> float:
        """In steps. One that is whole to a thousandth, as 33.33 Hz is meant to be, is made so."""
        if not (self.rate and dt):
            return 1
        steps = 1 / (self.rate * dt)
        whole = max(round(steps), 1)
        return whole if abs(steps - whole) <= _WHOLE_PERIOD else steps

    def chance_of_loss(self, after_a_loss: bool) -> float:
        """Of the next report, such that `loss` is the share lost and `burst` the mean run."""
        if not (self.burst and self.loss):
            return self.loss
        if after_a_loss:
            return 1 - 1 / self.burst
        return self.loss / (self.burst * (1 - self.loss))


class Structure(NamedTuple):
    """What depends on what: where Model's matrices are not 0, at one point or another."""

    A: Bools  # (N, n, n)
    B: Bools  # (N, n, q)
    C: Bools  # (N, m, n)
    D: Bools  # (N, m, q)
    nonlinear_states: Bools  # (n,) those on which A depends, in any mode


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """A system with N modes, n states, m outputs and q inputs.

        x[k+1] = A[j] x[k] + B[j] u[k] + state_offset[j] + w[k]     cov w = Q[j]
        y[k]   = C[j] x[k] + D[j] u[k] + output_offset[j] + v[k]    cov v = R[j], E[w v'] = S[j]

    An extended model has `equations` for one line or both. That line's matrices, and Q with the
    first, are then only scales: the linearisation at the initial state, with inputs of 0.

    Get one from `load_model` or `make_model`, which check it. Its arrays are read-only.
    """

    name: str
    modes: tuple[str, ...]
    states: tuple[str, ...]
    outputs: tuple[str, ...]
    inputs: tuple[str, ...]
    angles: tuple[str, ...]  # outputs in radians, whose innovation is wrapped
    A: Floats  # (N, n, n)
    B: Floats  # (N, n, q)
    C: Floats  # (N, m, n)
    Q: Floats  # (N, n, n)
    R: Floats  # (N, m, m)
    S: Floats  # (N, n, m)
    measured: Bools  # (N, m); the matrices are 0 for outputs that a mode does not measure
    transition: Floats  # (N, N); [j, i] = Pr(next mode is i | mode is j)
    initial_mode: Floats  # (N,)
    initial_state: Floats  # (n,)
    initial_covariance: Floats  # (n, n)
    missing: str | None  # the mode of a step of which nothing arrived
    dt: float | None
    D: Floats = field(default_factory=_not_given)  # (N, m, q)
    output_offset: Floats = field(default_factory=_not_given)  # (N, m)
    state_offset: Floats = field(default_factory=_not_given)  # (N, n)
    # With none, all outputs come together. Those that give only inputs stand last.
    sensors: tuple[Sensor, ...] = ()
    angle_states: tuple[str, ...] = ()  # in radians, and kept in [-pi, pi]
    equations: Equations | None = None  # None if all is affine
    notes: tuple[str, ...] = ()  # on what may be a slip in its keys
    manoeuvre: Mapping[str, str] | None = None  # by input; only simulations read it

    def __post_init__(self) -> None:
        N, m, n = self.C.shape
        shapes = {"D": (N, m, len(self.inputs)), "output_offset": (N, m), "state_offset": (N, n)}
        for key, shape in shapes.items():
            if not getattr(self, key).any():
                object.__setattr__(self, key, np.zeros(shape))
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False

    def __repr__(self) -> str:
        return f"<Model {self.name!r}: modes {self.modes}, states {self.states}>"

    @cached_property
    def written(self) -> Mapping[str, Any] | None:
        """The keys that it was made from, and from which it can be made with a change.

        `build_model` sets them. They are no field, so that `dataclasses.replace` drops them.
        """
        return None

    @property
    def continuous_keys(self) -> Mapping[str, Any] | None:
        """A continuous model's own keys, from which it can be made for another dt."""
        return self.written if self.written and self.written.get("continuous") else None

    @property
    def moves_by_equations(self) -> bool:
        """Whether the motion is not affine."""
        return self.equations is not None and self.equations.motion is not None

    @property
    def measures_by_equations(self) -> bool:
        """Whether the measurement is not affine."""
        return self.equations is not None and self.equations.measurement is not None

    def wrapped(self, x: Floats) -> Floats:
        """States, or differences between them, with the `angle_states` in [-pi, pi]."""
        return np.where(self.is_angle_state, wrap(x), x) if self.angle_states else x

    def require_linear(self, work: str) -> None:
        if self.equations is not None:
            raise InputError(
                f"{work} needs a linear model, and the equations of {self.name!r} are not affine; "
                "model.linearised(x, u) gives the linear model at a point"
            )

    def linearised(
        self,
        x: ArrayLike | Mapping[str, float] | None = None,
        u: ArrayLike | Mapping[str, float] | None = None,
    ) -> "Model":
        """The linear model that agrees with this one at a point, in values and in derivatives.

        Its states, inputs and outputs are the same, and are not counted from the point. x and u are
        in order, or by name. What is left out is as in the initial state, and 0 for an input.
        """
        linearising = import_module(".linearising", __package__)  # which builds on this module
        linear: Model = linearising.linearised(self, x, u)
        return linear

    @cached_property
    def structure(self) -> Structure:
        n = len(self.states)
        motion = np.dstack([self.A, self.B]) != 0
        measurement = np.dstack([self.C, self.D]) != 0
        nonlinear = np.zeros(n, np.bool_)
        equations = self.equations
        if equations and equations.motion:
            motion = np.array([program.pattern for program in equations.motion])
            if equations.continuous:
                motion = _over_a_step(motion)
            for program in equations.motion:
                nonlinear |= program.nonlinear_states
        if equations and equations.measurement:
            measurement = np.array([program.pattern for program in equations.measurement])
        measurement &= self.measured[..., None]
        return Structure(
            A=motion[..., :n],
            B=motion[..., n:],
            C=measurement[..., :n],
            D=measurement[..., n:],
            nonlinear_states=nonlinear,
        )

    @cached_property
    def system(self) -> System:
        self.require_linear("this")
        return System(self.A, self.C, self.Q, self.R, self.S).measuring(self.measured)

    @cached_property
    def owners(self) -> Indices:
        """For each output, the number of its sensor."""
        owners = np.zeros(len(self.outputs), dtype=np.int32)
        for number, sensor in enumerate(self.sensors):
            owners[np.isin(self.outputs, sensor.outputs)] = number
        return owners

    @cached_property
    def _places(self) -> dict[str, tuple[int, ...]]:
        return {
            sensor.name: tuple(map(self.outputs.index, sensor.outputs)) for sensor in self.sensors
        }

    def sensor_outputs(self, name: object) -> tuple[int, ...]:
        """Where a sensor's outputs stand among the model's, in the sensor's own order."""
        if type(name) is not str or name not in self._places:
            raise unknown("sensor", name, self._places)
        return self._places[name]

    @cached_property
    def _input_places(self) -> dict[str, tuple[int, ...]]:
        return {
            sensor.name: tuple(map(self.inputs.index, sensor.inputs)) for sensor in self.sensors
        }

    def sensor_inputs(self, name: object) -> tuple[int, ...]:
        """Where a sensor's inputs stand among the model's, in the sensor's own order."""
        if type(name) is not str or name not in self._input_places:
            raise unknown("sensor", name, self._input_places)
        return self._input_places[name]

    @cached_property
    def output_sensors(self) -> tuple[Sensor, ...]:
        """The sensors that give outputs. The gate and the table know only these."""
        return tuple(sensor for sensor in self.sensors if sensor.outputs)

    @cached_property
    def input_sensors(self) -> tuple[Sensor, ...]:
        """The sensors that give inputs."""
        return tuple(sensor for sensor in self.sensors if sensor.inputs)

    @cached_property
    def commands(self) -> tuple[int, ...]:
        """Where the inputs that no sensor gives stand among the model's."""
        sensed = {name for sensor in self.sensors for name in sensor.inputs}
        return tuple(place for place, name in enumerate(self.inputs) if name not in sensed)

    @property
    def is_angle(self) -> Bools:
        """For each output."""
        return np.array([output in self.angles for output in self.outputs])

    @property
    def is_angle_state(self) -> Bools:
        """For each state."""
        return np.array([state in self.angle_states for state in self.states])

    @property
    def output_counts(self) -> dict[str, int]:
        """How many outputs each mode measures."""
        return dict(zip(self.modes, self.measured.sum(axis=1).tolist(), strict=True))

    @cached_property
    def _indices(self) -> dict[str, int]:
        return {name: j for j, name in enumerate(self.modes)}

    def mode_index(self, name: object) -> int:
        return find_mode(name, self._indices)

    def modes_implied(self, present: Sequence[bool] | Bools) -> list[str]:
        """The modes that measure these outputs and, without sensors, the fewest others."""
        if not self.sensors and self.missing is not None and not any(present):
            return [self.missing]
        implied = (self.measured >= present).all(axis=1)
        if not self.sensors:
            sizes = self.measured.sum(axis=1)
            fewest = sizes[implied].min(initial=len(present))
            implied = implied & (sizes == fewest)
        return [self.modes[j] for j in np.flatnonzero(implied)]


def _over_a_step(rates: Bools) -> Bools:
    """The pattern of [A B], from that of the rates: within a step, effects pass down any chain."""
    n = rates.shape[1]
    A = rates[..., :n] | np.eye(n, dtype=np.bool_)
    for _ in range(n.bit_length()):  # Each squaring follows chains twice as long.
        A = A @ A
    return np.dstack([A, A @ rates[..., n:]])


def find_mode(name: object, indices: Mapping[str, int]) -> int:
    """Find a mode by name. A whole number is matched as text, never used as a position.

    An Enum member is matched by its name, in any case, or by its value.
    """
    for text in (str(name), _spelt(name)):
        if text in indices:
            return indices[text]
    matches = _enum_matches(name, indices) if isinstance(name, Enum) else set()
    if len(matches) > 1:
        raise InputError(f"{shown(name)} fits more than one mode; give the mode's name")
    if not matches:
        raise unknown("mode", name, indices)
    return matches.pop()


def _enum_matches(member: Enum, indices: Mapping[str, int]) -> set[int]:
    if member.name in indices:
        spellings = [member.name]
    else:
        spellings = [mode for mode in indices if mode.casefold() == str(member.name).casefold()]
    spellings.append(_spelt(member.value))
    return {indices[text] for text in spellings if text in indices}


def _spelt(name: object) -> str:
    """As text, with a whole float such as 4.0 written as an integer."""
    if isinstance(name, float | np.floating) and float(name).is_integer():
        return str(int(name))
    return str(name)


def wrap(angle: Floats) -> Floats:
    """Into [-pi, pi]. Angles that are already there keep every bit."""
    return angle - 2 * np.pi * np.rint(angle * (0.5 / np.pi))


def thresholds(probabilities: Floats) -> Floats:
    """A uniform draw picks the outcome whose number is the count of thresholds at or below it."""
    sums: Floats = np.cumsum(probabilities, axis=-1)
    return sums / sums[..., -1:]
