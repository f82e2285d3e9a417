"""The long-run share of time that a machine spends in each entry.

The chain is taken to start afresh with the tiny probability RESTART at each step. That changes no
figure in double precision, and it treats every chain alike: a periodic one gets its time average,
and an entry that is left for good gets a weight in proportion to its expected visits.
"""

import numpy as np

from .errors import InputError
from .model import Model
from .riccati import Floats, Indices

RESTART = 1e-30
_MAX_SWEEPS = 200_000


def restart_weights(model: Model) -> Floats:
    """The probability of a restart into each mode. Even an unreachable mode needs gains."""
    return RESTART * (model.initial_mode + RESTART)


def mode_shares(model: Model) -> Floats:
    """The long-run distribution of the modes.

    Grassmann, Taksar and Heyman's elimination never subtracts, so tiny shares stay accurate.
    """
    T = model.transition + restart_weights(model)
    for j in range(len(T) - 1, 0, -1):
        T[:j, j] /= T[j, :j].sum()
        T[:j, :j] += np.outer(T[:j, j], T[j, :j])
    shares = np.ones(len(T))
    for j in range(1, len(T)):
        shares[j] = shares[:j] @ T[:j, j]
    return shares / shares.sum()


def occupancy(model: Model, next: Indices) -> Floats:
    """The long-run probability p[s, j] of each entry, for a machine that starts in state 0."""
    N, shares, restarts = len(model.modes), mode_shares(model), restart_weights(model)
    targets = (next * N + np.arange(N)).ravel()
    # The modes begin in balance, so this only waits for the machine to forget its first state.
    p = np.zeros(next.shape)
    p[0] = shares
    for sweep in range(_MAX_SWEEPS):
        moved = np.bincount(targets, p.ravel(), p.size).reshape(p.shape) @ model.transition
        moved[0] += restarts
        if np.all(np.abs(moved - p).sum(axis=0) <= 1e-13 * shares) and np.all(p[moved > 0] > 0):
            return moved
        # A window is exact within 62 sweeps. Averaging settles other machines that cycle.
        p = moved if sweep < 64 else (p + moved) / 2
    raise InputError("the long-run probabilities of the table's entries do not settle")
