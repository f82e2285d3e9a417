"""Typical Kalman covariances, from which a fresh machine begins."""

from collections.abc import Callable
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ..recursion import solve_entries
from ..recursion.chain import mode_chain
from ..recursion.kalman_paths import ISLANDS, kalman_paths, sweep_work
from ..recursion.steady import Steady
from ..riccati import Floats, variances
from .rewiring import Problem

_BURN_IN = 6  # sweeps of the Kalman paths that are dropped
_SWEEPS = 6  # and that are kept

# The paths of one island and mode are as many as make _POINTS samples, within these bounds.
_POINTS = 6000
_SMALL_MODEL = 4  # states; a larger model gets fewer samples in proportion
_LEAST_PATHS = 2
_MOST_PATHS = 128

_NUDGE = 1e-9  # the share of its variances that is added to make the mean regular
_LEAST_RATIO = 1e-6  # to the mean; it gives a singular covariance a logarithm
_SAME_POINT = 1e-9  # a squared distance that is mere rounding
_ROUNDS = 6  # of k-means


class Sample(NamedTuple):
    """Kalman covariances, as points in a space where distance means a ratio of variances."""

    root: Floats  # of their mean, which takes the states' units out
    points: Floats  # (samples, n * n)
    mass: Floats  # (samples,) how much each matters


class Centres(NamedTuple):
    """The states with which a fresh machine begins."""

    Z: Floats  # (states, modes, n, n)
    # (clusters, states, states): how far each one's Riccati update is from each state.
    distances: Floats


def _map_eigenvalues(function: Callable[[Floats], Floats], X: Floats) -> Floats:
    values, vectors = np.linalg.eigh(X)
    mapped: Floats = (vectors * function(np.asarray(values))[..., None, :]) @ vectors.mT
    return mapped


def _to_points(root: Floats, P: Floats) -> Floats:
    whitener = np.linalg.inv(root)
    whitened = whitener @ P @ whitener.T
    logarithm = _map_eigenvalues(lambda ratios: np.log(np.abs(ratios) + _LEAST_RATIO), whitened)
    return logarithm.reshape(*P.shape[:-2], -1)


def _to_covariances(root: Floats, points: Floats) -> Floats:
    return root @ _map_eigenvalues(np.exp, points.reshape(-1, *root.shape)) @ root.T


def sample_covariances(problem: Problem, machine: Steady) -> Sample:
    model = problem.model
    n = len(model.states)
    chain = mode_chain(model)
    points_per_path = ISLANDS * _SWEEPS * len(model.modes)
    affordable = _POINTS / (points_per_path * max(n / _SMALL_MODEL, 1))
    paths = int(np.clip(affordable, _LEAST_PATHS, _MOST_PATHS))
    problem.work.spend((_BURN_IN + _SWEEPS) * sweep_work(model, paths))

    sweeps = islice(kalman_paths(model, machine, paths), _BURN_IN, _BURN_IN + _SWEEPS)
    steps = [step for sweep in sweeps for step in sweep if chain.lasting[step.mode]]
    P = np.concatenate([step.W.reshape(-1, n, n) for step in steps])
    weight = np.concatenate([chain.shares[step.mode] * step.weight.ravel() for step in steps])
    mean = np.tensordot(weight, P, 1) / weight.sum()
    regular = mean + np.diag(_NUDGE * variances(mean) + 1e-100)
    root = np.linalg.cholesky(regular).astype(np.float64)
    # A given ratio costs more where the error is large. The root keeps some states for the rest.
    mass = weight * np.sqrt(variances(P) @ problem.weights + 1e-100)
    return Sample(root, _to_points(root, P), mass)


def _distances(points: Floats, means: Floats) -> Floats:
    """Their squares, less a constant for each point."""
    distances: Floats = points @ (-2 * means.T)
    distances += (means**2).sum(axis=1)
    return distances


def _k_means(points: Floats, mass: Floats, count: int, seed: int) -> Floats:
    """With weights, which scipy's does not take. A mean that no point is nearest to is dropped."""
    means = points[_first_means(points, mass, count, seed)]
    for _ in range(_ROUNDS):
        _, cell = np.unique(_distances(points, means).argmin(axis=1), return_inverse=True)
        share = mass / np.bincount(cell, mass)[cell]
        means = csr_array((share, (cell, np.arange(len(cell))))) @ points
    return means


def _first_means(points: Floats, mass: Floats, count: int, seed: int) -> list[int]:
    """As k-means++ does: each is drawn by its mass and its squared distance from those before."""
    random = np.random.default_rng([count, seed])
    norms = (points**2).sum(axis=1)
    chosen = [int(mass.argmax())]
    to_nearest = np.full(len(points), np.inf)
    for _ in range(count - 1):
        last = chosen[-1]
        to_last = norms + norms[last] - 2 * points @ points[last]
        to_nearest = np.minimum(to_nearest, np.where(to_last > _SAME_POINT, to_last, 0))
        sums = np.cumsum(mass * to_nearest)
        total = sums[-1]
        if not total > 0:  # every point is one of the chosen
            break
        chosen.append(int(sums.searchsorted(random.random() * total)))
    return chosen


def centres(problem: Problem, sample: Sample, count: int, seed: int) -> Centres:
    """Up to `count` states."""
    problem.work.spend(count * (60 + 0.05 * len(sample.mass) + 0.002 * sample.points.size))
    model = problem.model
    points = _k_means(sample.points, sample.mass, count, seed)
    Z = np.repeat(_to_covariances(sample.root, points)[:, None], len(model.modes), axis=1)
    updates = _to_points(sample.root, solve_entries(model, Z).W)
    shares = problem.member * mode_chain(model).shares[:, None]
    by_cluster = (shares / shares.sum(axis=0)).T @ updates
    return Centres(Z, _distances(by_cluster, points).swapaxes(0, 1))
