"""Exact discretisation of dx/dt = A x + B u + w, where w is white with spectral density Q."""

import numpy as np

from ..riccati import Floats, symmetric

_TERMS = 24  # of the exponential's series: for a norm of 1, the rest is below 1e-24


def discretise(
    A: Floats, B: Floats, Q: Floats, dt: float, with_scipy: bool = True
) -> tuple[Floats, Floats, Floats]:
    """A, B and Q for steps of dt, with the input held over each step. They may overflow.

    Van Loan's method needs exp(-A dt), which overflows for a stiff system. So it is applied to a
    short step, which is then doubled up to dt.

    with_scipy: take its exponential, on whose last bits the checksums of tables depend. The plain
    series is as good for such a step, and spares a model that has no table the import.
    """
    if with_scipy:
        from scipy.linalg import expm
    else:
        expm = _series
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


def _series(X: Floats) -> Floats:
    identity = np.eye(len(X))
    total = identity
    for k in range(_TERMS, 0, -1):
        total = identity + X @ total / k
    return total
