"""From the keys of a model file to a checked Model, and back. docs/model.md lists the keys.

A key of the whole model passes through three places in this file:

1. The lists below allow it, and say what kind of value it has. array_files.py goes by the kind.
2. `make_model` calls a small function that reads and checks it, and fills a field of Model.
3. `model_keys` writes it back. Model files, table files and checksums all go by that.

modes.py reads the keys of a `[[mode]]`, and matrices.py checks their matrices. sensors.py reads,
checks and writes those of a `[[sensor]]`. named.py checks the tables by name, halves.py makes
programs of the equations, and tangents.py makes matrices of those.
"""

import warnings
from collections.abc import Mapping
from copy import deepcopy
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError, shown, unknown
from ..riccati import Floats, variances
from . import checks, named
from .angles import angle_notes, implied_angles
from .dynamics import Timing, equation_keys, read_dynamics
from .manoeuvre import manoeuvre_program
from .matrices import Axes
from .modes import LETTERS, WrittenMode, read_modes
from .rates import retimed
from .record import MATRICES, SHIFTS, Model
from .sensors import read_sensors, sensor_keys
from .state_space import expand_system

MAX_DIMENSION = 100  # states, outputs and inputs, each
_MIN_DT = 1e-12  # seconds
_ITERATIONS = 20
_MAX_ITERATIONS = 1000

# The keys by the kind of their value, apart from matrices and sections.
SINGLE_VALUES = ("name", "dt", "missing", "continuous")
NAME_LISTS = ("states", "outputs", "inputs", "angles", "angle_states")
VECTORS = ("initial_mode", "initial_state")

# Model has a field for each of these. They are always written back, and in this order, so a change
# here changes the bytes and the checksum of every table.
_ALWAYS_WRITTEN = (
    *("name", "dt", "missing"),
    *("states", "outputs", "inputs", "angles"),
    *("transition", "initial_mode", "initial_state", "initial_covariance"),
)
# Every key that may stand at the top of a file: of any kind, and of one that can hold text.
ARRAY_KEYS = (*_ALWAYS_WRITTEN, "continuous", "angle_states", "mode", "sensor", *LETTERS)
TOP_KEYS = (*ARRAY_KEYS, "iterations", "initial_sd", "manoeuvre", *named.MODE_TABLES)

Keys = Mapping[str, Any]


class _Chain(NamedTuple):
    """The Markov chain of the modes."""

    transition: Floats
    initial_mode: Floats


class _Prior(NamedTuple):
    """What is known of the state at step 0."""

    state: Floats
    covariance: Floats


def make_model(**keys: Any) -> Model:
    """Build a model from the keys of a model file, given as arrays, lists and text.

    A matrix serves every mode. A stack of matrices, of shape (modes, rows, columns), has one for
    each. `mode` is a list of dictionaries, one for each `[[mode]]`, and so is `sensor`.
    `system` takes a python-control or scipy state-space object, or a list of them, in place of A,
    B, C and D. An expression is text, or anything whose text is one, such as SymPy's.

    Raises InputError, and warns of what may be a slip, such as a constant that is never used.
    """
    model = build_model(keys)
    for note in model.notes:
        warnings.warn(note, stacklevel=2)
    return model


def build_model(keys: Keys) -> Model:
    """As `make_model`, but it does not warn: for keys that their writer has had the notes on."""
    keys = {key: value for key, value in keys.items() if value is not None}
    if "system" in keys:
        keys = expand_system(keys)
    checks.known_keys(keys, TOP_KEYS)
    keys = named.with_plain_tables(keys)

    continuous = _read_continuous(keys)
    dt = _read_dt(keys, continuous)
    modes = read_modes(keys, TOP_KEYS)
    axes = _read_axes(keys, modes)
    prior = _read_prior(keys, axes.states)
    timing = Timing(dt, continuous, _read_iterations(keys))
    prior_sd = np.sqrt(variances(prior.covariance))
    dynamics = read_dynamics(keys, modes, axes, timing, prior.state, prior_sd)
    mode_names = checks.names("mode", [mode.name for mode in modes])
    missing = _read_missing(keys, mode_names)
    angle_states = _read_angles(keys, "angle_states", "state", axes.states)
    angles = _read_angles(keys, "angles", "output", axes.outputs)
    angles += implied_angles(dynamics, axes, angle_states, angles)
    name = checks.name("name", keys.get("name", "model"))
    sensors = read_sensors(keys.get("sensor", ()), axes, dynamics.stacks["R"], dt)
    chain = _read_chain(keys, len(modes))

    model = Model(
        name=name,
        modes=mode_names,
        states=axes.states,
        outputs=axes.outputs,
        inputs=axes.inputs,
        angles=angles,
        transition=chain.transition,
        initial_mode=chain.initial_mode,
        initial_state=prior.state,
        initial_covariance=prior.covariance,
        missing=missing,
        dt=dt,
        sensors=sensors,
        angle_states=angle_states,
        equations=dynamics.equations,
        manoeuvre=_read_manoeuvre(keys, axes, dt),
        notes=(*dynamics.notes, *angle_notes(dynamics, axes, angle_states, angles)),
        **dynamics.stacks,
    )
    object.__setattr__(model, "written", deepcopy(keys))
    return model


def model_keys(model: Model) -> dict[str, Any]:
    """The keys from which `make_model` builds exactly this model.

    An optional key is written only where the model uses it, so that the tables of other models
    keep their bytes and their checksum.
    """
    keys = {key: getattr(model, key) for key in (*_ALWAYS_WRITTEN, *MATRICES)}
    for key in SHIFTS:
        if getattr(model, key).any():
            keys[key] = getattr(model, key)
    keys["mode"] = [
        {"name": name, "outputs": [model.outputs[i] for i in np.flatnonzero(measured)]}
        for name, measured in zip(model.modes, model.measured, strict=True)
    ]
    if model.sensors:
        keys["sensor"] = [sensor_keys(sensor) for sensor in model.sensors]
    if model.angle_states:
        keys["angle_states"] = model.angle_states
    if model.manoeuvre:
        keys["manoeuvre"] = model.manoeuvre
    return equation_keys(keys, model.equations) if model.equations else keys


def with_dt(model: Model, dt: float) -> Model:
    """The same model, for steps of another length."""
    if dt == model.dt:
        return model
    if model.continuous_keys is None:
        raise InputError("--dt needs a continuous model; this one's A and Q are for its own dt")
    return with_rates_of(build_model({**model.continuous_keys, "dt": dt}), model.dt)


def with_rates_of(model: Model, own_dt: float | None) -> Model:
    """For a model whose `transition` was written for steps of `own_dt`."""
    if not (own_dt and model.dt and model.written) or own_dt == model.dt:
        return model
    transition = retimed(model.transition, model.dt / own_dt)
    if transition is None:
        warnings.warn(
            f"no chain with steps of {model.dt:g} s jumps at the rates that transition has for "
            f"{own_dt:g} s, so it is kept, and each mode lasts {model.dt / own_dt:.3g} times as "
            "long; write it for the new dt",
            stacklevel=2,
        )
    if transition is None or transition is model.transition:
        return model
    return build_model({**model.written, "transition": transition})


def _read_continuous(keys: Keys) -> bool:
    continuous = keys.get("continuous", False)
    if not isinstance(continuous, bool):
        raise InputError(f"continuous must be true or false, found {shown(continuous)}")
    return continuous


def _read_dt(keys: Keys, continuous: bool) -> float | None:
    if "dt" not in keys:
        if continuous:
            raise InputError("a continuous-time model needs dt, the seconds from step to step")
        return None
    dt = checks.numbers("dt", keys["dt"])
    if dt.ndim != 0 or dt < _MIN_DT:
        raise InputError(f"dt must be a positive number of seconds, found {shown(keys['dt'])}")
    return float(dt)


def _read_iterations(keys: Keys) -> int:
    return checks.count("iterations", keys.get("iterations", _ITERATIONS), _MAX_ITERATIONS, least=1)


def _read_axes(keys: Keys, modes: list[WrittenMode]) -> Axes:
    input_count = _input_count(modes)
    keys = _with_names_for_equations(keys, modes)
    axes = Axes(
        states=_read_axis(keys, "states", "x", len(modes[0].matrices.get("A", ()))),
        outputs=_read_axis(keys, "outputs", "y", _output_count(modes)),
        inputs=_read_axis(keys, "inputs", "u", input_count or 0),
    )
    if not axes.states:
        raise InputError("a model needs at least one state")
    if not axes.outputs:
        raise InputError("a model needs at least one output: give C or [measurement], or list them")
    has_equations = any(half in mode.tables for mode in modes for half in named.HALVES)
    if axes.inputs and input_count is None and not has_equations:
        raise InputError("the model names inputs, but B is missing")
    _check_log_columns(axes)
    return axes


def _with_names_for_equations(keys: Keys, modes: list[WrittenMode]) -> Keys:
    """Equations have no shape to count from. [motion] need not name every state."""
    if "A" not in modes[0].matrices and "states" not in keys:
        raise InputError('states is missing; list them, as in states = ["x", "v"]')
    outputs = [name for mode in modes for name in mode.tables.get("measurement", ())]
    return {"outputs": list(dict.fromkeys(outputs)), **keys} if outputs else keys


def _read_axis(keys: Keys, key: str, prefix: str, count: int) -> tuple[str, ...]:
    """The names along one dimension: as given, or else `count` numbered ones."""
    if key in keys:
        names = checks.names(key, keys[key])
    else:
        names = tuple(f"{prefix}{i + 1}" for i in range(count))
    if len(names) > MAX_DIMENSION:
        raise InputError(f"a model has at most {MAX_DIMENSION} {key}, found {len(names)}")
    return names


def _output_count(modes: list[WrittenMode]) -> int:
    """The rows of the first C or L that must cover all the outputs, or 0 if there is none."""
    for mode in modes:
        for letter in ("C", "L"):
            may_cover_some = mode.outputs is not None and letter in mode.written_inside
            if letter in mode.matrices and not may_cover_some:
                return len(mode.matrices[letter])
    return 0


def _input_count(modes: list[WrittenMode]) -> int | None:
    """The columns of the first B, or else of the first D. None if no mode has either."""
    for letter in ("B", "D"):
        for mode in modes:
            if letter in mode.matrices:
                return int(mode.matrices[letter].shape[1])
    return None


def _check_log_columns(axes: Axes) -> None:
    """The names head the columns of logs and of results, beside some fixed ones."""
    log = ["k", "t", "mode", *axes.outputs, *axes.inputs]
    log += [f"true_{state}" for state in axes.states]
    result = ["k", "t", "mode", "nis", "source", "flags"]
    result += [prefix + state for prefix in ("", "next_", "sd_") for state in axes.states]
    for columns in (log, result):
        for column in columns:
            if columns.count(column) > 1:
                raise InputError(f"the name {column!r} would head two columns of a log; rename it")


def _read_missing(keys: Keys, mode_names: tuple[str, ...]) -> str | None:
    if "missing" not in keys:
        return None
    missing = checks.name("missing", keys["missing"])
    if missing not in mode_names:
        raise unknown("`missing` mode", missing, mode_names)
    return missing


def _read_angles(keys: Keys, key: str, kind: str, known: tuple[str, ...]) -> tuple[str, ...]:
    angles = checks.names(key, keys.get(key, ()))
    checks.among(f"{kind} in {key}", angles, known)
    return angles


def _read_manoeuvre(keys: Keys, axes: Axes, dt: float | None) -> dict[str, str] | None:
    if not keys.get("manoeuvre"):
        return None
    texts = dict(keys["manoeuvre"])
    manoeuvre_program(texts, axes, dt)  # which checks them
    return texts


def _read_chain(keys: Keys, N: int) -> _Chain:
    if N > 1 and "transition" not in keys:
        raise InputError(f"transition is missing; {N} modes need a {N}x{N} matrix")
    transition = checks.matrix("transition", keys.get("transition", 1))
    checks.shaped("transition", transition, (N, N), "modes x modes")
    uniform = [1 / N] * N
    initial_mode = checks.vector("initial_mode", keys.get("initial_mode", uniform), N, "modes")
    return _Chain(
        transition=checks.probabilities("transition", transition),
        initial_mode=checks.probabilities("initial_mode", initial_mode),
    )


def _read_prior(keys: Keys, states: tuple[str, ...]) -> _Prior:
    state = keys.get("initial_state", {})
    if isinstance(state, Mapping):
        state = named.by_name("initial_state", state, states, "state")
    return _Prior(
        state=checks.vector("initial_state", state, len(states), "states"),
        covariance=_read_initial_covariance(keys, states),
    )


def _read_initial_covariance(keys: Keys, states: tuple[str, ...]) -> Floats:
    if "initial_sd" in keys:
        if "initial_covariance" in keys:
            raise InputError("give initial_sd or initial_covariance, not both")
        sd = named.by_name("initial_sd", keys["initial_sd"], states, "state")
        named.require_all("initial_sd", keys["initial_sd"], states, "state")
        return np.diag(named.squared(sd))
    if "initial_covariance" not in keys:
        raise InputError(
            "initial_covariance is missing; give it or initial_sd, and a large one if the first "
            "state is unknown"
        )
    return checks.state_covariance("initial_covariance", keys["initial_covariance"], len(states))
