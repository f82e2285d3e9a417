"""The exact Kalman arithmetic that the estimator uses away from the table."""

from typing import NamedTuple

import numpy as np

from ...gains_store import riccati
from ...gains_store.riccati import (
    Bools,
    Floats,
    System,
    filtered_covariance,
    predicted_covariance,
    symmetric,
    with_real_deviations,
)


class Step(NamedTuple):
    x: Floats
    P: Floats
    x_next: Floats
    P_next: Floats


def wrap(angle: Floats) -> Floats:
    """Into [-pi, pi]. Angles that are already there keep every bit."""
    return angle - 2 * np.pi * np.rint(angle * (0.5 / np.pi))


def innovation(system: System, x: Floats, y: Floats, present: Bools, angles: Bools) -> Floats:
    """e = y - C x, with 0 for absent outputs, for one step or a batch."""
    e = np.where(present, y, 0.0) - (system.C @ x[..., None])[..., 0]
    return np.where(angles, wrap(e), e) if angles.any() else e


def solve(Phi: Floats, sides: Floats) -> Floats:
    try:
        return riccati.solve(Phi, sides)
    except np.linalg.LinAlgError:  # an exact sensor measures what is already known exactly
        return np.linalg.pinv(Phi, hermitian=True) @ sides


def predict(system: System, x: Floats, P: Floats) -> Step:
    """A step without a measurement."""
    A = system.A
    return Step(x, with_real_deviations(P), A @ x, symmetric(A @ P @ A.T + system.Q))


def update(system: System, x: Floats, P: Floats, e: Floats) -> tuple[Step, float]:
    """A step with the innovation e, and its NIS."""
    A, C, _, R, S = system
    n, PC = len(x), P.dot(C.T)
    rows = np.concatenate([PC, A.dot(PC) + S, e[None]])
    solved = solve(C.dot(PC) + R, rows.T).T
    K, M = solved[:n], solved[n:-1]
    filtered = with_real_deviations(filtered_covariance(system, P, K))
    step = Step(x + K.dot(e), filtered, A.dot(x) + M.dot(e), predicted_covariance(system, P, M))
    return step, abs(float(solved[-1] @ e))


def coast(system: System, x: Floats, P: Floats, drive: Floats, steps: int) -> tuple[Floats, Floats]:
    """Predict x+ = A x + drive over many steps, by repeated squaring. The result may overflow."""
    A, Q = system.A, system.Q
    with np.errstate(over="ignore", invalid="ignore"):
        while steps:
            if steps & 1:
                x, P = A @ x + drive, A @ P @ A.T + Q
            A, Q, drive = A @ A, A @ Q @ A.T + Q, A @ drive + drive
            steps >>= 1
        return x, symmetric(P)
