"""The parts of a state that have no ordinary steady error, found from the matrices alone.

A part that no output reveals, and that does not decay, never settles. A constant without noise is
learnt better and better, so its steady gain is 0, which the recursion would only creep towards.
"""

from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr, schur

from ..model import Model
from ..riccati import Bools, Floats
from .chain import mode_chain
from .spectral import MARGINAL, spectral_radius


class Learnt(NamedTuple):
    model: Model  # in which the constants are known exactly, once the chain is where it stays
    constants: tuple[str, ...]


@lru_cache(8)
def unobservable(model: Model) -> tuple[str, ...]:
    """The states that have a share in an error which no mode measures, and which never decays."""
    C, modes = model.C.reshape(-1, len(model.states)), np.ones(len(model.modes), dtype=np.bool_)
    basis, unit = _unreached(model.A.mT, C.T)
    F = (basis.T * unit) @ model.A @ (basis / unit[:, None])
    return _names(model, modes, basis, F) if _growth(model, modes, F) >= 1 - MARGINAL else ()


@lru_cache(8)
def learnt(model: Model) -> Learnt:
    classes, A, constants = mode_chain(model).classes, model.A.copy(), set[str]()
    for modes in (classes == number for number in np.unique(classes[classes >= 0])):
        basis, unit = _unreached(A[modes], np.hstack(list(model.Q[modes])))
        into, back = basis.T / unit, basis * unit[:, None]
        F = into @ A[modes] @ back
        if abs(_growth(model, modes, F) - 1) <= MARGINAL:
            constants.update(_names(model, modes, basis, F.mT))
            A[modes] -= A[modes] @ back @ into
    names = tuple(state for state in model.states if state in constants)
    return Learnt(replace(model, A=A) if names and not unobservable(model) else model, names)


def _unreached(A: Floats, columns: Floats) -> tuple[Floats, Floats]:
    """A basis of what no product of the A's carries any of `columns` into, and its states' units.

    Each state's unit is how strongly it is reached, so that the user's units decide nothing.
    """
    A, n = np.unique(A, axis=0), len(columns)
    A = np.where(np.abs(A) > 1e-16 * np.abs(A).max(), A, 0)  # what discretising left of a 0
    unit = np.abs(columns).max(axis=1)
    for _ in range(n):
        unit = np.where(unit > 0, unit, (np.abs(A) * unit).max(axis=(0, 2)))
    unit = np.where(unit > 1e-140, unit, 1.0)
    A, new = A * (unit / unit[:, None]), columns / unit[:, None]
    new, rest = new / np.maximum(np.abs(new).max(axis=0), 1e-300), np.eye(n)
    while rest.size and new.size:
        vectors, values, _ = np.linalg.svd(qr(new.T @ rest, mode="r")[0][:n].T)
        rest, rank = rest @ vectors, np.count_nonzero(values > 1e-12)
        new, rest = np.hstack(list(A @ rest[:, :rank])), rest[:, rank:]
    return np.where(np.abs(rest) > 1e-14, rest, 0), unit


def _growth(model: Model, modes: Bools, F: Floats) -> float:
    """Of the mean square of an error that each of these modes multiplies by its F."""
    if not F.size:
        return 0.0
    if np.allclose(F, F[0], rtol=1e-12, atol=0):
        # Rounding splits a repeated eigenvalue by a root of itself, and leaves the mean alone.
        values = np.linalg.eigvals(F[0])
        top = values[np.abs(values).argmax()]
        return float(np.abs(values[np.abs(values - top) < 2e-5].mean()) ** 2)
    T = model.transition[np.ix_(modes, modes)]
    start = np.broadcast_to(np.eye(F.shape[-1]), F.shape)
    return spectral_radius(lambda Y: np.tensordot(T.T, F @ Y @ F.mT, 1), start)


def _names(model: Model, modes: Bools, basis: Floats, F: Floats) -> tuple[str, ...]:
    """The states in the part of `basis` that does not decay in the commonest of these modes."""
    usual = F[mode_chain(model).shares[modes].argmax()]
    _, vectors, count = schur(usual, sort=lambda re, im: np.hypot(re, im) > 1 - 1e-5)
    shares = ((basis @ vectors[:, : count or None]) ** 2).sum(axis=1)
    return tuple(state for state, share in zip(model.states, shares, strict=True) if share > 1e-9)
