"""Model keys from python-control's and scipy's state-space objects. Neither is imported."""

from typing import Any

import numpy as np

from ..errors import InputError, shown

_ATTRIBUTES = ("A", "B", "C", "D", "dt")  # by which such an object is known
_REPLACED_KEYS = ("A", "B", "C", "D", "L", "continuous")
_LABELS = {"states": "state_labels", "outputs": "output_labels", "inputs": "input_labels"}


def expand_system(keys: dict[str, Any]) -> dict[str, Any]:
    """Replace `system`, one object or one for each mode, with the keys that it stands for."""
    keys = dict(keys)
    systems = _systems(keys.pop("system"))
    for key in _REPLACED_KEYS:
        if key in keys:
            raise InputError(f"give system or {key}, not both")
    _check_sampling_times(systems)

    for letter in "ABCD":
        keys[letter] = _matrix_or_stack(systems, letter)
    if not keys["B"].any():  # both libraries want a B, so a system without inputs gets zeros
        del keys["B"]
    has_inputs = "B" in keys or keys["D"].any()
    for key, labels in _chosen_labels(systems[0]).items():
        if key != "inputs" or has_inputs:
            keys.setdefault(key, labels)
    return keys | _time_keys(systems[0].dt, keys)


def _systems(given: object) -> list[Any]:
    systems = list(given) if isinstance(given, list | tuple) else [given]
    if not systems or not all(map(_is_state_space, systems)):
        raise InputError(
            f"system must be a state-space object or a list of them, found {shown(given)}"
        )
    return systems


def _is_state_space(system: object) -> bool:
    return all(hasattr(system, attribute) for attribute in _ATTRIBUTES)


def _check_sampling_times(systems: list[Any]) -> None:
    """Continuous time is a dt of 0 in python-control, and of None in scipy."""
    for system in systems:
        from_python_control = hasattr(system, "isctime")
        if from_python_control and system.dt is None:
            raise InputError(
                "the system's dt is None, which leaves open whether its time is continuous; "
                "give control.ss dt=0 if it is, and else the sampling time"
            )
    sampling_times = {system.dt or 0 for system in systems}
    if len(sampling_times) > 1:
        raise InputError("the systems have different sampling times")


def _matrix_or_stack(systems: list[Any], letter: str) -> Any:
    matrices = [np.asarray(getattr(system, letter)) for system in systems]
    if len({matrix.shape for matrix in matrices}) > 1:
        raise InputError(f"the systems' {letter} matrices differ in shape")
    return np.array(matrices) if len(systems) > 1 else matrices[0]


def _chosen_labels(system: object) -> dict[str, list[str]]:
    """The names that the user gave. python-control makes up the others, as x[0], x[1] and so on."""
    chosen = {}
    for key, attribute in _LABELS.items():
        labels = list(getattr(system, attribute, ()))
        if labels and not labels[0].endswith("[0]"):
            chosen[key] = labels
    return chosen


def _time_keys(system_dt: Any, keys: dict[str, Any]) -> dict[str, Any]:
    """What the system's dt adds to the keys."""
    if not system_dt:
        return {"continuous": True}
    if system_dt is True:  # discrete, with no sampling time stated
        return {}
    dt = keys.get("dt", system_dt)
    if dt != system_dt:
        raise InputError(f"dt is {shown(dt)}, but the system's is {system_dt:g}")
    return {"dt": dt}
