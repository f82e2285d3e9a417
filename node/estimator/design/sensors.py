"""What the gate needs to know of a model's sensors."""

from typing import Any

import numpy as np

from ....gains_store.model import Model
from ....gains_store.riccati import Bools, Floats, Indices, innovation_covariance, variances
from ....gains_store.table import Table
from ..gate import make_gate

_UNSET = -1  # leaves a limit or a patience to the estimator's gate
_WIDEST = 1e30  # so that a limit fits in single precision

# A sensor notices an error that moves so many of its reports by so many sd in all. That is about
# 3 sd in each, which strains it within those reports.
_WITNESS_REPORTS = 10
_NOTICED = 10
_FINEST = 1e-8  # of a state's usual sd, beyond which no sensor is taken to resolve it
_LARGEST_ROW = 1e12  # beyond which its rounding would outweigh that limit
# On the variance of a state that a believed report depends on. A wrong rate takes time to show in a
# position, so its error can be a hundred times more of its own sd than the position's is.
_RELEARNT = 1e4


def sensor_arrays(model: Model, usual: Floats) -> dict[str, Any]:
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
    return {
        "owners": owners,
        "sensor_limits": limits,
        "patiences": patiences,
        "noise_sd": np.sqrt(np.where(model.measured, variances(model.R), _WIDEST).min(axis=0)),
        "noticed": _noticed_errors(model, usual),
        "bends": _bends(model, usual),
        "widening": _widening(model),
    }


def _first_modes(model: Model) -> Indices:
    """For each output, the first mode that measures it."""
    modes: Indices = model.measured.argmax(axis=0)
    return modes


def _bends(model: Model, usual: Floats) -> Floats:
    """For each output, a and b such that an error e in it goes on as e'' = a e' + b e, by steps.

    That is exact for a spring and for a position with its rate, and else the nearest such rule.
    """
    units = np.sqrt(usual)
    bends = np.zeros((2, len(model.outputs)))
    for output, mode in enumerate(_first_modes(model)):
        change = model.A[mode] * units / units[:, None] - np.eye(len(units))
        before = model.C[mode, output] * units
        slope = before @ change
        value = before + slope
        bends[:, output] = np.linalg.lstsq(np.array([slope, value]).T, slope @ change)[0]
    return bends


def _noticed_errors(model: Model, usual: Floats) -> Floats:
    """[sensor, output]: how wrong the filter must be about the output, for the sensor to notice.

    For a sensor's own outputs, it is what all the others together would notice.
    """
    sensors = range(len(model.output_sensors))
    noticed = np.full((len(sensors), len(model.outputs)), _WIDEST)
    if len(sensors) == 1:
        return noticed
    units = np.sqrt(usual)
    C = model.C[_first_modes(model), np.arange(len(model.outputs))] * units
    sights = [_sight(model, sensor, units) for sensor in sensors]
    for sensor in sensors:
        is_own = model.owners == sensor
        of_others = np.vstack([sights[other] for other in sensors if other != sensor])
        noticed[sensor, ~is_own] = _least_noticed(sights[sensor], C[~is_own])
        noticed[sensor, is_own] = _least_noticed(of_others, C[is_own])
    return noticed


@np.errstate(all="ignore")
def _sight(model: Model, sensor: int, units: Floats) -> Floats:
    """H such that an error x of the state moves the sensor's next reports by |H x| of their sd.

    x is in these units. The reports are those of the mode in which the sensor is noisiest.
    """
    outputs = model.measured & (model.owners == sensor)
    noises = np.where(outputs, variances(model.R), 0)
    mode = np.where(outputs.any(axis=1), noises.sum(axis=1), -1).argmax()
    C = model.C[mode, outputs[mode]] * units
    least_noise = _FINEST**2 * (C * C).sum(axis=1) + np.finfo(float).tiny
    rows = [C / np.sqrt(noises[mode, outputs[mode]] + least_noise)[:, None]]
    period = round(model.output_sensors[sensor].period(model.dt))
    motion = np.linalg.matrix_power(model.A[mode] * units / units[:, None], period)
    for _ in range(_WITNESS_REPORTS - 1):
        rows.append(rows[-1] @ motion)
    H = np.vstack(rows)
    # An unstable motion gives rows so large that rounding would show the states that it hides.
    usable: Floats = H[abs(H).max(axis=1) <= _LARGEST_ROW]
    return usable


def _least_noticed(H: Floats, C: Floats) -> Floats:
    """For each row c: the size of c x beyond which |H x| must be _NOTICED, whatever x is."""
    n = C.shape[1]
    _, strengths, directions = np.linalg.svd(np.vstack([H, _FINEST * np.eye(n)]), False)
    sd = np.linalg.norm(C @ directions.T / strengths, axis=1)
    is_seen = sd < np.linalg.norm(C, axis=1) / _FINEST**0.5
    return np.where(is_seen, np.minimum(_NOTICED * sd, _WIDEST), _WIDEST)


def _widening(model: Model) -> Floats:
    """[output, state]: the factor on a variance, when a report of the output is believed anew.

    It comes on top of what makes that report a usual one. It is 0 for a state that the model does
    not link with the output in any way, since the error cannot have reached that one.
    """
    A = model.structure.A.max(axis=0)
    C = model.structure.C.max(axis=0)
    Q, R, S = (getattr(model, key).any(axis=0) for key in "QRS")
    through_outputs = C.T @ (C | (R @ C) | S.T)
    links = A | Q | through_outputs
    return np.where(C @ _closure(A), _RELEARNT, C @ _closure(links | links.T))


def _closure(edges: Bools) -> Bools:
    """[a, b]: whether a path of any length leads from a to b."""
    paths = edges | np.eye(len(edges), dtype=np.bool_)
    for _ in range(len(edges).bit_length()):
        paths = paths @ paths
    return paths


def marginal_whiteners(table: Table, Z: Floats) -> Floats:
    """For entries with these Z: V such that a sensor's NIS is the square of its rows of V e."""
    Phi = innovation_covariance(table.chain.system, Z)
    owners = table.model.owners
    same_sensor = owners == owners[:, None]
    whiteners: Floats = np.tril(np.linalg.inv(np.linalg.cholesky(Phi * same_sensor)))
    return whiteners
