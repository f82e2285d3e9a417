"""A machine from a seed: its axes, its sources, and the model that a user would write for it."""

from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np
from jumpfilter.gains_store import Model, Table, compile_table, make_model
from jumpfilter.gains_store.riccati import Bools, Floats
from scipy.linalg import block_diag

from .axes import DRIVEN_SHAPES, FREE_SHAPES, Axis, Motion, Shape, draw_axis
from .chance import Chance

COMMAND = "input"  # the name of the source of the inputs that no sensor gives
MODES = ("fix", "float")
FLOAT_NOISE = 5.0  # times that of a fix, for the outputs of the first sensor

# For each dt: its share of the machines, and the steps that a sensor's period may have. The rates
# are modest, because a run costs in proportion to its messages.
DT_SHARES = {0.01: 3, 0.02: 12, 0.05: 45, 0.1: 22, 1.0: 18}
_PERIODS = {0.01: (5, 10, 20), 0.02: (2, 5, 10), 0.05: (1, 2, 4), 0.1: (1, 2, 3), 1.0: (1, 2, 3)}
INPUT_SHARES = {"none": 30, "command": 20, "sensors": 40, "both": 10}
_STATES = range(2, 13)
_MOST_SENSORS = 4
_TABLES = 8  # machines with a table; compiling is slow, so the seeds share these
_TABLE_SHARE = 0.15
_TABLE_GAINS = 128


@dataclass
class Source:
    """A sensor, or the sender of commands."""

    name: str
    period: float  # seconds
    delay: float = 0.0
    loss: float = 0.0
    outputs: list[int] = field(default_factory=list)  # their places among the machine's
    inputs: list[int] = field(default_factory=list)
    states_silent_sd: bool = False


@dataclass(frozen=True)
class Output:
    """One measured value."""

    row: Floats  # of C
    noise: float
    axis: int


class Team(NamedTuple):
    """Sensors that show an error once each has reported."""

    sensors: list[Source]
    seconds: float = 0.0  # for which the error must have lasted by then


class Tangent(NamedTuple):
    """What a Kalman filter makes of the machine near one state."""

    A: Floats
    Q: Floats
    C: Floats


@dataclass(frozen=True, eq=False)
class Machine:
    """Everything here is in the axes' own units. `units` scales the states for the model alone."""

    dt: float
    triggered: bool  # its sensors sample on the model's steps; or else each has its own crystal
    axes: list[Axis]
    sources: list[Source]
    outputs: list[Output]
    axis_units: list[float]
    switching: float  # the chance that the mode changes in a step; 0 without modes
    has_table: bool

    @cached_property
    def sensors(self) -> list[Source]:
        return [source for source in self.sources if source.name != COMMAND]

    @cached_property
    def driven_axes(self) -> list[Axis]:
        """One for each input."""
        return [axis for axis in self.axes if axis.shape.driven is not None]

    @cached_property
    def positions(self) -> list[int]:
        """The first state of each axis."""
        return _positions([axis.shape for axis in self.axes])

    @cached_property
    def slowest_period(self) -> float:
        return max(source.period for source in self.sources)

    @cached_property
    def longest_delay(self) -> float:
        return max(0, *(source.delay for source in self.sources))

    @cached_property
    def motion(self) -> Motion:
        parts = [axis.motion(self.dt) for axis in self.axes]
        return Motion(*(block_diag(*matrices) for matrices in zip(*parts, strict=True)))

    @cached_property
    def input_noise(self) -> Floats:
        """Of each input, over one step. A command has none."""
        noise = np.zeros(len(self.driven_axes))
        for sensor in self.sensors:
            noise[sensor.inputs] = [self.driven_axes[i].input_noise(self.dt) for i in sensor.inputs]
        return noise

    @cached_property
    def filters_Q(self) -> Floats:
        """To a filter, the noise of an input is process noise."""
        spread = self.motion.B * self.input_noise
        return self.motion.Q + spread @ spread.T

    @cached_property
    def C(self) -> Floats:
        return np.array([output.row for output in self.outputs])

    @cached_property
    def prior_sd(self) -> Floats:
        return np.concatenate([axis.prior_sd() for axis in self.axes])

    def noise(self, floating: bool) -> Floats:
        """The sd of each output, in one of the modes."""
        noise = np.array([output.noise for output in self.outputs])
        if floating and self.switching:
            noise[self.sources[0].outputs] *= FLOAT_NOISE
        return noise

    def witnesses(self, state: int) -> list[Source]:
        """The sensors that measure this state itself."""
        return [sensor for sensor in self.sensors if self.C[sensor.outputs, state].any()]

    # What a machine of equations does in another way

    def teams(self, state: int) -> list[Team]:
        """Each is enough to show an error in this state."""
        return [Team([sensor]) for sensor in self.witnesses(state)]

    def bend(self, x: Floats, u: Floats) -> Floats | float:
        """What a step adds to the state beyond A x + B u. Rows of x and u go together."""
        return 0.0

    def measure(self, x: Floats) -> Floats:
        """The outputs without noise, for each row of x."""
        return x @ self.C.T

    def tangents(self, x: Floats, u: Floats) -> list[Tangent]:
        """For each row of x and u."""
        return [Tangent(self.motion.A, self.filters_Q, self.C)] * len(x)

    def around(self, x: Floats) -> "Machine":
        """With whatever stands in its surroundings placed around these states."""
        return self

    def describe(self, output: int) -> str:
        return "+".join(f"x{state}" for state in self.C[output].nonzero()[0])

    # The model's units

    @cached_property
    def units(self) -> Floats:
        return np.repeat(self.axis_units, [axis.shape.states for axis in self.axes])

    @cached_property
    def output_units(self) -> Floats:
        return np.array([self.axis_units[output.axis] for output in self.outputs])

    @cached_property
    def input_units(self) -> Floats:
        is_driven = [axis.shape.driven is not None for axis in self.axes]
        return np.array(self.axis_units)[is_driven]

    @cached_property
    def is_angle(self) -> Bools:
        """For each state."""
        is_angle = np.zeros(len(self.units), bool)
        is_angle[self.positions] = [axis.shape.is_angle for axis in self.axes]
        return is_angle

    @cached_property
    def is_angle_output(self) -> Bools:
        return self.C[:, self.is_angle].any(axis=1)

    # What the product is given

    @cached_property
    def table_or_model(self) -> Table | Model:
        model = make_model(**self.keys())
        if self.has_table:
            return compile_table(model, max_gains=_TABLE_GAINS, effort=0.01)
        return model

    def keys(self) -> dict[str, Any]:
        """The model, as the keys of its file."""
        units = self.units
        keys = {
            "dt": self.dt,
            "outputs": _names("y", range(len(self.outputs))),
            "angles": _names("y", np.flatnonzero(self.is_angle_output)),
            "states": _names("x", range(len(units))),
            "A": self.motion.A * np.outer(units, 1 / units),
            "C": self.C * np.outer(self.output_units, 1 / units),
            "Q": self.filters_Q * np.outer(units, units),
            "initial_covariance": np.diag((self.prior_sd * units) ** 2),
            "sensor": [self._sensor_keys(sensor) for sensor in self.sensors],
        }
        if self.driven_axes:
            keys["inputs"] = _names("u", range(len(self.driven_axes)))
            keys["B"] = self.motion.B * np.outer(units, 1 / self.input_units)
        fix, floating = (np.diag((self.noise(f) * self.output_units) ** 2) for f in (False, True))
        if not self.switching:
            return keys | {"R": fix}
        stay = 1 - self.switching
        keys["transition"] = [[stay, self.switching], [self.switching, stay]]
        keys["mode"] = [{"name": MODES[0], "R": fix}, {"name": MODES[1], "R": floating}]
        return keys

    def _sensor_keys(self, sensor: Source) -> dict[str, Any]:
        keys: dict[str, Any] = {
            "name": sensor.name,
            "rate": 1 / sensor.period,
            "delay": sensor.delay,
            "loss": sensor.loss,
        }
        if sensor.outputs:
            keys["outputs"] = _names("y", sensor.outputs)
        if sensor.inputs:
            keys["inputs"] = _names("u", sensor.inputs)
        if sensor.states_silent_sd:
            sizes = np.array([axis.input_size for axis in self.driven_axes]) + self.input_noise
            keys["silent_sd"] = (sizes * self.input_units)[sensor.inputs].tolist()
        return keys


def _names(letter: str, places: Any) -> list[str]:
    return [f"{letter}{place}" for place in places]


def _positions(shapes: list[Shape]) -> list[int]:
    return np.cumsum([0, *(shape.states for shape in shapes[:-1])]).tolist()


def draw_machine(seed: int, must_run_freely: bool) -> Machine:
    chance = Chance(seed, "machine")
    triggered = not must_run_freely and chance.happens(0.6)
    if chance.happens(_TABLE_SHARE):
        return _machine_with_table(chance.pick(range(_TABLES // 2)), triggered)
    return _draw(chance, triggered, has_table=False)


@cache
def _machine_with_table(number: int, triggered: bool) -> Machine:
    chance = Chance(number, f"table {triggered}")
    return _draw(chance, triggered, has_table=True)


def _draw(chance: Chance, triggered: bool, has_table: bool) -> Machine:
    # A table needs entries for each set of phases, so it gets few sensors and short periods.
    dt = chance.pick((0.05, 0.1)) if has_table else chance.weighted(DT_SHARES)
    most_measuring = 2 if has_table else _MOST_SENSORS
    inputs_from = chance.weighted(INPUT_SHARES)
    shapes = _draw_shapes(chance, inputs_from != "none", triggered)
    givers = draw_givers(chance, shapes, inputs_from, dt, triggered)

    room = _MOST_SENSORS - sum(giver.name != COMMAND for giver in givers)
    count = 1 + chance.pick(range(min(room, most_measuring)))
    measuring = [draw_sensor(chance, f"sensor{i}", dt) for i in range(count)]
    firsts = [measuring[i % count] for i in range(len(shapes))]
    axes = [
        draw_axis(chance, shape, first.period, dt, triggered)
        for shape, first in zip(shapes, firsts, strict=True)
    ]
    also_measuring = [giver for giver in givers if giver.name != COMMAND and giver.period == dt]
    also_measuring = [giver for giver in also_measuring if chance.happens(0.3)]
    outputs = _draw_outputs(chance, axes, firsts, measuring + also_measuring)

    is_badly_scaled = chance.happens(0.3)
    units = [draw_unit(chance, axis, is_badly_scaled) for axis in axes]
    switching = draw_switching(chance, dt, measuring[0])
    return Machine(dt, triggered, axes, measuring + givers, outputs, units, switching, has_table)


def draw_switching(chance: Chance, dt: float, first: Source) -> float:
    return 0.02 * dt / first.period if chance.happens(0.25) else 0


def _draw_shapes(chance: Chance, has_inputs: bool, triggered: bool) -> list[Shape]:
    # A spring turns a jump of the position into more speed than free sensors allow.
    driven = [shape for shape in DRIVEN_SHAPES if triggered or not shape.has_spring]
    while True:
        count = chance.weighted({1: 3, 2: 4, 3: 2, 4: 1, 5: 1})
        shapes = []
        for i in range(count):
            is_driven = has_inputs and (i == 0 or chance.happens(0.7))
            shapes.append(chance.pick(driven if is_driven else FREE_SHAPES))
        if sum(shape.states for shape in shapes) in _STATES:
            return shapes


def draw_givers(
    chance: Chance, shapes: list[Shape], inputs_from: str, dt: float, triggered: bool
) -> list[Source]:
    """The sources of the inputs, each with at least one."""
    names = {
        "none": [],
        "command": [COMMAND],
        "sensors": chance.pick((["imu"], ["imu"], ["imu", "wheels"])),
        "both": ["imu", COMMAND],
    }[inputs_from]
    count = sum(shape.driven is not None for shape in shapes)
    givers = []
    for i, name in enumerate(names[:count]):
        giver = Source(name, dt, inputs=list(range(i, count, len(names))))
        if name != COMMAND:
            giver.states_silent_sd = chance.happens(0.4)
            giver.delay = chance.pick((0, 0, 0, 0, 1, -1)) * chance.between(0.3, 1.5) * dt
            outruns_the_steps = not triggered and dt >= 0.1 and chance.happens(0.5)
            if outruns_the_steps:
                giver.period = dt / 2
        givers.append(giver)
    return givers


def draw_sensor(chance: Chance, name: str, dt: float) -> Source:
    sensor = Source(name, dt * chance.pick(_PERIODS[dt]))
    if chance.happens(0.35):
        sensor.delay = chance.pick((1, 1, 1, -1)) * chance.between(0.3, 1.5) * sensor.period
    if chance.happens(0.15):
        sensor.loss = 0.05
    return sensor


def _draw_outputs(
    chance: Chance, axes: list[Axis], firsts: list[Source], sensors: list[Source]
) -> list[Output]:
    """Each axis has its first sensor, and the others may see its position or its velocity too."""
    positions = _positions([axis.shape for axis in axes])
    states = np.eye(sum(axis.shape.states for axis in axes))
    outputs: list[Output] = []

    def add(sensor: Source, output: Output) -> None:
        sensor.outputs.append(len(outputs))
        outputs.append(output)

    def add_second_witness(sensor: Source, i: int) -> None:
        axis = axes[i]
        noise = chance.magnitude(1, 5)
        if axis.shape.has_velocity and chance.happens(0.4):
            add(sensor, Output(states[positions[i] + 1], noise * axis.bandwidth, i))
        else:
            add(sensor, Output(states[positions[i]], noise, i))

    for i, first in enumerate(firsts):
        row = states[positions[i]]
        can_mix = i > 0 and not (axes[i].shape.is_angle or axes[i - 1].shape.is_angle)
        if can_mix and chance.happens(0.2):
            row = row + 0.5 * states[positions[i - 1]]
        add(first, Output(row, 1.0, i))
    for sensor in sensors:
        others = [i for i, first in enumerate(firsts) if first is not sensor]
        if not sensor.outputs or (others and chance.happens(0.35)):
            add_second_witness(sensor, chance.pick(others))
    return outputs


def draw_unit(chance: Chance, axis: Axis, is_badly_scaled: bool) -> float:
    """The noise of the axis's first sensor, in the model's units."""
    if axis.shape.is_angle:
        return chance.magnitude(0.002, 0.01)  # radians, so that it turns little between reports
    if is_badly_scaled:
        return chance.magnitude(1e-6, 1e6)
    return chance.magnitude(0.02, 2)
