"""The Kalman filter's mean error, which no filter that knows the modes can beat.

It is estimated twice from the same paths. One estimate is their mean covariance. The other takes a
machine's exact error, less its excess: the machine's error is the Kalman filter's plus a part that
is independent of it, and that the Kalman innovations drive through D = M - M_kalman. For a good
machine that is far less noisy. The sharper one is used, and each is a check on the other.
"""

from itertools import islice
from typing import NamedTuple

import numpy as np

from ..model import Model
from ..progress import Progress, quiet
from ..riccati import Floats, variances
from .chain import mode_chain
from .kalman_paths import ISLANDS, Paths, kalman_paths, sweep_order, sweep_work
from .long_run import LongRun
from .steady import Steady

_WORK, _MOST_WORK = 1.3e6, 2e7
TRUSTED = 0.01  # the largest relative standard error with which a gap is given
_FORGOTTEN = 1e-5  # the share of the paths' first covariance that may outlast the burn-in
_LEAPS = 8


class Limit(NamedTuple):
    value: float
    error: float  # the standard error of `value`, with an allowance for its bias
    gap: float | None  # by which the machine is above it, as a share; None if that is not known


class KalmanErrors(NamedTuple):
    """Mean squares of the error of x_next, by the mode of the step and the state."""

    shares: Floats  # (N,) of the modes, in the long run
    machine: Floats  # (N, n)
    direct: Floats  # (ISLANDS, N, n)
    excess: Floats  # (ISLANDS, N, n) the machine's
    leftover: Floats  # (N, n) of that excess, which the paths began with and have not yet forgotten
    samples: list[Paths]  # the last sweep

    def limit(self, weights: Floats) -> Limit:
        """Of the long-run mean, with these weights on the states."""
        return self.estimate(np.outer(self.shares, weights), lasting=True)

    def estimate(self, cells: Floats, lasting: bool) -> Limit:
        """Of a weighted sum over modes and states. `lasting` is false for a phase."""
        cost = float(np.sum(self.machine * cells))
        (direct, direct_error), (excess, excess_error) = (
            (float(values.mean()), float(values.std(ddof=1) / np.sqrt(ISLANDS - 3)))
            for values in (np.tensordot(X, cells, 2) for X in (self.direct, self.excess))
        )
        if not lasting:  # a phase begins with the prior, and the machine does not
            return Limit(direct, direct_error, None)
        if cost <= 0 or direct <= 0:  # it is known exactly
            return Limit(0.0, 0.0, 0.0)
        # The leftover makes the paths too large, and puts their gains out in proportion.
        leftover = abs(float(np.sum(self.leftover * cells)))
        direct_error = np.hypot(direct_error, leftover)
        excess_error = np.hypot(excess_error, leftover * excess / cost)
        # If the two disagree, something rare has been missed. It weighs less in a small excess.
        apart = abs(cost - excess - direct) - 3 * np.hypot(direct_error, excess_error) - 1e-8 * cost
        value, error = min(direct, cost), float(max(direct_error, apart))
        excess_error = max(excess_error, apart * min(4 * excess / cost, 1))
        if excess_error <= error and excess < cost:
            value, error = cost - max(excess, 0), float(excess_error)
        return Limit(value, error, cost / value - 1 if error <= TRUSTED * value else None)


def kalman_errors(
    model: Model,
    machine: Steady,
    run: LongRun,
    radius: float,
    progress: Progress = quiet,
) -> KalmanErrors | None:
    """None if the model is too large. `radius` is that of the machine's error."""
    (N, _, n), shares = model.C.shape, mode_chain(model).shares
    longest = int(np.clip(_WORK / sweep_work(model, 64) / 3, 6, 200))
    left = _unforgotten(model, radius, 3 * longest)
    burn_in = int(np.clip(np.count_nonzero(left > _FORGOTTEN), 4, longest))
    fixed, each = sweep_work(model, 0), sweep_work(model, 1) - sweep_work(model, 0)
    usual, most = ((work / (3 * burn_in) - fixed) / each for work in (_WORK, _MOST_WORK))
    if (paths := int(np.clip(usual, min(13, most), 512))) < 5:
        return None

    direct, mass, entries, drives = np.zeros((ISLANDS, N, n)), np.zeros((ISLANDS, N, 1)), [], []
    number = (run.possible.cumsum() - 1).reshape(run.p.shape)
    for done, sweep in enumerate(islice(kalman_paths(model, machine, paths), 3 * burn_in)):
        progress("Estimating the Kalman limit", done / (3 * burn_in))
        for j, weight, state, _, M, Phi, W in sweep if done >= burn_in else ():
            weight, D = weight / (2 * burn_in), machine.M[state, j] - M
            direct[:, j] += np.einsum("ip,ipa->ia", weight, variances(W))
            mass[:, j, 0] += weight.sum(axis=1)
            entries.append(number[state, j])
            weight = weight * shares[j] / np.where(run.possible[state, j], run.p[state, j], np.inf)
            drives.append(np.sqrt(weight)[..., None, None] * D @ np.linalg.cholesky(Phi))

    def by_mode(X: Floats) -> Floats:
        means = np.zeros((N, n))
        np.add.at(means, run.modes, variances(X) * (run.mix.mass / shares[run.modes])[:, None])
        return means

    F, excess = run.closed_loop(machine.M[run.possible]), np.empty_like(direct)
    accumulate = run.accumulator(F, machine.Z[run.possible], 1e-3)
    above = np.zeros(F.shape)
    for island in range(ISLANDS):
        progress("Carrying the table's excess forward", island / ISLANDS)
        drive = np.zeros(F.shape)
        at, roots = (np.concatenate([X[island] for X in Xs]) for Xs in (entries, drives))
        np.add.at(drive, at, roots @ roots.mT)
        drive += F @ accumulate(run.mix(drive)) @ F.mT
        excess[island], above = by_mode(drive), above + drive / ISLANDS
    if 0 < (unforgotten := float(left[burn_in : 3 * burn_in].mean())) < 1:
        above = _after(np.log(unforgotten) / np.log(radius), run, F, machine, run.mix(above))
    return KalmanErrors(
        shares * mode_chain(model).lasting,
        by_mode(machine.W[run.possible]),
        _pooled(direct, mass),
        _pooled(excess, mass),
        by_mode(F @ above @ F.mT) * (unforgotten > 0),
        sweep,
    )


def _pooled(sums: Floats, mass: Floats) -> Floats:
    """For each island, a value whose mean and spread are those of the ratio of the totals."""
    mean_mass = np.maximum(mass.mean(axis=0), 1e-300)
    ratio = sums.mean(axis=0) / mean_mass
    values: Floats = ratio + (sums - ratio * mass) / mean_mass
    return values


def _after(steps: float, run: LongRun, F: Floats, machine: Steady, X: Floats) -> Floats:
    """What the machine leaves of an error X after so many steps, by a few implicit leaps."""
    kept = steps / (steps + _LEAPS)
    leap = run.accumulator(kept**0.5 * F, machine.Z[run.possible], 1e-2)
    for _ in range(_LEAPS):
        X = (1 - kept) * leap(X)
    return X


def _unforgotten(model: Model, radius: float, sweeps: int) -> Floats:
    """After each sweep, the mean of radius^steps since the paths began."""
    chain, stay = mode_chain(model), model.transition.diagonal()
    parents = chain.shares[:, None] * (model.transition - np.diag(stay))
    parents /= parents.sum(axis=0) + chain.restarts
    kept, left = radius * (1 - stay) / np.maximum(1 - radius * stay, 1e-300), np.ones(len(stay))
    history, order = np.empty(sweeps), sweep_order(model)
    for sweep in range(sweeps):
        for j in order:
            left[j] = left @ parents[:, j] * kept[j]
        history[sweep] = left[chain.lasting].max()
    return history
