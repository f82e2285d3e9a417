"""From the keys of a model file to a checked Model, and back. docs/model.md lists the keys."""

from collections.abc import Mapping
from copy import deepcopy
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError, located, shown, unknown
from ..riccati import Floats
from . import checks
from .record import MAX_MODES, SHIFTS, Model
from .sensors import read_sensors, sensor_keys
from .state_space import expand_system

MAX_DIMENSION = 100  # states, outputs and inputs, each

_PAPER_LETTERS = {"L": "C", "G": "Q", "H": "R"}
OFFSETS = ("output_offset", "state_offset")  # vectors, which are handled as matrices of one column
LETTERS = ("A", "B", "C", "D", "Q", "R", "S", *OFFSETS, *_PAPER_LETTERS)
_NAME_LISTS = ("states", "outputs", "inputs", "angles")
_CHAIN_AND_PRIOR = ("transition", "initial_mode", "initial_state", "initial_covariance")
_MODE_KEYS = ("name", "outputs", *LETTERS)
_RECORDED = ("name", "dt", "missing", *_NAME_LISTS, *_CHAIN_AND_PRIOR)
TOP_KEYS = (*_RECORDED, "continuous", "mode", "sensor", *LETTERS)


class _Mode(NamedTuple):
    """One mode as the user wrote it, with the matrices that it inherits."""

    name: str
    outputs: tuple[str, ...] | None
    matrices: dict[str, Floats]
    own: frozenset[str]  # the letters written inside the mode


def make_model(**keys: Any) -> Model:
    """Build a model from the keys of a model file, given as arrays, lists and text.

    A matrix serves every mode. A stack of matrices, of shape (modes, rows, columns), has one for
    each. `mode` is a list of dictionaries, one for each `[[mode]]`, and so is `sensor`.
    `system` takes a python-control or scipy state-space object, or a list of them, in place of A,
    B, C and D. Raises InputError.
    """
    keys = {key: value for key, value in keys.items() if value is not None}
    if "system" in keys:
        keys = expand_system(keys)
    checks.known_keys(keys, TOP_KEYS)
    dt = _dt(keys)
    modes = _modes(keys)
    states = _axis(keys, "states", "x", [len(mode.matrices["A"]) for mode in modes])
    outputs = _axis(keys, "outputs", "y", _output_counts(modes))
    widths = [mode.matrices[key].shape[1] for key in "BD" for mode in modes if key in mode.matrices]
    inputs = _axis(keys, "inputs", "u", widths)
    _check_axes(states, outputs, inputs, has_B=bool(widths))
    if not inputs or not any(
        "B" in mode.matrices for mode in modes
    ):  # any inputs act through D alone
        for mode in modes:
            mode.matrices.setdefault("B", np.zeros((len(states), len(inputs))))

    complete = []
    for mode in modes:
        with located(f"mode {mode.name!r}"):
            complete.append(_full_matrices(mode, len(states), outputs, len(inputs)))
            if dt and keys.get("continuous"):
                complete[-1] |= _discretised(complete[-1], dt)
    names = checks.names("mode", [mode.name for mode in modes])
    missing = checks.name("missing", keys["missing"]) if "missing" in keys else None
    if missing is not None and missing not in names:
        raise unknown("`missing` mode", missing, names)
    angles = checks.names("angles", keys.get("angles", ()))
    _positions(angles, outputs, "output in angles")
    stacks = {key: np.stack([matrices[key] for matrices in complete]) for key in complete[0]}
    model = Model(
        name=checks.name("name", keys.get("name", "model")),
        modes=names,
        states=states,
        outputs=outputs,
        inputs=inputs,
        angles=angles,
        missing=missing,
        dt=dt,
        sensors=read_sensors(keys.get("sensor", ()), outputs, stacks["R"], dt),
        **stacks,
        **_chain(keys, len(modes)),
        **_prior(keys, len(states)),
    )
    if keys.get("continuous"):
        object.__setattr__(model, "continuous_keys", deepcopy(keys))
    return model


def with_dt(model: Model, dt: float) -> Model:
    """The same model, for steps of another length."""
    if dt == model.dt:
        return model
    if model.continuous_keys is None:
        raise InputError("--dt needs a continuous model; this one's A and Q are for its own dt")
    return make_model(**{**model.continuous_keys, "dt": dt})


def model_keys(model: Model) -> dict[str, Any]:
    """The keys from which `make_model` builds exactly this model."""
    keys = {key: getattr(model, key) for key in (*_RECORDED, *"ABCQRS")}
    # Left out where they are 0, so that tables without them keep their bytes and their checksum.
    keys |= {key: getattr(model, key) for key in SHIFTS if getattr(model, key).any()}
    keys["mode"] = [
        {"name": name, "outputs": [model.outputs[i] for i in np.flatnonzero(measured)]}
        for name, measured in zip(model.modes, model.measured, strict=True)
    ]
    if model.sensors:
        keys["sensor"] = list(map(sensor_keys, model.sensors))
    return keys


def _modes(keys: Mapping[str, Any]) -> list[_Mode]:
    shared = {letter: checks.numbers(letter, keys[letter]) for letter in LETTERS if letter in keys}
    if "mode" in keys:
        sections = keys["mode"]
        if not (isinstance(sections, list | tuple) and all(isinstance(s, dict) for s in sections)):
            raise InputError("mode must be a list of tables: write [[mode]], with two brackets")
    else:
        sections = [{}] * len(checks.matrix("transition", keys.get("transition", 1)))
    if not 1 <= len(sections) <= MAX_MODES:
        raise InputError(f"a model has 1 to {MAX_MODES} modes, found {len(sections)}")
    shared |= {key: _column(key, shared[key], len(sections)) for key in OFFSETS if key in shared}
    for letter, array in shared.items():
        if array.ndim == 3 and len(array) != len(sections):
            raise InputError(
                f"{letter} stacks {len(array)} matrices, but the model has {len(sections)} "
                "modes; the first axis must count the modes"
            )
    modes = []
    for j, section in enumerate(sections):
        name = checks.name(f"the name of mode {j + 1}", section.get("name", j + 1))
        inherited = {key: array[j] if array.ndim == 3 else array for key, array in shared.items()}
        with located(f"mode {name!r}"):
            modes.append(_mode(name, section, inherited))
    return modes


def _mode(name: str, section: Mapping[str, Any], inherited: Mapping[str, Floats]) -> _Mode:
    for key in section:
        if key in TOP_KEYS and key not in _MODE_KEYS:
            raise InputError(f"{key} belongs to the whole model: put it above the first [[mode]]")
    checks.known_keys(section, _MODE_KEYS)
    own = {letter: section[letter] for letter in LETTERS if letter in section}
    own |= {key: _column(key, checks.numbers(key, own[key])) for key in OFFSETS if key in own}
    given = {**inherited, **own}
    if "H" in given and "L" not in given:
        raise InputError(
            "H without L: here H is the paper's noise factor, R = H H'. If you mean the "
            "measurement matrix, call it C"
        )
    for paper, usual in _PAPER_LETTERS.items():
        if any(paper in level and usual in level for level in (inherited, own)):
            raise InputError(f"give {usual} or the paper's {paper}, not both")
        if paper in given and usual in given:
            del given[usual if paper in own else paper]
    if "A" not in given:
        raise InputError("A is missing")
    outputs = checks.names("outputs", section["outputs"]) if "outputs" in section else None
    matrices = {letter: checks.matrix(letter, value) for letter, value in given.items()}
    if "D" in matrices and not matrices["D"].any():  # as in MATLAB, 0 fits any shape
        del matrices["D"]
    return _Mode(name, outputs, matrices, frozenset(own))


def _column(key: str, array: Floats, modes: int = 1) -> Floats:
    """A vector as one column, and a vector for each of several modes as a stack of columns."""
    if array.ndim == 2 and len(array) == modes > 1:
        return array[..., None]
    if array.squeeze().ndim > 1:
        each = ", or one such list for each mode" if modes > 1 else ""
        raise InputError(f"{key} must be a list of numbers{each}, found shape {array.shape}")
    return array.reshape(-1, 1)


def _output_counts(modes: list[_Mode]) -> list[int]:
    return [
        len(mode.matrices[letter])
        for mode in modes
        for letter in ("C", "L")
        if letter in mode.matrices and (mode.outputs is None or letter not in mode.own)
    ]


def _axis(keys: Mapping[str, Any], key: str, prefix: str, sizes: list[int]) -> tuple[str, ...]:
    """The names along one dimension: as given, or numbered to fit the matrices."""
    if key in keys:
        names = checks.names(key, keys[key])
    else:
        names = tuple(f"{prefix}{i + 1}" for i in range(sizes[0] if sizes else 0))
    if len(names) > MAX_DIMENSION:
        raise InputError(f"a model has at most {MAX_DIMENSION} {key}, found {len(names)}")
    return names


def _check_axes(
    states: tuple[str, ...], outputs: tuple[str, ...], inputs: tuple[str, ...], has_B: bool
) -> None:
    if not states:
        raise InputError("a model needs at least one state")
    if not outputs:
        raise InputError("a model needs at least one output: give C, or list the outputs")
    if inputs and not has_B:
        raise InputError("the model names inputs, but B is missing")
    log = ["k", "t", "mode", *outputs, *inputs, *(f"true_{state}" for state in states)]
    result = ["k", "t", "mode", "nis", "source", "flags"]
    result += [prefix + state for prefix in ("", "next_", "sd_") for state in states]
    for columns in (log, result):
        for column in columns:
            if columns.count(column) > 1:
                raise InputError(f"the name {column!r} would head two columns of a log; rename it")


def _positions(chosen: tuple[str, ...], outputs: tuple[str, ...], kind: str) -> list[int]:
    for output in chosen:
        if output not in outputs:
            raise unknown(kind, output, outputs)
    return [outputs.index(output) for output in chosen]


def _full_matrices(mode: _Mode, n: int, outputs: tuple[str, ...], q: int) -> dict[str, Any]:
    """The mode's checked matrices over all outputs, with 0 for those that it does not measure."""
    given, m = mode.matrices, len(outputs)
    rows = _positions(outputs if mode.outputs is None else mode.outputs, outputs, "output")

    def covered(letter: str, axis: int) -> tuple[int, list[int]]:
        """How many outputs a matrix covers, and where the measured ones stand in it."""
        if letter in mode.own and given[letter].shape[axis] == len(rows):
            return len(rows), list(range(len(rows)))
        return m, rows

    def one_of(usual: str, paper: str) -> str:
        if usual not in given and paper not in given:
            raise InputError(f"{usual} is missing")
        return usual if usual in given else paper

    def noise(letter: str, size: int, meaning: str) -> Floats:
        X = given[letter]
        if letter in _PAPER_LETTERS:
            checks.shaped(letter, X, (size, X.shape[1]), f"{meaning} x noises")
            return checks.numbers(f"{letter} {letter}'", X @ X.T)
        checks.shaped(letter, X, (size, size), f"{meaning} x {meaning}")
        return checks.covariance(letter, X)

    A = checks.shaped("A", given["A"], (n, n), "states x states")
    if "B" not in given:
        raise InputError("B is missing; write zeros if the inputs do not act in this mode")
    B = checks.shaped("B", given["B"], (n, q), "states x inputs")
    drift = given.get("state_offset", np.zeros((n, 1)))[:, 0]
    state_offset = checks.shaped("state_offset", drift, (n,), "states")
    Q = noise(one_of("Q", "G"), n, "states")
    C, R, S = np.zeros((m, n)), np.zeros((m, m)), np.zeros((n, m))
    if rows:
        letter = one_of("C", "L")
        size, at = covered(letter, 0)
        C[rows] = checks.shaped(letter, given[letter], (size, n), "outputs x states")[at]
        letter = one_of("R", "H")
        size, at = covered(letter, 0)
        R[np.ix_(rows, rows)] = noise(letter, size, "outputs")[np.ix_(at, at)]
        _check_independent(given)
    if rows and "S" in given:
        size, at = covered("S", 1)
        S[:, rows] = checks.shaped("S", given["S"], (n, size), "states x outputs")[:, at]
        checks.covariance("S is too large: [[Q, S], [S', R]]", np.block([[Q, S], [S.T, R]]))
    D, output_offset = np.zeros((m, q)), np.zeros(m)
    if rows and "D" in given:
        size, at = covered("D", 0)
        D[rows] = checks.shaped("D", given["D"], (size, q), "outputs x inputs")[at]
    if rows and (key := "output_offset") in given:
        size, at = covered(key, 0)
        output_offset[rows] = checks.shaped(key, given[key][:, 0], (size,), "outputs")[at]
    matrices = {"A": A, "B": B, "C": C, "D": D, "Q": Q, "R": R, "S": S}
    offsets = {"output_offset": output_offset, "state_offset": state_offset}
    return matrices | offsets | {"measured": np.isin(range(m), rows)}


def _check_independent(given: Mapping[str, Floats]) -> None:
    G, H = given.get("G"), given.get("H")
    if G is None or H is None or G.shape[1] != H.shape[1]:
        return
    if np.any(np.abs(G @ H.T) > 1e-12 * (np.abs(G) @ np.abs(H).T)):
        raise InputError(
            "G and H have one width and G H' is not 0, so the noises may be meant as correlated. "
            "Write Q = G G' and R = H H', and S = G H' if they are"
        )


def _chain(keys: Mapping[str, Any], N: int) -> dict[str, Any]:
    if N > 1 and "transition" not in keys:
        raise InputError(f"transition is missing; {N} modes need a {N}x{N} matrix")
    transition = checks.matrix("transition", keys.get("transition", 1))
    checks.shaped("transition", transition, (N, N), "modes x modes")
    initial = checks.vector("initial_mode", keys.get("initial_mode", [1 / N] * N), N, "modes")
    return {
        "transition": checks.probabilities("transition", transition),
        "initial_mode": checks.probabilities("initial_mode", initial),
    }


def _prior(keys: Mapping[str, Any], n: int) -> dict[str, Any]:
    key = "initial_covariance"
    if key not in keys:
        raise InputError(f"{key} is missing; give a large one if the first state is unknown")
    x = checks.vector("initial_state", keys.get("initial_state", [0] * n), n, "states")
    return {"initial_state": x, key: checks.state_covariance(key, keys[key], n)}


def _dt(keys: Mapping[str, Any]) -> float | None:
    if not isinstance(continuous := keys.get("continuous", False), bool):
        raise InputError(f"continuous must be true or false, found {shown(continuous)}")
    if "dt" not in keys:
        if continuous:
            raise InputError("a continuous-time model needs dt, the seconds from step to step")
        return None
    dt = checks.numbers("dt", keys["dt"])
    if dt.ndim or dt < 1e-12:
        raise InputError(f"dt must be a positive number of seconds, found {shown(keys['dt'])}")
    return float(dt)


def _discretised(matrices: Mapping[str, Floats], dt: float) -> dict[str, Floats]:
    from .continuous import discretise  # it needs scipy, which a node never loads

    if matrices["S"].any():
        raise InputError("S has no meaning in a continuous-time model with sampled outputs")
    # The offset is a rate, so it acts like one more input that is always 1.
    pushes = np.column_stack([matrices["B"], matrices["state_offset"]])
    A, B, Q = discretise(matrices["A"], pushes, matrices["Q"], dt)
    found = {"A": A, "B": B[:, :-1], "Q": Q, "state_offset": B[:, -1]}
    return {key: checks.numbers(f"{key}, discretised,", X) for key, X in found.items()}
