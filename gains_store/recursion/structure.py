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

# Shares below which something is taken for what rounding left of a 0.
_ELEMENT_OF_A = 1e-16
_SINGULAR_VALUE = 1e-12
_ELEMENT_OF_BASIS = 1e-14
_SHARE_OF_STATE = 1e-9  # in a subspace

_LEAST_UNIT = 1e-140  # a state that is reached more weakly keeps the user's unit
_SAME_MATRIX = 1e-12
_SAME_EIGENVALUE = 2e-5
_NOT_DECAYING = 1 - 1e-5  # the magnitude of an eigenvalue


class Learnt(NamedTuple):
    """A model's constants: states without noise, which are learnt ever better."""

    model: Model  # in which the constants are known exactly, once the chain is where it stays
    constants: tuple[str, ...]


class _Subspace(NamedTuple):
    """A part of the state space."""

    basis: Floats  # (n, dimension), orthonormal in these units
    unit: Floats  # (n,) of each state


@lru_cache(8)
def unobservable(model: Model) -> tuple[str, ...]:
    """The states that have a share in an error which no mode measures, and which never decays."""
    all_modes = np.ones(len(model.modes), dtype=np.bool_)
    all_rows = model.C.reshape(-1, len(model.states))
    # What C never reveals is what C' never reaches in the transposed system.
    basis, unit = _unreached(model.A.mT, all_rows.T)
    F = (basis.T * unit) @ model.A @ (basis / unit[:, None])
    if _growth(model, all_modes, F) >= 1 - MARGINAL:
        return _names(model, all_modes, basis, F)
    return ()


@lru_cache(8)
def learnt(model: Model) -> Learnt:
    """Each set of modes that is never left has constants of its own."""
    classes = mode_chain(model).classes
    A = model.A.copy()
    constants: set[str] = set()
    for number in np.unique(classes[classes >= 0]):
        modes = classes == number
        basis, unit = _unreached(A[modes], np.hstack(list(model.Q[modes])))
        into = basis.T / unit
        back = basis * unit[:, None]
        F = into @ A[modes] @ back  # how the part without noise moves
        if abs(_growth(model, modes, F) - 1) <= MARGINAL:
            constants.update(_names(model, modes, basis, F.mT))
            A[modes] -= A[modes] @ back @ into  # so its error is not carried on
    names = tuple(state for state in model.states if state in constants)
    if names and not unobservable(model):
        return Learnt(replace(model, A=A), names)
    return Learnt(model, names)


def _unreached(A: Floats, columns: Floats) -> _Subspace:
    """What no product of the A's carries any of `columns` into."""
    n = len(columns)
    A = np.unique(A, axis=0)
    A = np.where(np.abs(A) > _ELEMENT_OF_A * np.abs(A).max(), A, 0)  # what discretising left of a 0
    unit = _units(A, columns)
    A = A * (unit / unit[:, None])
    reached = columns / unit[:, None]
    reached = reached / np.maximum(np.abs(reached).max(axis=0), 1e-300)

    # Each round takes out of the rest what was last reached, and carries that one step on.
    rest = np.eye(n)
    while rest.size and reached.size:
        square = qr(reached.T @ rest, mode="r")[0][:n]  # so that the SVD stays small
        vectors, values, _ = np.linalg.svd(square.T)
        rank = np.count_nonzero(values > _SINGULAR_VALUE)
        rest = rest @ vectors
        reached = np.hstack(list(A @ rest[:, :rank]))
        rest = rest[:, rank:]
    return _Subspace(np.where(np.abs(rest) > _ELEMENT_OF_BASIS, rest, 0), unit)


def _units(A: Floats, columns: Floats) -> Floats:
    """Each state's unit is how strongly it is reached, so that the user's units decide nothing."""
    unit = np.abs(columns).max(axis=1)
    for _ in range(len(columns)):
        through_A = (np.abs(A) * unit).max(axis=(0, 2))
        unit = np.where(unit > 0, unit, through_A)
    return np.where(unit > _LEAST_UNIT, unit, 1.0)


def _growth(model: Model, modes: Bools, F: Floats) -> float:
    """Of the mean square of an error that each of these modes multiplies by its F."""
    if not F.size:
        return 0.0
    if np.allclose(F, F[0], rtol=_SAME_MATRIX, atol=0):
        # Rounding splits a repeated eigenvalue by a root of itself, and leaves the mean alone.
        values = np.linalg.eigvals(F[0])
        largest = values[np.abs(values).argmax()]
        repeats = values[np.abs(values - largest) < _SAME_EIGENVALUE]
        return float(np.abs(repeats.mean()) ** 2)
    T = model.transition[np.ix_(modes, modes)]
    start = np.broadcast_to(np.eye(F.shape[-1]), F.shape)
    return spectral_radius(lambda Y: np.tensordot(T.T, F @ Y @ F.mT, 1), start)


def _names(model: Model, modes: Bools, basis: Floats, F: Floats) -> tuple[str, ...]:
    """The states in the part of `basis` that does not decay in the commonest of these modes.

    If all decays in that mode, they are those of the whole basis.
    """
    commonest = mode_chain(model).shares[modes].argmax()
    _, vectors, lasting = schur(F[commonest], sort=lambda re, im: np.hypot(re, im) > _NOT_DECAYING)
    if lasting > 0:
        vectors = vectors[:, :lasting]
    shares = ((basis @ vectors) ** 2).sum(axis=1)
    return tuple(model.states[i] for i in np.flatnonzero(shares > _SHARE_OF_STATE))
