"""Gating each sensor apart. kernel/sensors.h is the same in C.

Each sensor's innovation is tested against the prior alone, so one that is wrong cannot condemn
another. A sensor that keeps failing may be broken, or the filter may have lost track. While any
other is being accepted the first is likelier, so only a sensor's own `patience` forces it in then.
Another is being accepted if it has not failed three times in a row, and has not fallen silent.
"""

from typing import Any

import numpy as np

from ....gains_store.model import Model
from ....gains_store.model.schedule import schedule
from ....gains_store.riccati import Bools, Floats, innovation_covariance
from ..gate import make_gate

REFUSED, AGE, INTERVAL = range(3)  # the counts that the memory has for each sensor
_TRUSTED_STEPS = 1000  # or 8 of its own intervals, after which a sensor has fallen silent
_OLDEST = 2**30 - 1


def sensor_arrays(model: Model) -> dict[str, Any]:
    """For jf_design. A limit or a patience of -1 leaves it to the estimator."""
    m = len(model.outputs)
    limits = np.full((len(model.sensors), m + 1), -1.0)
    for row, sensor in zip(limits, model.sensors, strict=True):
        if sensor.gate is not None:
            gate = make_gate(sensor.gate, 0, m)
            row[:] = min(gate.nis_limit, 1e30) * gate.shares
    patiences = [-1 if s.patience is None else s.patience for s in model.sensors]
    return {
        "owners": model.owners.astype(np.uint8),
        "limits": limits,
        "patiences": np.array(patiences, dtype=np.int32),
    }


def marginal_whiteners(model: Model, Z: Floats) -> Floats:
    """For entries with these Z: V such that a sensor's NIS is the square of its rows of V e."""
    Phi = innovation_covariance(schedule(model).chain.system, Z)
    root = np.linalg.cholesky(Phi * (model.owners == model.owners[:, None]))
    whiteners: Floats = np.tril(np.linalg.inv(root))
    return whiteners


class Sensed:
    """The record of what was accepted, in `counts`, which has a row for each sensor."""

    def __init__(self, counts: Any, owners: Any, patiences: Any, patience: int) -> None:
        self._counts, self._owners = counts, owners
        self._patiences, self._patience = patiences, patience

    def age(self, steps: int) -> None:
        self._counts[:, AGE] = np.minimum(self._counts[:, AGE] + min(steps, _OLDEST), _OLDEST)

    def accept(self, outputs: Bools) -> None:
        for own in (self._counts[k] for k in set(self._owners[outputs].tolist())):
            own[:] = 0, 0, own[AGE] or own[INTERVAL]

    def refuse(self, sensor: int) -> bool:
        """Count a failure of its gate. Returns whether it is now out of patience."""
        refused, age, interval = self._counts.T
        own = self._patiences[sensor]
        waited = 0 < (self._patience if own < 0 else own) <= refused[sensor]
        refused[sensor] += refused[sensor] < 2**31 - 1
        accepted = (refused < 3) & ((age <= _TRUSTED_STEPS) | (age // 8 <= interval))
        return bool(waited and (own >= 0 or not np.delete(accepted, sensor).any()))
