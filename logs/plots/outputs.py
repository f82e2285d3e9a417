"""How a model's outputs relate to its states, for drawing the two together."""

import numpy as np

from ...gains_store.model import Model, wrap
from ...gains_store.riccati import Floats, Indices


def state_read(model: Model, output: int) -> int | None:
    """The state that this output equals, but for noise, in every mode that measures it."""
    modes = np.flatnonzero(model.measured[:, output])
    states = {_state_read_in(model, mode, output) for mode in modes.tolist()}
    return states.pop() if len(states) == 1 else None


def _state_read_in(model: Model, mode: int, output: int) -> int | None:
    if model.equations and model.equations.measurement:
        program = model.equations.measurement[mode]
        register = int(program.values[output])
        return register if register < program.n else None  # The states are the first registers.
    row = model.C[mode, output]
    is_direct = np.count_nonzero(row) == 1 and row.sum() == 1
    is_shifted = model.D[mode, output].any() or model.output_offset[mode, output]
    return int(row.argmax()) if is_direct and not is_shifted else None


def expected_outputs(model: Model, modes: Indices, x: Floats, u: Floats) -> Floats:
    """At each row's state and input, and NaN where its mode does not measure an output."""
    y = np.empty((len(x), len(model.outputs)))
    for mode in np.unique(modes).tolist():
        rows = modes == mode
        y[rows] = _expected_in(model, mode, x[rows], u[rows])
    y = np.where(model.measured[modes] & np.isfinite(y), y, np.nan)
    return np.where(model.is_angle, wrap(y), y)


def _expected_in(model: Model, mode: int, x: Floats, u: Floats) -> Floats:
    if model.equations and model.equations.measurement:
        return model.equations.measurement[mode].evaluate(x, u, with_derivatives=False).values
    y: Floats = x @ model.C[mode].T + u @ model.D[mode].T + model.output_offset[mode]
    return y
