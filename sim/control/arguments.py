"""What a user gives `loop`, checked."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from ...gains_store.errors import InputError, shown, unknown
from ...gains_store.model import Model, checks
from ...gains_store.riccati import Floats
from .gains import Weights

_MOST_WEIGHT = 1e100  # so that no product overflows


def check_model(model: Model) -> None:
    model.require_linear("the closed loop")
    if not model.inputs:
        raise InputError(f"the model {model.name!r} has no inputs, so it has no loop to close")
    if model.input_sensors:
        raise InputError(
            f"the sensor {model.input_sensors[0].name!r} gives inputs, which no controller sets; "
            "for the loop, write what moves them as states"
        )


def read_weights(model: Model, cost: Any) -> Weights:
    """What is left out weighs 0."""
    if not isinstance(cost, Mapping):
        raise InputError(f"cost must map states and inputs to weights, found {shown(cost)}")
    for name, weight in cost.items():
        if name not in (*model.states, *model.inputs):
            raise unknown("state or input in the cost", name, (*model.states, *model.inputs))
        if not (isinstance(weight, Real) and 0 <= float(weight) <= _MOST_WEIGHT):
            raise InputError(f"the weight of {name!r} must be at least 0, found {shown(weight)}")
    if not any(cost.values()):
        raise InputError("the cost must weigh some state or input above 0")
    by_axis = ([cost.get(name, 0) for name in axis] for axis in (model.states, model.inputs))
    return Weights(*(np.array(weights, np.float64) for weights in by_axis))


def read_feedback(model: Model, feedback: Any) -> Floats:
    """(modes, inputs, states). One gain serves all modes, and its rows may be run together."""
    F = checks.numbers("feedback", feedback)
    shape = (len(model.inputs), len(model.states))
    whole = (len(model.modes), *shape)
    if F.ndim <= 1 and F.size == shape[0] * shape[1]:
        F = F.reshape(shape)
    if F.shape not in (shape, whole):
        raise InputError(
            f"feedback must be inputs x states, {shape}, or one such for each mode, {whole}; "
            f"found {F.shape}"
        )
    return np.broadcast_to(F, whole).copy()
