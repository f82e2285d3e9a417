"""Exact discretisation of dx/dt = A x + B u + w, where w is white with spectral density Q."""

import numpy as np
from scipy.linalg import expm

from ..riccati import Floats, symmetric


def discretise(A: Floats, B: Floats, Q: Floats, dt: float) -> tuple[Floats, Floats, Floats]:
    """A, B and Q for steps of dt, with the input held over each step. They may overflow.

    Van Loan's method needs exp(-A dt), which overflows for a stiff system. So it is applied to a
    short step, which is then doubled up to dt.
    """
    n, q = B.shape
    doublings = int(np.ceil(np.log2(max(float(np.linalg.norm(A, 1)) * dt, 1))))
    step, scale = dt / 2**doublings, float(np.abs(Q).max()) or 1.0
    moved = expm(step * np.block([[A, B], [np.zeros((q, n + q))]]))
    noise = expm(step * np.block([[-A, Q / scale], [np.zeros((n, n)), A.T]]))
    A, B = moved[:n, :n], moved[:n, n:]
    Q = scale * A @ noise[:n, n:]
    with np.errstate(over="ignore", invalid="ignore"):
        for _ in range(doublings):
            A, B, Q = A @ A, A @ B + B, A @ Q @ A.T + Q
        return A, B, symmetric(Q)
