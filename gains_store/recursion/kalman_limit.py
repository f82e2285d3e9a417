"""The Kalman filter's mean error, which no filter that knows the modes can beat.

It is estimated twice from the same paths. One estimate is their mean covariance. The other takes a
machine's exact error, less its excess: the machine's error is the Kalman filter's plus a part that
is independent of it, and that the Kalman innovations drive through D = M - M_kalman. For a good
machine that is far less noisy. The sharper one is used, and each is a check on the other.
"""

from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..model import Model
from ..progress import Progress, quiet
from ..riccati import Floats, variances
from .chain import mode_chain
from .kalman_paths import ISLANDS, Paths, kalman_paths, sweep_order, sweep_work
from .long_run import LongRun
from .steady import Steady

TRUSTED = 0.01  # the largest relative standard error with which a gap is given
_AGREEING = 3  # standard errors by which the two estimates may differ
_ROUNDING = 1e-8  # and the share of the cost by which they may differ beyond that

# The paths are sampled in three equal parts. The first is the burn-in, and the others are counted.
_PARTS = 3
_FORGOTTEN = 1e-5  # the share of the paths' first covariance that may outlast the burn-in
_LEAST_BURN_IN = 4  # sweeps
_BURN_IN_CAP = (6, 200)  # the longest burn-in is within these, and else as _WORK allows

# The paths of one island and mode are as many as _WORK allows, within these bounds.
_WORK = 1.3e6
_MOST_WORK = 2e7  # may be spent to reach _FEW_PATHS
_LEAST_PATHS = 5  # with fewer, there is no estimate
_FEW_PATHS = 13
_USUAL_PATHS = 64  # for which the burn-in is planned
_MOST_PATHS = 512

_LEAPS = 8  # by which the leftover is carried through the sweeps

# The errors allowed where the equations are solved by iteration.
_EXCESS_RTOL = 1e-3
_LEFTOVER_RTOL = 1e-2


class Limit(NamedTuple):
    """An estimate of the Kalman filter's cost."""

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
        direct, direct_error = _mean_of_islands(np.tensordot(self.direct, cells, 2))
        excess, excess_error = _mean_of_islands(np.tensordot(self.excess, cells, 2))
        if not lasting:  # a phase begins with the prior, and the machine does not
            return Limit(direct, direct_error, None)
        if cost <= 0 or direct <= 0:  # it is known exactly
            return Limit(0.0, 0.0, 0.0)

        # The leftover makes the paths too large, and puts their gains out in proportion.
        leftover = abs(float(np.sum(self.leftover * cells)))
        direct_error = np.hypot(direct_error, leftover)
        excess_error = np.hypot(excess_error, leftover * excess / cost)

        # If the two disagree, something rare has been missed. It weighs less in a small excess.
        by_chance = _AGREEING * np.hypot(direct_error, excess_error)
        unexplained = abs(cost - excess - direct) - by_chance - _ROUNDING * cost
        direct_error = max(direct_error, unexplained)
        excess_error = max(excess_error, unexplained * min(4 * excess / cost, 1))

        if excess_error <= direct_error and excess < cost:
            value = cost - max(excess, 0)
            error = float(excess_error)
        else:
            value = min(direct, cost)
            error = float(direct_error)
        gap = cost / value - 1 if error <= TRUSTED * value else None
        return Limit(value, error, gap)


class _Sampling(NamedTuple):
    """How much is sampled."""

    paths: int  # in each island and mode
    burn_in: int  # sweeps
    unforgotten: float  # the mean share of their first covariance that the counted paths still have


def kalman_errors(
    model: Model,
    machine: Steady,
    run: LongRun,
    radius: float,
    progress: Progress = quiet,
) -> KalmanErrors | None:
    """None if the model is too large. `radius` is that of the machine's error."""
    sampling = _plan_sampling(model, radius)
    if sampling is None:
        return None

    tally = _Tally(model, machine, run)
    sweeps = _PARTS * sampling.burn_in
    for done, sweep in enumerate(islice(kalman_paths(model, machine, sampling.paths), sweeps)):
        progress("Estimating the Kalman limit", done / sweeps)
        if done >= sampling.burn_in:
            for paths in sweep:
                tally.add(paths, counted_sweeps=sweeps - sampling.burn_in)

    # The excess that an entry passes on is what it drives itself, and what it is handed.
    F = run.closed_loop(machine.M[run.possible])
    accumulate = run.accumulator(F, machine.Z[run.possible], _EXCESS_RTOL)
    excess_by_island = np.empty_like(tally.direct)
    mean_excess = np.zeros(F.shape)
    for island in range(ISLANDS):
        progress("Carrying the table's excess forward", island / ISLANDS)
        drive = tally.drive(island)
        excess = drive + F @ accumulate(run.mix(drive)) @ F.mT
        excess_by_island[island] = _by_mode(model, run, excess)
        mean_excess += excess / ISLANDS

    if 0 < sampling.unforgotten < 1:
        steps = np.log(sampling.unforgotten) / np.log(radius)
        mean_excess = _after(steps, run, F, machine, run.mix(mean_excess))
    leftover = _by_mode(model, run, F @ mean_excess @ F.mT)
    chain = mode_chain(model)
    return KalmanErrors(
        shares=chain.shares * chain.lasting,
        machine=_by_mode(model, run, machine.W[run.possible]),
        direct=_pooled(tally.direct, tally.mass),
        excess=_pooled(excess_by_island, tally.mass),
        leftover=leftover if sampling.unforgotten > 0 else np.zeros_like(leftover),
        samples=sweep,
    )


def _plan_sampling(model: Model, radius: float) -> _Sampling | None:
    """None if too few paths can be afforded."""
    longest = int(np.clip(_WORK / sweep_work(model, _USUAL_PATHS) / _PARTS, *_BURN_IN_CAP))
    unforgotten = _unforgotten(model, radius, _PARTS * longest)
    burn_in = int(np.clip(np.count_nonzero(unforgotten > _FORGOTTEN), _LEAST_BURN_IN, longest))
    sweeps = _PARTS * burn_in
    fixed_work = sweep_work(model, 0)
    work_per_path = sweep_work(model, 1) - fixed_work

    def affordable(work: float) -> float:
        return (work / sweeps - fixed_work) / work_per_path

    fewest = min(_FEW_PATHS, affordable(_MOST_WORK))
    paths = int(np.clip(affordable(_WORK), fewest, _MOST_PATHS))
    if paths < _LEAST_PATHS:
        return None
    return _Sampling(paths, burn_in, float(unforgotten[burn_in:sweeps].mean()))


class _Tally:
    """Adds up the counted paths for both estimates, with each island apart."""

    def __init__(self, model: Model, machine: Steady, run: LongRun) -> None:
        N, _, n = model.C.shape
        self._machine = machine
        self._run = run
        self._shares = mode_chain(model).shares
        self._row_of_entry = (run.possible.cumsum() - 1).reshape(run.p.shape)
        self.direct = np.zeros((ISLANDS, N, n))  # weighted sums of the Kalman filter's variances
        self.mass = np.zeros((ISLANDS, N, 1))  # the sums of their weights
        # For each path, its entry's row in the run, and a root of its weighted D Phi D'.
        self._rows: list[NDArray[Any]] = []
        self._roots: list[Floats] = []

    def add(self, paths: Paths, counted_sweeps: int) -> None:
        j = paths.mode
        weight = paths.weight / counted_sweeps
        self.direct[:, j] += np.einsum("ip,ipa->ia", weight, variances(paths.W))
        self.mass[:, j, 0] += weight.sum(axis=1)

        entry = (paths.state, j)
        p = np.where(self._run.possible[entry], self._run.p[entry], np.inf)
        weight_in_entry = weight * self._shares[j] / p
        weighted_D = np.sqrt(weight_in_entry)[..., None, None] * (self._machine.M[entry] - paths.M)
        self._rows.append(self._row_of_entry[entry])
        self._roots.append(weighted_D @ np.linalg.cholesky(paths.Phi))

    def drive(self, island: int) -> Floats:
        """The mean of D Phi D' in each entry that can occur."""
        rows = np.concatenate([rows[island] for rows in self._rows])
        roots = np.concatenate([roots[island] for roots in self._roots])
        drive = np.zeros(self._run.system.A.shape)
        np.add.at(drive, rows, roots @ roots.mT)
        return drive


def _by_mode(model: Model, run: LongRun, X: Floats) -> Floats:
    """(N, n): the mean variances in each mode, of covariances that have a row for each entry."""
    share_of_mode = run.mix.mass / mode_chain(model).shares[run.modes]
    means = np.zeros((len(model.modes), len(model.states)))
    np.add.at(means, run.modes, variances(X) * share_of_mode[:, None])
    return means


def _mean_of_islands(values: Floats) -> tuple[float, float]:
    """The mean and its standard error. The 3 allows for the spread being itself an estimate."""
    return float(values.mean()), float(values.std(ddof=1) / np.sqrt(ISLANDS - 3))


def _pooled(sums: Floats, mass: Floats) -> Floats:
    """For each island, a value whose mean and spread are those of the ratio of the totals."""
    mean_mass = np.maximum(mass.mean(axis=0), 1e-300)
    ratio = sums.mean(axis=0) / mean_mass
    values: Floats = ratio + (sums - ratio * mass) / mean_mass
    return values


def _after(steps: float, run: LongRun, F: Floats, machine: Steady, X: Floats) -> Floats:
    """What the machine leaves of an error X after so many steps, by a few implicit leaps."""
    kept = steps / (steps + _LEAPS)
    leap = run.accumulator(kept**0.5 * F, machine.Z[run.possible], _LEFTOVER_RTOL)
    for _ in range(_LEAPS):
        X = (1 - kept) * leap(X)
    return X


def _unforgotten(model: Model, radius: float, sweeps: int) -> Floats:
    """After each sweep, the mean of radius^steps since the paths began, in the worst mode."""
    chain = mode_chain(model)
    stay = model.transition.diagonal()
    # [i, j] is the share of mode j's stays that come from mode i.
    parents = chain.shares[:, None] * (model.transition - np.diag(stay))
    parents /= parents.sum(axis=0) + chain.restarts
    kept_by_a_stay = radius * (1 - stay) / np.maximum(1 - radius * stay, 1e-300)

    order = sweep_order(model)
    left = np.ones(len(stay))
    history = np.empty(sweeps)
    for sweep in range(sweeps):
        for j in order:
            left[j] = left @ parents[:, j] * kept_by_a_stay[j]
        history[sweep] = left[chain.lasting].max()
    return history
