"""A steady machine's stability, its real error, and its distance from the Kalman filter."""

from itertools import islice
from typing import NamedTuple

import numpy as np

from ..model import Model
from ..riccati import Floats, predicted_covariance, symmetric
from .cost_to_go import cost_to_go
from .kalman_paths import ISLANDS, kalman_paths
from .long_run import LongRun
from .spectral import MARGINAL, spectral_radius
from .steady import Steady
from .step import Progress, quiet


class Limit(NamedTuple):
    """The Kalman filter's long-run cost, which no filter that knows the modes can beat."""

    value: float
    error: float  # the standard error of `value`
    gap: float  # by which the machine's cost is above it, as a share


def error_radius(model: Model, machine: Steady, run: LongRun) -> float:
    """The spectral radius of the error's second-moment operator. Below 1 is mean-square stable."""
    F, units = model.A - machine.M @ model.C, run.units(machine.Z)
    start = np.broadcast_to(np.eye(F.shape[-1]), F.shape)
    return spectral_radius(lambda X: run.move(F, X * units) / units, start)


def stability(radius: float) -> str:
    return "marginal" if abs(radius - 1) <= MARGINAL else "stable" if radius < 1 else "unstable"


def true_covariances(plant: Model, machine: Steady, run: LongRun) -> Floats | None:
    """Each entry's covariance when these gains run on `plant`, or None if it does not settle."""
    F, Z = plant.A - machine.M @ plant.C, machine.Z
    for _ in range(40):
        for _ in range(50):
            last, Z = Z, run.carry(predicted_covariance(plant.system, Z, machine.M))
        units = run.units(Z)
        if np.abs((Z - last) / units).max() <= 1e-11:
            return Z
        if (correction := run.accumulate(F, Z - last, units, 1e-6)) is not None:
            Z = symmetric(last + correction)
    return None


def kalman_limit(
    model: Model, machine: Steady, weights: Floats, radius: float, progress: Progress = quiet
) -> Limit:
    """Estimate the limit from the machine's excess over it, which is far less noisy.

    The machine's error is the Kalman filter's plus a part that is independent of it, and that the
    Kalman innovations drive through D = M - M_kalman. So the excess is exactly the mean of
    trace(slope D Phi D'), with the slope of the cost-to-go.
    """
    sweeps = 1000 if stability(radius) == "marginal" else 20_000
    ahead = cost_to_go(model, machine.next, machine.M, weights, 1e-6, sweeps)
    slope = ahead.expected(model).along(machine.next).slope
    # The paths start from the machine's covariances, which take this long to be forgotten.
    burn_in = int(np.clip(6 / max(1 - radius, 1e-9), 30, 1500))
    size = len(model.states) + len(model.outputs)
    paths = int(np.clip(10**6 / (burn_in * size * ISLANDS), 8, 128))
    excess, steps = np.zeros(ISLANDS), kalman_paths(model, machine, weights, paths)
    for k, (weight, state, mode, _, M, Phi) in enumerate(islice(steps, 3 * burn_in)):
        progress("Estimating the Kalman limit", k / (3 * burn_in))
        if k >= burn_in:
            D = machine.M[state, mode] - M
            excess += np.einsum("ip,ipab,ipab->i", weight, slope[state, mode] @ D, D @ Phi)
    excess /= 2 * burn_in
    value = machine.cost(weights) - float(excess.mean())
    error = float(excess.std(ddof=1) / np.sqrt(ISLANDS))
    return Limit(value, error, float(excess.mean()) / value if value > 0 else 0.0)
