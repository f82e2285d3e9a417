"""The exact second moments of a table's errors on a plant, which may differ from its model."""

from typing import NamedTuple

import numpy as np

from ...gains_store.errors import InputError
from ...gains_store.model import SHIFTS, Model
from ...gains_store.recursion import Flow, mean_square
from ...gains_store.recursion.assessment import error_radius, stability, true_covariances
from ...gains_store.recursion.long_run import LongRun, model_start
from ...gains_store.recursion.steady import Steady
from ...gains_store.recursion.structure import learnt
from ...gains_store.riccati import (
    Floats,
    Indices,
    filtered_covariance,
    innovation_covariance,
    predicted_covariance,
    variances,
)
from ...gains_store.table import Table

# A plant may differ from the table's model in anything but these.
_FIXED_KEYS = ("modes", "states", "outputs", "inputs", "measured", "A", "B", "C", *SHIFTS)
# Where either has equations, the plant is played in full, and need only speak of the same things.
_INTERFACE = ("modes", "states", "outputs", "inputs", "measured", "angles", "angle_states", "dt")
_NO_VARIANCE = 1e-200  # a smaller variance counts as 0, so that its inverse cannot overflow
_SINGULAR = 1e-9  # a correlation matrix's eigenvalue counts as 0 below this share of its largest


class Expected(NamedTuple):
    """What one part of a table should give. The arrays cover that part's machine states."""

    p: Floats  # the probability of each entry
    Z: Floats  # the true covariance of the prior, where the table holds the one that it believes
    mse: float
    nees: float
    nis: float


class SteadyOutlook(NamedTuple):
    """How the steady part of a table fares on a plant."""

    expected: Expected | None  # None if the error has no bound
    spectral_radius: float


def check_plant(model: Model, plant: Model) -> None:
    """Refuse a plant on which the gains of this model have no meaning."""
    keys: tuple[str, ...]
    if model.equations or plant.equations:
        keys = _INTERFACE
        leeway = "it must have the same names, modes, angles and dt"
    else:
        keys = _FIXED_KEYS
        leeway = (
            "it may differ only in transition, Q, R, S, the prior, and the sensors' rates, losses "
            "and delays"
        )
    for key in keys:
        if not np.array_equal(getattr(model, key), getattr(plant, key)):
            what = "the outputs that its modes measure" if key == "measured" else key
            raise InputError(f"the plant differs from the table's model in {what}; {leeway}")
    if _sensor_layout(model) != _sensor_layout(plant):
        raise InputError("the plant must have the same sensors as the table's model, in order")


def _sensor_layout(model: Model) -> list[tuple[str, tuple[str, ...]]]:
    return [(sensor.name, sensor.outputs) for sensor in model.sensors]


def information(covariance: Floats, floor: Floats | float = _NO_VARIANCE) -> Floats:
    """The pseudo-inverse. Only variances below `floor` count as 0, whatever the states' units."""
    sd = np.sqrt(variances(covariance))
    inverse_sd = np.divide(1, sd, out=np.zeros_like(sd), where=sd**2 > floor)
    scale = inverse_sd[..., :, None] * inverse_sd[..., None, :]
    correlation = covariance * scale
    inverse: Floats = np.linalg.pinv(correlation, rcond=_SINGULAR, hermitian=True) * scale
    return inverse


def residue(model: Model) -> Floats:
    """Variances that are 0 in the long run, but for what the chain's restarts leave in them."""
    is_constant = np.isin(model.states, learnt(model).constants)
    return np.where(is_constant, model_start(model).floor, 0.0) + _NO_VARIANCE


def _trie_rows(table: Table) -> slice:
    return slice(table.trie_states)


def _steady_rows(table: Table) -> slice:
    return slice(table.trie_states, None)


def steady_part(table: Table, plant: Model | None = None) -> tuple[Steady, LongRun]:
    """The table's steady machine, with the probabilities that the plant's chain gives it."""
    rows = _steady_rows(table)
    successors = table.next[rows] - table.trie_states
    run = LongRun(table.model if plant is None else plant, successors)
    Z = table.Z[rows]
    M = table.M[rows]
    W = predicted_covariance(run.model.system, Z, M)
    return Steady(successors, run.p, Z, table.K[rows], M, W), run


def expect_steady(table: Table, plant: Model) -> SteadyOutlook:
    machine, run = steady_part(table, plant)
    radius = error_radius(machine, run)
    Z = None if stability(radius) == "unstable" else true_covariances(machine, run)
    if learnt(plant).constants:  # the error in a constant never decays
        radius = max(radius, 1.0)
    if Z is None:
        return SteadyOutlook(None, radius)
    expected = _expected(table, plant, _steady_rows(table), run.p, Z, mean_square(run.p, Z))
    return SteadyOutlook(expected, radius)


def expect_trie(table: Table, plant: Model) -> Expected:
    """The MSE at the horizon, and the NEES and NIS over the steps before it."""
    horizon = len(table.mse) - 1
    bias = plant.initial_state - table.model.initial_state
    prior = plant.initial_covariance + np.outer(bias, bias)

    # The trie has a level of states for each step, and the table holds them in that order.
    p_by_level = [plant.initial_mode[None]]
    Z_by_level = [np.broadcast_to(prior, (1, *plant.A.shape))]
    level = slice(0, 0)
    for step in range(horizon):
        level = slice(level.stop, level.stop + len(p_by_level[-1]))
        W = predicted_covariance(plant.system, Z_by_level[-1], table.M[level])
        if step + 1 < horizon:
            successors = table.next[level] - level.stop
            flow = Flow(plant.transition, p_by_level[-1], successors, successors.max() + 1)
            p_by_level.append(flow.p)
            Z_by_level.append(flow.carry(W))

    p = np.concatenate(p_by_level) / horizon
    Z = np.concatenate(Z_by_level)
    return _expected(table, plant, slice(level.stop), p, Z, mean_square(p_by_level[-1], W))


def expect_path(model: Model, modes: Indices, covs: Floats, skip: int) -> tuple[Floats, float]:
    """Each prediction's expected squared error along these modes, and the sd of their mean.

    The first `skip` are left out. The gains are those that the published covariances imply, which
    needs an R that can be inverted. The errors are the real ones under those gains.
    """
    # K = P C' R^-1 and M = A K + S R^-1 (I - C K)
    path = model.system.mode(modes)
    K = np.linalg.solve(path.R, path.C @ covs).mT
    M = path.A @ K + path.S @ np.linalg.solve(path.R, np.eye(len(model.outputs)) - path.C @ K)
    closed_loops = path.A - M @ path.C
    noises = predicted_covariance(path, np.zeros_like(covs), M)

    # The squared norms of two Gaussian errors with the covariance X between them have the
    # covariance 2 tr(X X'). Each pair of different steps counts twice in the variance of the sum.
    P = model.initial_covariance
    lagged = np.zeros_like(P)  # the sum of X X' over the earlier errors
    squares = []
    variance_of_sum = 0.0
    for k, (F, noise) in enumerate(zip(closed_loops, noises, strict=True)):
        P = F @ P @ F.T + noise
        if k >= skip:
            lagged = F @ lagged @ F.T
            unlagged = P @ P
            variance_of_sum += 4 * lagged.trace() + 2 * unlagged.trace()
            lagged += unlagged
            squares.append(P.trace())
    return np.array(squares), float(np.sqrt(variance_of_sum)) / len(squares)


def as_claimed(table: Table, expected: Expected, trie: bool) -> Expected:
    """The figures that the table itself gives, for putting its own word on trial."""
    if trie:
        rows = _trie_rows(table)
        mse = float(table.mse[-1])
    else:
        rows = _steady_rows(table)
        mse = table.steady_mse or 0.0
    claimed = _expected(table, table.model, rows, expected.p, table.Z[rows], mse)
    return claimed._replace(Z=expected.Z)


def _expected(
    table: Table, plant: Model, rows: slice, p: Floats, Z: Floats, mse: float
) -> Expected:
    """Add the NEES and the NIS, where these rows of the table meet errors of the covariance Z."""
    system = table.model.system
    believed_Z = table.Z[rows]
    K = table.K[rows]

    # NEES = E tr(believed P^-1 true P)
    believed_P = filtered_covariance(system, believed_Z, K)
    true_P = filtered_covariance(plant.system, Z, K)
    nees = mean_square(p, information(believed_P, residue(table.model)) @ true_P)

    # NIS = E tr(believed Phi^-1 true Phi), over the outputs that are measured
    believed_Phi = innovation_covariance(system, believed_Z)
    true_Phi = innovation_covariance(plant.system, Z)
    ratio = np.linalg.solve(believed_Phi, true_Phi)
    nis = np.einsum("sj,sjaa,ja->", p, ratio, plant.measured.astype(np.float64))
    return Expected(p, Z, mse, nees, float(nis))
