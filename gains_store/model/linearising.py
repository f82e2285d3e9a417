"""The linear model that agrees with an extended one at a point."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..riccati import Floats
from . import checks, named
from .dynamics import Timing, programs_of
from .keys import TOP_KEYS, build_model, model_keys
from .matrices import Axes
from .modes import read_modes
from .record import Model
from .tangents import exact_tangent


def linearised(model: Model, x: object, u: object) -> Model:
    """It is made from the keys as they were written, so a continuous model stays continuous."""
    state = _point("x", x, model.states, model.initial_state, "state")
    inputs = _point("u", u, model.inputs, np.zeros(len(model.inputs)), "input")
    if model.equations is None:
        return model

    written = model.written or model_keys(model)
    axes = Axes(model.states, model.outputs, model.inputs)
    timing = Timing(model.dt, written.get("continuous", False), model.equations.iterations)
    halves = programs_of(read_modes(written, TOP_KEYS), axes, timing)

    keys = _without_equations(written)
    if "mode" in keys:
        keys["mode"] = [_without_equations(section) for section in keys["mode"]]
    keys |= {"outputs": model.outputs, "angles": model.angles}
    for half, programs in halves.by_name().items():
        by_mode = [exact_tangent(program, state, inputs).by_letter(half) for program in programs]
        for letter in by_mode[0]:
            stack = np.array([matrices[letter] for matrices in by_mode])
            keys[letter] = stack if len(stack) > 1 else stack[0]
    if not model.inputs:
        keys.pop("B", None)
        keys.pop("D", None)
    if not keys.keys() & {"Q", "G", "process_sd"}:
        keys["process_sd"] = {}  # Equations may leave the noise out, and matrices may not.
    return build_model(keys)


def _without_equations(keys: Mapping[str, Any]) -> dict[str, Any]:
    dropped = (*named.EQUATION_TABLES, "iterations")
    return {key: value for key, value in keys.items() if key not in dropped}


def _point(key: str, given: object, names: tuple[str, ...], default: Floats, kind: str) -> Floats:
    if given is None:
        return default
    if isinstance(given, Mapping):
        by_name = dict(zip(checks.names(key, list(given)), given.values(), strict=True))
        checks.among(kind, by_name, names)
        given = [by_name.get(name, value) for name, value in zip(names, default, strict=True)]
    return checks.vector(key, given, len(names), f"{kind}s")
