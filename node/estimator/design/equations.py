"""What a step needs of equations that are not affine."""

from dataclasses import replace
from typing import Any

import numpy as np

from ....gains_store.equations.program import Program
from ....gains_store.equations.record import Equations
from ....gains_store.model import Model
from ....gains_store.riccati import Floats
from ..factors import as_sum, factorise, padded
from .record import Sizes

# A linear filter that has lost track may as well know nothing. But one that linearises its motion
# about a wild guess does not come back, so the states on which that depends are widened less.
_WIDEST_NONLINEAR = 100  # times a state's usual variance
_WIDEST_ANGLE = np.pi**2 / 3  # the variance of an angle of which nothing is known
_CATCHING_REPORTS = 25  # within which a filter must have come back
_NO_LIMIT = 1e30  # which fits in single precision


def affine_part(model: Model) -> Model:
    """The model whose matrices leave to the equations all that those give."""
    equations = model.equations
    if equations is None:
        return model
    cleared: list[str] = []
    matrices: dict[str, Any] = {}
    if equations.motion:
        cleared += ["B", "Q", "state_offset"]
        matrices["A"] = np.broadcast_to(np.eye(len(model.states)), model.A.shape)
    if equations.measurement:
        cleared += ["C", "D", "output_offset"]
    matrices |= {key: np.zeros_like(getattr(model, key)) for key in cleared}
    return replace(model, equations=None, **matrices)


def extended_sizes(sizes: Sizes, equations: Equations) -> Sizes:
    return replace(
        sizes,
        nonlinear_motion=equations.motion is not None,
        nonlinear_measurement=equations.measurement is not None,
        continuous=equations.continuous,
        iterations=equations.iterations,
    )


def equation_fields(model: Model, equations: Equations, usual: Floats) -> dict[str, Any]:
    """The fields of Design."""
    absent = (None,) * len(model.modes)
    programs: tuple[Program | None, ...] = (
        *(equations.motion or absent),
        *(equations.measurement or absent),
    )
    no_places = np.zeros((0, 2), np.int32)
    places = [program.derivatives[:, :2] if program else no_places for program in programs]
    fields = {
        "programs": programs,
        "derivative_starts": np.cumsum([0, *map(len, places)], dtype=np.int32),
        "derivative_places": np.concatenate(places),
        "widest": _widest(model, usual),
    }
    if equations.motion:
        noises = [as_sum(factor) for factor in factorise(equations.process_noise)]
        variances = np.array([noise.d for noise in noises])
        fields["disturbances"] = padded(np.array([noise.columns for noise in noises]))
        fields["disturbance_variances"] = np.hstack([variances, equations.input_variances])
        fields["dt"] = np.array([model.dt or 1.0])
        swings = model.is_angle_state & model.structure.nonlinear_states
        is_textbook = equations.iterations == 1
        fields["blind_steps"] = np.where(swings & (not is_textbook), _slowest_period(model), 0.0)
    return fields


def _slowest_period(model: Model) -> float:
    """In steps."""
    return max([1.0, *(sensor.period(model.dt) for sensor in model.output_sensors)])


def _widest(model: Model, usual: Floats) -> Floats:
    widest = np.where(model.structure.nonlinear_states, _WIDEST_NONLINEAR * usual, _NO_LIMIT)
    widest = np.minimum(widest, np.where(model.is_angle_state, _WIDEST_ANGLE, _NO_LIMIT))
    return np.minimum(widest, np.maximum(_widest_causes(model, widest), _WIDEST_NONLINEAR * usual))


@np.errstate(all="ignore")
def _widest_causes(model: Model, widest: Floats) -> Floats:
    """The variance of each state at which it would soon take another past its widest.

    A rate of turn that is wide without bound spins the heading, so that no report can catch it.
    """
    steps = round(_CATCHING_REPORTS * _slowest_period(model))
    effects = np.linalg.matrix_power(model.A, steps) ** 2
    effects[:, np.eye(len(widest), dtype=np.bool_)] = 0
    is_limited = model.structure.nonlinear_states[:, None]
    limits = np.where(is_limited & (effects > 0), widest[:, None] / effects, _NO_LIMIT)
    causes: Floats = limits.min(axis=(0, 1))
    return causes
