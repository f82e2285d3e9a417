"""What the gate needs to know of a model's sensors."""

from typing import Any

import numpy as np

from ....gains_store.model import Model
from ....gains_store.model.schedule import schedule
from ....gains_store.riccati import Floats, innovation_covariance
from ..gate import make_gate

_UNSET = -1  # leaves a limit or a patience to the estimator's gate
_WIDEST = 1e30  # NIS, so that a limit fits in single precision


def sensor_arrays(model: Model) -> dict[str, Any]:
    """The fields of Design."""
    m = len(model.outputs)
    sensors = model.output_sensors
    limits = np.full((len(sensors), m + 1), float(_UNSET))
    patiences = np.full(len(sensors), _UNSET, np.int32)
    for number, sensor in enumerate(sensors):
        if sensor.gate is not None:
            gate = make_gate(sensor.gate, 0, m)
            limits[number] = min(gate.nis_limit, _WIDEST) * gate.shares
        if sensor.patience is not None:
            patiences[number] = sensor.patience
    owners = model.owners.astype(np.uint8)
    return {"owners": owners, "sensor_limits": limits, "patiences": patiences}


def marginal_whiteners(model: Model, Z: Floats) -> Floats:
    """For entries with these Z: V such that a sensor's NIS is the square of its rows of V e."""
    Phi = innovation_covariance(schedule(model).chain.system, Z)
    same_sensor = model.owners == model.owners[:, None]
    whiteners: Floats = np.tril(np.linalg.inv(np.linalg.cholesky(Phi * same_sensor)))
    return whiteners
