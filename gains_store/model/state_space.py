"""Model keys from python-control's and scipy's state-space objects. Neither is imported."""

from typing import Any

import numpy as np

from ..errors import InputError, shown

_LABELS = {"states": "state_labels", "outputs": "output_labels", "inputs": "input_labels"}


def expand_system(keys: dict[str, Any]) -> dict[str, Any]:
    """Replace `system`, one object or one for each mode, with the keys that it stands for."""
    keys = dict(keys)
    given = keys.pop("system")
    systems = list(given) if isinstance(given, list | tuple) else [given]
    if not systems or not all(hasattr(s, name) for s in systems for name in (*"ABCD", "dt")):
        raise InputError(
            f"system must be a state-space object or a list of them, found {shown(given)}"
        )
    for key in ("A", "B", "C", "D", "L", "continuous"):
        if key in keys:
            raise InputError(f"give system or {key}, not both")
    if any(s.dt is None and hasattr(s, "isctime") for s in systems):  # scipy's None is continuous
        raise InputError(
            "the system's dt is None, which leaves open whether its time is continuous; "
            "give control.ss dt=0 if it is, and else the sampling time"
        )
    if len({(system.dt or 0) for system in systems}) > 1:
        raise InputError("the systems have different sampling times")
    for letter in "ABCD":
        matrices = [np.asarray(getattr(system, letter)) for system in systems]
        if len({matrix.shape for matrix in matrices}) > 1:
            raise InputError(f"the systems' {letter} matrices differ in shape")
        keys[letter] = np.array(matrices) if len(systems) > 1 else matrices[0]
    if not keys["B"].any():  # both libraries want a B, so a system without inputs gets zeros
        del keys["B"]
    has_inputs = "B" in keys or keys["D"].any()
    first = systems[0]
    for key, attribute in _LABELS.items():
        labels = list(getattr(first, attribute, ()))
        if labels and not labels[0].endswith("[0]") and (key != "inputs" or has_inputs):
            keys.setdefault(key, labels)
    if not first.dt:
        keys["continuous"] = True
    elif first.dt is not True and keys.setdefault("dt", first.dt) != first.dt:
        raise InputError(f"dt is {shown(keys['dt'])}, but the system's is {first.dt:g}")
    return keys
