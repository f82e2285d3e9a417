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


class Expected(NamedTuple):
    """For one part of a table. The arrays cover that part's machine states."""

    p: Floats
    Z: Floats  # the true covariance of the prior, where the table holds the one that it believes
    mse: float
    nees: float
    nis: float


def check_plant(model: Model, plant: Model) -> None:
    for key in ("modes", "states", "outputs", "inputs", "measured", "A", "B", "C", *SHIFTS):
        if not np.array_equal(getattr(model, key), getattr(plant, key)):
            what = "the outputs that its modes measure" if key == "measured" else key
            raise InputError(
                f"the plant differs from the table's model in {what}; it may differ only in "
                "transition, Q, R, S, the prior, and the sensors' rates and losses"
            )
    if [(s.name, s.outputs) for s in model.sensors] != [(s.name, s.outputs) for s in plant.sensors]:
        raise InputError("the plant must have the same sensors as the table's model, in order")


def information(covariance: Floats, floor: Floats | float = 1e-200) -> Floats:
    """The pseudo-inverse. Only variances below `floor` count as 0, whatever the states' units."""
    sd = np.sqrt(variances(covariance))
    inverse_sd = np.divide(1, sd, out=np.zeros_like(sd), where=sd**2 > floor)
    scale = inverse_sd[..., :, None] * inverse_sd[..., None, :]
    inverse: Floats = np.linalg.pinv(covariance * scale, rcond=1e-9, hermitian=True) * scale
    return inverse


def residue(model: Model) -> Floats:
    """Variances that are 0 in the long run, but for what the chain's restarts leave in them."""
    return model_start(model).floor * np.isin(model.states, learnt(model).constants) + 1e-200


def steady_part(table: Table, plant: Model | None = None) -> tuple[Steady, LongRun]:
    """The table's steady machine, with the probabilities that the plant's chain gives it."""
    model, at = plant or table.model, slice(table.trie_states, None)
    next = table.next[at] - table.trie_states
    run, Z, M = LongRun(model, next), table.Z[at], table.M[at]
    W = predicted_covariance(run.model.system, Z, M)
    return Steady(next, run.p, Z, table.K[at], M, W), run


def expect_steady(table: Table, plant: Model) -> tuple[Expected | None, float]:
    """The long-run figures, or None if there are none, and the spectral radius."""
    machine, run = steady_part(table, plant)
    radius = error_radius(machine, run)
    Z = None if stability(radius) == "unstable" else true_covariances(machine, run)
    radius = max(radius, 1.0) if learnt(plant).constants else radius
    if Z is None:
        return None, radius
    at = slice(table.trie_states, None)
    return _expected(table, plant, at, run.p, Z, mean_square(run.p, Z)), radius


def expect_trie(table: Table, plant: Model) -> Expected:
    """The MSE at the horizon, and the NEES and NIS over the steps before it."""
    horizon, offset = len(table.mse) - 1, plant.initial_state - table.model.initial_state
    prior = plant.initial_covariance + np.outer(offset, offset)
    ps, Zs, start = [plant.initial_mode[None]], [np.broadcast_to(prior, (1, *plant.A.shape))], 0
    for step in range(horizon):
        level = slice(start, start := start + len(ps[-1]))
        W = predicted_covariance(plant.system, Zs[-1], table.M[level])
        if step + 1 < horizon:
            next = table.next[level] - start
            flow = Flow(plant.transition, ps[-1], next, next.max() + 1)
            ps.append(flow.p)
            Zs.append(flow.carry(W))
    p, Z = np.concatenate(ps) / horizon, np.concatenate(Zs)
    return _expected(table, plant, slice(start), p, Z, mean_square(ps[-1], W))


def expect_path(model: Model, modes: Indices, covs: Floats, skip: int) -> tuple[Floats, float]:
    """Each prediction's expected squared error along these modes, and the sd of their mean.

    The first `skip` are left out. The gains are those that the published covariances imply, which
    needs an R that can be inverted. The errors are the real ones under those gains.
    """
    path = model.system.mode(modes)
    K = np.linalg.solve(path.R, path.C @ covs).mT
    M = path.A @ K + path.S @ np.linalg.solve(path.R, np.eye(len(model.outputs)) - path.C @ K)
    noises = predicted_covariance(path, np.zeros_like(covs), M)
    P, squares, variance = model.initial_covariance, [], 0.0
    lagged = np.zeros_like(P)  # the sum of X X', where X is a covariance with an earlier error
    for k, (F, noise) in enumerate(zip(path.A - M @ path.C, noises, strict=True)):
        P = F @ P @ F.T + noise
        if k >= skip:
            lagged, own = F @ lagged @ F.T, P @ P
            variance += 4 * lagged.trace() + 2 * own.trace()
            lagged += own
            squares.append(P.trace())
    return np.array(squares), float(np.sqrt(variance)) / len(squares)


def as_claimed(table: Table, expected: Expected, trie: bool) -> Expected:
    """The figures that the table itself gives, for putting its own word on trial."""
    at = slice(table.trie_states) if trie else slice(table.trie_states, None)
    mse = float(table.mse[-1]) if trie else table.steady_mse or 0.0
    return _expected(table, table.model, at, expected.p, table.Z[at], mse)._replace(Z=expected.Z)


def _expected(table: Table, plant: Model, at: slice, p: Floats, Z: Floats, mse: float) -> Expected:
    believed, K, system = table.Z[at], table.K[at], table.model.system
    told = information(filtered_covariance(system, believed, K), residue(table.model))
    nees = mean_square(p, told @ filtered_covariance(plant.system, Z, K))
    ratio = np.linalg.solve(
        innovation_covariance(system, believed), innovation_covariance(plant.system, Z)
    )
    nis = np.einsum("sj,sjaa,ja->", p, ratio, plant.measured.astype(np.float64))
    return Expected(p, Z, mse, nees, float(nis))
