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
    norm = float(np.linalg.norm(A, 1))
    doublings = int(np.ceil(np.log2(max(norm * dt, 1))))
    step = dt / 2**doublings
    scale = float(np.abs(Q).max()) or 1.0  # keeps the units of Q out of the exponential

    motion = expm(step * np.block([[A, B], [np.zeros((q, n + q))]]))
    noise = expm(step * np.block([[-A, Q / scale], [np.zeros((n, n)), A.T]]))
    A = motion[:n, :n]
    B = motion[:n, n:]
    Q = scale * A @ noise[:n, n:]
    with np.errstate(over="ignore", invalid="ignore"):
        for _ in range(doublings):
            Q = A @ Q @ A.T + Q
            B = A @ B + B
            A = A @ A
        return A, B, symmetric(Q)
