"""Proofs that no filter at all can be mean-square stable.

While the chain stays within some set of modes, an error in a subspace that none of them measures
goes uncorrected. If its second moment grows faster than such stays become rare, the mean error is
infinite even for the Kalman filter. For packet loss this is the known critical arrival rate.
"""

import numpy as np
from scipy.linalg import null_space, qr

from ..model import Model
from ..riccati import Floats
from .spectral import MARGINAL, spectral_radius
from .structure import unobservable


def why_no_filter_is_stable(model: Model) -> str | None:
    """The reason, if one of the tried sets of modes proves it. None proves nothing."""
    if hidden := unobservable(model):
        return (
            f"no output reveals the error in {', '.join(map(repr, hidden))}, and it never decays. "
            "Measure it, or damp it in A"
        )
    N, measured = len(model.modes), model.measured
    sets = [*np.eye(N, dtype=np.bool_), ~measured.any(axis=1), *~measured.T]
    sets += [
        *(np.abs(model.C).sum(axis=1) == 0).T,
        np.ones(N, dtype=np.bool_),
    ]  # blind to one state; all modes
    for modes in dict.fromkeys(
        tuple(np.flatnonzero(chosen).tolist()) for chosen in sets if chosen.any()
    ):
        if (growth := _hidden_growth(model, list(modes))) >= 1 - MARGINAL:
            names = ", ".join(repr(model.modes[j]) for j in modes)
            where = "in any mode" if len(modes) == N else f"during a stay in {names}"
            fate = f"grows {growth:.4g}-fold a step" if growth > 1.001 else "never decays"
            return (
                f"part of the state is not measured {where}, and its mean square error "
                f"{fate}. Measure it more often, or damp it in A"
            )
    return None


def _hidden_growth(model: Model, modes: list[int]) -> float:
    A, T = model.A[modes], model.transition[np.ix_(modes, modes)]
    hidden = _hidden_projectors(A, model.C[modes], T)
    if not hidden.any():
        return 0.0
    F = A @ hidden

    def move(Y: Floats) -> Floats:
        return np.tensordot(T.T, F @ Y @ F.mT, 1)

    return spectral_radius(move, hidden)


def _hidden_projectors(A: Floats, C: Floats, T: Floats) -> Floats:
    """For each mode, the projector on the states that no path of these modes ever reveals."""
    eye = np.eye(A.shape[1])
    sizes = np.linalg.norm(C, axis=2, keepdims=True)
    C = C / np.where(sizes > 0, sizes, 1)
    A = A / np.maximum(np.linalg.norm(A, axis=(1, 2), keepdims=True), 1e-300)
    hidden = np.broadcast_to(eye, A.shape)
    while True:
        bases = []
        for j in range(len(A)):
            revealed = (eye - hidden[T[j] > 0]) @ A[j]
            rows = np.vstack([C[j], eye - hidden[j], *revealed])
            largest = np.linalg.norm(rows, 2)
            rows = qr(rows, mode="r")[0][: len(eye)]  # square, so that the SVD stays small
            bases.append(null_space(rows, 1e-11 / largest) if largest > 1e-11 else eye)
        before, hidden = hidden, np.array([basis @ basis.T for basis in bases])
        if np.allclose(before, hidden, atol=1e-6):
            return hidden
