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

_NOTABLE_GROWTH = 1.001  # a step; an error that grows less is said not to decay
_UNSEEN = 1e-11  # a singular value that counts as 0, with A and the rows of C scaled to 1
_SAME_PROJECTOR = 1e-6


def why_no_filter_is_stable(model: Model) -> str | None:
    """The reason, if one of the tried sets of modes proves it. None proves nothing."""
    hidden = unobservable(model)
    if hidden:
        return (
            f"no output reveals the error in {', '.join(map(repr, hidden))}, and it never decays. "
            "Measure it, or damp it in A"
        )
    for modes in _suspect_sets(model):
        growth = _hidden_growth(model, list(modes))
        if growth >= 1 - MARGINAL:
            return _reason(model, modes, growth)
    return None


def _suspect_sets(model: Model) -> list[tuple[int, ...]]:
    """The sets of modes in which something is likely to go unmeasured, each once."""
    N = len(model.modes)
    each_alone = np.eye(N, dtype=np.bool_)
    measuring_nothing = ~model.measured.any(axis=1)
    lacking_each_output = ~model.measured.T
    blind_to_each_state = (np.abs(model.C).sum(axis=1) == 0).T
    all_modes = np.ones(N, dtype=np.bool_)
    masks = [*each_alone, measuring_nothing, *lacking_each_output, *blind_to_each_state, all_modes]
    sets = [tuple(np.flatnonzero(mask).tolist()) for mask in masks if mask.any()]
    return list(dict.fromkeys(sets))


def _reason(model: Model, modes: tuple[int, ...], growth: float) -> str:
    names = ", ".join(repr(model.modes[j]) for j in modes)
    where = "in any mode" if len(modes) == len(model.modes) else f"during a stay in {names}"
    fate = f"grows {growth:.4g}-fold a step" if growth > _NOTABLE_GROWTH else "never decays"
    return (
        f"part of the state is not measured {where}, and its mean square error "
        f"{fate}. Measure it more often, or damp it in A"
    )


def _hidden_growth(model: Model, modes: list[int]) -> float:
    """By how much a step multiplies the unmeasured error's mean square, while the stay lasts."""
    A = model.A[modes]
    T = model.transition[np.ix_(modes, modes)]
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
        before = hidden
        projectors = []
        for j in range(len(A)):
            # A state stays hidden if C misses it, and A takes it to what each next mode hides.
            revealed_later = (eye - before[T[j] > 0]) @ A[j]
            basis = _null_space(np.vstack([C[j], eye - before[j], *revealed_later]))
            projectors.append(basis @ basis.T)
        hidden = np.array(projectors)
        if np.allclose(before, hidden, atol=_SAME_PROJECTOR):
            return hidden


def _null_space(rows: Floats) -> Floats:
    n = rows.shape[1]
    largest = np.linalg.norm(rows, 2)
    if not largest > _UNSEEN:
        return np.eye(n)
    square = qr(rows, mode="r")[0][:n]  # so that the SVD stays small
    basis: Floats = null_space(square, _UNSEEN / largest)
    return basis
