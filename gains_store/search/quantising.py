"""Machines whose states are typical Kalman covariances. They do well where modes are sticky."""

from collections.abc import Callable
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ..recursion import solve_entries
from ..recursion.kalman_paths import kalman_paths
from ..recursion.long_run import model_start
from ..recursion.steady import Steady
from ..riccati import Floats, Indices, variances
from .rewiring import Problem

_BURN_IN, _SNAPSHOTS, _SPACING = 60, 12, 5  # steps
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
    n = len(problem.weights)
    paths = kalman_paths(problem.model, machine, problem.weights, int(np.clip(600 // n, 4, 80)))
    steps = list(islice(paths, _BURN_IN, _BURN_IN + _SNAPSHOTS * _SPACING, _SPACING))
    P = np.concatenate([step.P.reshape(-1, n, n) for step in steps])
    weight = np.concatenate([step.weight.ravel() for step in steps])
    mean = np.tensordot(weight, P, 1) / weight.sum()
    root = np.linalg.cholesky(mean + np.diag(1e-9 * variances(mean) + 1e-100)).astype(np.float64)
    # A given ratio costs more where the error is large. The root keeps some states for the rest.
    mass = weight * np.sqrt(variances(P) @ problem.weights + 1e-100)
    return Sample(root, _to_points(root, P), mass)


def _nearest(points: Floats, centres: Floats) -> Indices:
    distances = points @ (-2 * centres.T)
    distances += (centres**2).sum(axis=1)
    nearest: Indices = distances.argmin(axis=-1).astype(np.int32)
    return nearest


def _k_means(points: Floats, mass: Floats, count: int) -> Floats:
    """Weighted, and started as k-means++ does. scipy's takes no weights."""
    random, norms = np.random.default_rng(count), (points**2).sum(axis=1)
    chosen, distance = [int(mass.argmax())], np.full(len(points), np.inf)
    for _ in range(count - 1):
        to_last = norms + norms[chosen[-1]] - 2 * points @ points[chosen[-1]]
        distance = np.minimum(distance, np.where(to_last > 1e-9, to_last, 0))
        if not (sums := np.cumsum(mass * distance))[-1] > 0:
            break
        chosen.append(int(sums.searchsorted(random.random() * sums[-1])))
    centres = points[chosen]
    for _ in range(_ROUNDS):
        _, cell = np.unique(_nearest(points, centres), return_inverse=True)
        share = mass / np.bincount(cell, mass)[cell]
        centres = csr_array((share, (cell, np.arange(len(cell))))) @ points
    return centres


def quantised(problem: Problem, sample: Sample, centres: int) -> Steady | None:
    """The machine in which each centre leads to the one nearest to its Riccati update."""
    model, points = problem.model, _k_means(sample.points, sample.mass, centres)
    Z = np.broadcast_to(
        _to_covariances(sample.root, points)[:, None], (len(points), *model.A.shape)
    )
    updates = _to_points(sample.root, solve_entries(model, Z).W)
    shares = problem.member * model_start(model).shares[:, None]
    by_cluster = (shares / shares.sum(axis=0)).T @ updates
    return problem.solve(_nearest(by_cluster, points)[:, problem.labels], Z)
