"""A fitted model in the form in which it was given: its own keys, with other numbers."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ...gains_store.model import Model, Sensor
from ...gains_store.model.keys import build_model, model_keys
from ...gains_store.model.sensors import sensor_keys
from ...gains_store.riccati import Floats, variances
from .free import Constant
from .levels import Factors, scaled, written_noise

Keys = dict[str, Any]


def rewritten(
    model: Model,
    factors: Factors,
    transition: Floats,
    sensors: Sequence[Sensor],
    constants: Mapping[Constant, float],
) -> Model:
    keys = dict(model.written or model_keys(model))
    keys["mode"] = [dict(section) for section in keys.get("mode", [{}] * len(model.modes))]
    if len(model.modes) > 1:
        keys["transition"] = transition
    if sensors:
        keys["sensor"] = [sensor_keys(sensor) for sensor in sensors]
    for constant, value in constants.items():
        level = keys if constant.mode is None else keys["mode"][constant.mode]
        level["constants"] = level["constants"] | {constant.key: value}

    n = len(model.states)
    sds = np.sqrt(variances(written_noise(model)))
    _scale_process_noise(keys, model, factors.states, sds[:, :n])
    _write_input_noise(keys, model, sds[:, n:] * factors.inputs)
    _write_measurement_noise(keys, scaled(model, factors))
    if not any(keys["mode"]):
        del keys["mode"]
    return build_model(keys)


def _levels(keys: Keys) -> list[Keys]:
    """The top of the file, and each mode's section."""
    return [keys, *keys["mode"]]


def _scale_process_noise(keys: Keys, model: Model, factors: Floats, sds: Floats) -> None:
    """The top gets the factors of a mode that takes all from it. `sds` are as written, by mode."""
    sections = keys["mode"]
    has_own = [bool(section.keys() & {"Q", "G", "process_sd"}) for section in sections]
    is_stack = any(np.ndim(keys[letter]) == 3 for letter in "QG" if letter in keys)
    inherited = factors if is_stack else factors[[int(np.argmin(has_own))] * len(sections)]
    _scale_level(keys, model, factors if is_stack else inherited[0])
    for j, section in enumerate(sections):
        _scale_level(section, model, factors[j])
        differing = np.flatnonzero((factors[j] != inherited[j]) & (sds[j] > 0))
        if len(differing) and not section.keys() & {"Q", "G"}:
            entries = {model.states[i]: float(sds[j, i] * factors[j, i]) for i in differing}
            section["process_sd"] = section.get("process_sd", {}) | entries


def _scale_level(level: Keys, model: Model, factors: Floats) -> None:
    """There is a factor for each state, and for a stack of matrices a row of them for each mode."""
    column = factors[..., None]
    if "Q" in level:
        level["Q"] = np.multiply(level["Q"], column * column.mT)
    if "G" in level:
        level["G"] = np.multiply(level["G"], column)
    if "process_sd" in level:
        by_name = dict(zip(model.states, factors.tolist(), strict=True))
        level["process_sd"] = {name: sd * by_name[name] for name, sd in level["process_sd"].items()}


def _write_input_noise(keys: Keys, model: Model, sds: Floats) -> None:
    noisy = np.flatnonzero(sds.any(axis=0))
    if len(noisy):
        _remove(keys, "input_sd")
        tables = [{model.inputs[i]: sd[i] for i in noisy} for sd in sds.tolist()]
        _write_tables(keys, "input_sd", tables)


def _write_measurement_noise(keys: Keys, fitted: Model) -> None:
    """Each mode has its own levels, so a noise that the modes shared may have to go into each."""
    is_by_name = any("measurement_sd" in level for level in _levels(keys))
    is_correlated = fitted.R[:, ~np.eye(len(fitted.outputs), dtype=np.bool_)].any()
    _remove(keys, "measurement_sd", "R", "H", "S")
    if is_by_name and not is_correlated:
        sds = np.sqrt(variances(fitted.R)).tolist()
        tables = [
            {fitted.outputs[i]: sd[i] for i in np.flatnonzero(measured)}
            for sd, measured in zip(sds, fitted.measured, strict=True)
        ]
        _write_tables(keys, "measurement_sd", tables)
    else:
        _write_matrices(keys, "R", fitted.R, fitted)
    if fitted.S.any():
        _write_matrices(keys, "S", fitted.S, fitted)


def _remove(keys: Keys, *names: str) -> None:
    for level in _levels(keys):
        for name in names:
            level.pop(name, None)


def _write_tables(keys: Keys, key: str, tables: list[Keys]) -> None:
    """The first mode's entries stand at the top, and the others have only those that differ."""
    top = keys[key] = tables[0]
    for section, table in zip(keys["mode"], tables, strict=True):
        own = {name: value for name, value in table.items() if value != top.get(name)}
        if own:
            section[key] = own


def _write_matrices(keys: Keys, letter: str, stack: Floats, model: Model) -> None:
    """At the top if all the modes that measure anything agree, and else in each of those."""
    needing = np.flatnonzero(model.measured.any(axis=1))
    if (stack[needing] == stack[needing[0]]).all():
        keys[letter] = stack[needing[0]]
    else:
        for mode in needing:
            keys["mode"][mode][letter] = stack[mode]
