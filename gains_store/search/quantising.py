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

_BURN_IN, _SWEEPS, _POINTS = 6, 6, 6000
_ROUNDS = 6  # of k-means


class Sample(NamedTuple):
    """Kalman covariances, as points in a space where distance means a ratio of variances."""

    root: Floats  # of their mean, which takes the states' units out
    points: Floats  # (samples, n * n)
    mass: Floats


def _map_eigenvalues(function: Callable[[Floats], Floats], X: Floats) -> Floats:
    values, vectors = np.linalg.eigh(X)
    mapped: Floats = (vectors * function(np.asarray(values))[..., None, :]) @ vectors.mT
    return mapped


def _to_points(root: Floats, P: Floats) -> Floats:
    whitener = np.linalg.inv(root)
    logarithm = _map_eigenvalues(lambda v: np.log(np.abs(v) + 1e-6), whitener @ P @ whitener.T)
    return logarithm.reshape(*P.shape[:-2], -1)


def _to_covariances(root: Floats, points: Floats) -> Floats:
    return root @ _map_eigenvalues(np.exp, points.reshape(-1, *root.shape)) @ root.T


def sample_covariances(problem: Problem, machine: Steady) -> Sample:
    model, n, chain = problem.model, len(problem.weights), mode_chain(problem.model)
    paths = int(np.clip(_POINTS / (ISLANDS * _SWEEPS * len(model.modes) * max(n / 4, 1)), 2, 128))
    problem.work.spend((_BURN_IN + _SWEEPS) * sweep_work(model, paths))
    sweeps = islice(kalman_paths(model, machine, paths), _BURN_IN, _BURN_IN + _SWEEPS)
    steps = [step for sweep in sweeps for step in sweep if chain.lasting[step.mode]]
    P = np.concatenate([step.W.reshape(-1, n, n) for step in steps])
    weight = np.concatenate([chain.shares[step.mode] * step.weight.ravel() for step in steps])
    mean = np.tensordot(weight, P, 1) / weight.sum()
    root = np.linalg.cholesky(mean + np.diag(1e-9 * variances(mean) + 1e-100)).astype(np.float64)
    # A given ratio costs more where the error is large. The root keeps some states for the rest.
    mass = weight * np.sqrt(variances(P) @ problem.weights + 1e-100)
    return Sample(root, _to_points(root, P), mass)


def _distances(points: Floats, means: Floats) -> Floats:
    """Their squares, less a constant for each point."""
    distances: Floats = points @ (-2 * means.T)
    distances += (means**2).sum(axis=1)
    return distances


def _k_means(points: Floats, mass: Floats, count: int, seed: int) -> Floats:
    """Weighted, and started as k-means++ does. scipy's takes no weights."""
    random, norms = np.random.default_rng([count, seed]), (points**2).sum(axis=1)
    chosen, distance = [int(mass.argmax())], np.full(len(points), np.inf)
    for _ in range(count - 1):
        to_last = norms + norms[chosen[-1]] - 2 * points @ points[chosen[-1]]
        distance = np.minimum(distance, np.where(to_last > 1e-9, to_last, 0))
        if not (sums := np.cumsum(mass * distance))[-1] > 0:
            break
        chosen.append(int(sums.searchsorted(random.random() * sums[-1])))
    means = points[chosen]
    for _ in range(_ROUNDS):
        _, cell = np.unique(_distances(points, means).argmin(axis=1), return_inverse=True)
        share = mass / np.bincount(cell, mass)[cell]
        means = csr_array((share, (cell, np.arange(len(cell))))) @ points
    return means


def centres(problem: Problem, sample: Sample, count: int, seed: int) -> tuple[Floats, Floats]:
    """Z for up to `count` states, and (clusters, states, states): how far each one's Riccati update
    is from each state."""
    problem.work.spend(count * (60 + 0.05 * len(sample.mass) + 0.002 * sample.points.size))
    model, points = problem.model, _k_means(sample.points, sample.mass, count, seed)
    Z = np.repeat(_to_covariances(sample.root, points)[:, None], len(model.modes), axis=1)
    updates = _to_points(sample.root, solve_entries(model, Z).W)
    shares = problem.member * mode_chain(model).shares[:, None]
    by_cluster = (shares / shares.sum(axis=0)).T @ updates
    return Z, _distances(by_cluster, points).swapaxes(0, 1)
