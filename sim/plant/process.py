"""A model's true state, step by step. It knows nothing of sockets, files or clocks."""

import numpy as np

from ...gains_store.equations.program import Program
from ...gains_store.errors import InputError
from ...gains_store.model import SHIFTS, Model, thresholds, wrap
from ...gains_store.model.manoeuvre import TIME, manoeuvre_program
from ...gains_store.model.matrices import Axes
from ...gains_store.riccati import Bools, Floats
from .arrivals import Arrivals
from .expressions import values_of
from .inputs import InputSensor, overlaid
from .motion import MOST_PARTS, motion_of
from .noise import noise_factors, square_root

_OVERFLOW = 1e90  # a state of this size ends the simulation, well before its square is infinite
_AHEAD = 1024  # steps whose arrivals are drawn at a time

# Each has a generator of its own, seeded with [seed, this], so that none changes another's draws.
_MODE_AND_NOISE_DRAWS = 0
INPUT_DRAWS = 1
_ARRIVAL_DRAWS = 2
_SENSED_INPUT_DRAWS = 3
_MOTION_DRAWS = 4


class Process:
    """The state, the mode and the noises. Call `outputs` and `advance` in turn.

    A step's mode and noise are drawn as it begins, so its outputs are the same if asked for twice.
    The same seed gives the same modes and noises.

    wanders: the inputs that sensors give move by themselves, whatever the caller gives.
    copies: the leading shape of x, u and y. Copies share their modes and the sensors' beats.
    most_parts: of a step. A continuous motion that needs more ends the simulation.
    """

    def __init__(
        self,
        model: Model,
        seed: int,
        wanders: bool = True,
        copies: tuple[int, ...] = (),
        most_parts: int = MOST_PARTS,
    ) -> None:
        self.model = model
        self.largest = 0.0  # magnitude of any state so far
        self._copies = copies
        self._n = len(model.states)
        self._noise_factors = noise_factors(model)
        self._jump_thresholds = thresholds(model.transition)
        self._is_angle = model.is_angle
        self._has_shifts = any(getattr(model, key).any() for key in SHIFTS)
        self._random = np.random.default_rng([seed, _MODE_AND_NOISE_DRAWS])
        self._arrivals = Arrivals(model, np.random.default_rng([seed, _ARRIVAL_DRAWS]))
        input_random = np.random.default_rng([seed, _SENSED_INPUT_DRAWS])
        self.input_sensors = [
            InputSensor(model, each, input_random, copies) for each in model.input_sensors
        ]
        self._wandering = self.input_sensors if wanders else []
        motion_random = np.random.default_rng([seed, _MOTION_DRAWS])
        self._motion = motion_of(model, self._inputs_that_wander(), motion_random, most_parts)
        self._measurement = model.equations and model.equations.measurement
        self._manoeuvre = None
        self._planned_places = [model.inputs.index(name) for name in model.manoeuvre or ()]
        if model.manoeuvre:
            axes = Axes(model.states, model.outputs, model.inputs)
            self._manoeuvre = manoeuvre_program(model.manoeuvre, axes, model.dt)

        self.k = 0
        spread = self._draw(square_root(model.initial_covariance))
        self.x = model.wrapped(model.initial_state + spread)
        self._begin_step(thresholds(model.initial_mode))

    def _inputs_that_wander(self) -> Bools:
        """Their noise is in their readings, and not in the motion."""
        wanders = np.zeros(len(self.model.inputs), np.bool_)
        for sensor in self._wandering:
            wanders[sensor.places] = True
        return wanders

    @property
    def arrived(self) -> list[bool]:
        """In a model with sensors, the outputs whose sensors report at this step."""
        row: list[bool] = self._arrived[self.k % _AHEAD]
        return row

    @property
    def parts(self) -> int:
        """Those that the motion tried in the latest step, as a measure of its work."""
        return self._motion.parts if self._motion else 1

    def steered(self, u: Floats) -> Floats:
        """With the manoeuvre's inputs for this step in their places."""
        planned = self._planned()
        return u if planned is None else overlaid(u, planned)

    def as_read(self, u: Floats) -> Floats:
        """With the readings of the inputs that wander in their places."""
        u = u.copy()
        for sensor in self._wandering:
            u[..., sensor.places] = sensor.readings
        return u

    def outputs(self, u: Floats) -> Floats:
        """All of them, whether they are measured or not. u is as it was read."""
        model = self.model
        self.largest = max(self.largest, float(abs(self.x).max()))
        if not self.largest < _OVERFLOW:
            raise InputError(
                f"the plant is unstable, and its state overflows at step {self.k}; simulate "
                "fewer --steps, or close the loop with a controller or a [manoeuvre]"
            )

        # y = C x + v + D u + offset
        j = self.mode
        if self._measurement:
            y = self._evaluate(self._measurement[j], model.inputs, u) + self._v
        else:
            y = _times(model.C[j], self.x) + self._v
            if self._has_shifts:
                y += _times(model.D[j], u) + model.output_offset[j]
        return np.where(self._is_angle, wrap(y), y) if model.angles else y

    def advance(self, u: Floats) -> None:
        u = u.copy()
        for sensor in self._wandering:
            u[..., sensor.places] = sensor.values
        self.x = self.model.wrapped(self._next_state(u))
        self.k += 1
        self._begin_step(self._jump_thresholds[self.mode])

    def _next_state(self, u: Floats) -> Floats:
        j = self.mode
        if self._motion:
            try:
                return self._motion(j, self.x, u) + self._w
            except InputError as error:
                raise self._stopped(error) from None

        # x = A x + w + B u + offset
        x = _times(self.model.A[j], self.x) + self._w
        if u.size:
            x += _times(self.model.B[j], u)
        if self._has_shifts:
            x += self.model.state_offset[j]
        return x

    def _evaluate(self, program: Program, names: tuple[str, ...], values: Floats) -> Floats:
        """At the state, and at these values of what else it names."""
        try:
            return values_of(program, self.model.states + names, self.x, values)
        except InputError as error:
            raise self._stopped(error) from None

    def _stopped(self, cause: InputError) -> InputError:
        return InputError(f"the plant stops at step {self.k}: {cause}")

    def _begin_step(self, mode_thresholds: Floats) -> None:
        """Draw the step's mode and noise, and now and then the arrivals of the steps ahead."""
        self.mode = int(mode_thresholds.searchsorted(self._random.random(), side="right"))
        noise = self._draw(self._noise_factors[self.mode])
        self._w = noise[..., : self._n]
        self._v = noise[..., self._n :]
        if self.model.sensors and self.k % _AHEAD == 0:
            self._arrived = self._arrivals.take(_AHEAD).tolist()
        self._plan: Floats | None = None
        planned = self._planned() if self._wandering else None
        for sensor in self.input_sensors:
            sensor.begin_step(self.mode, self.arrived, planned)

    def _planned(self) -> Floats | None:
        """The manoeuvre's inputs for this step, if there is one. Those that it omits are NaN."""
        if self._manoeuvre and self._plan is None:
            time = np.array([self.k * (self.model.dt or 1)], np.float64)
            self._plan = np.full((*self._copies, len(self.model.inputs)), np.nan)
            self._plan[..., self._planned_places] = self._evaluate(self._manoeuvre, (TIME,), time)
        return self._plan

    def _draw(self, factor: Floats) -> Floats:
        return _times(factor, self._random.standard_normal((*self._copies, len(factor))))


def _times(matrix: Floats, vectors: Floats) -> Floats:
    """Of one vector, or of each row."""
    products: Floats = matrix.dot(vectors.T).T
    return products
