"""A machine in the long run: how often each entry is used, and how covariance moves among them.

The chain is taken to start afresh with the tiny probability RESTART at each step. That changes no
figure in double precision, and it treats every chain alike: a periodic one gets its time average,
and an entry that is left for good gets a weight in proportion to its expected visits.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import LinearOperator, gmres

from ..errors import InputError
from ..model import Model
from ..riccati import Bools, Floats, Indices, variances
from .step import Flow, solve_entries

RESTART = 1e-30
_MAX_SWEEPS = 200_000


class Start(NamedTuple):
    """What all machines for one model have in common."""

    shares: Floats  # (N,) the long-run distribution of the modes
    restarts: Floats  # (N,) the probability of a restart into each mode
    entering: Floats  # (N, n, n) the covariance with which it enters the machine
    scale: float  # of the noises and the prior


class LongRun:
    """The machine `next`, which starts in state 0, under the model's chain."""

    def __init__(self, model: Model, next: Indices, tolerance: float = 1e-13) -> None:
        self.start = start = model_start(model)
        self._flow = Flow(model.transition, _occupancy(model, next, tolerance), next, len(next))
        self.p = self._flow.p.copy()
        self.p[0] += start.restarts
        self._inverse = 1 / np.where(self.p > 0, self.p, np.inf)[..., None, None]
        # What restarts bring to state 0, and a stand-in for the entries that nothing reaches.
        self._fresh = np.where(self.p[..., None, None] > 0, 0.0, start.entering)
        self._fresh[0] = start.restarts[:, None, None] * start.entering * self._inverse[0]
        self._floor = 1e-20 * variances(start.entering).min(axis=0) + 1e-100

    def carry(self, W: Floats) -> Floats:
        """The covariance Z with which each entry is reached, if entries pass on W."""
        return self._flow.total(W) * self._inverse + self._fresh

    def move(self, F: Floats, X: Floats) -> Floats:
        """The error's second-moment operator: one step of X without noise, for F = A - M C."""
        return self._flow.total(F @ X @ F.mT) * self._inverse

    def units(self, Z: Floats) -> Floats:
        """The size against which each element of Z is judged."""
        sd = np.sqrt(variances(Z) + self._floor)
        units: Floats = sd[..., :, None] * sd[..., None, :]
        return units

    def accumulate(self, F: Floats, change: Floats, units: Floats, rtol: float) -> Floats | None:
        """Solve X = move(F, X) + change to `rtol`, or give None if that does not converge."""

        def subtract_step(flat: Floats) -> Floats:
            X = flat.reshape(change.shape)
            return (X - self.move(F, X * units) / units).ravel()

        operator = LinearOperator((change.size, change.size), subtract_step, dtype=np.float64)
        basis = int(np.clip(2**25 // change.size, 10, 120))  # at most 256 MiB where that is enough
        X, failed = gmres(operator, (change / units).ravel(), rtol=rtol, restart=basis, maxiter=4)
        return None if failed else X.reshape(change.shape) * units


@lru_cache(4)
def model_start(model: Model) -> Start:
    restarts = RESTART * (model.initial_mode + RESTART)  # even an unreachable mode needs gains
    scale = float(max(model.Q.max(), model.R.max(), model.initial_covariance.max())) or 1.0
    shares = _stationary(model.transition + restarts)
    return Start(shares, restarts, _entering_covariance(model, scale), scale)


def _stationary(T: Floats) -> Floats:
    """Grassmann, Taksar and Heyman's elimination never subtracts, so tiny shares stay accurate."""
    for j in range(len(T) - 1, 0, -1):
        T[:j, j] /= T[j, :j].sum()
        T[:j, :j] += np.outer(T[:j, j], T[j, :j])
    shares = np.ones(len(T))
    for j in range(1, len(T)):
        shares[j] = shares[:j] @ T[:j, j]
    stationary: Floats = shares / shares.sum()
    return stationary


def _occupancy(model: Model, next: Indices, tolerance: float) -> Floats:
    """The long-run probability p[s, j] of each entry."""
    N, (shares, restarts, *_) = len(model.modes), model_start(model)
    targets = (next * N + np.arange(N)).ravel()

    def settle(p: Floats) -> Floats:
        for sweep in range(_MAX_SWEEPS):
            moved = np.bincount(targets, p.ravel(), p.size).reshape(p.shape) @ model.transition
            moved[0] += restarts
            if sweep % 4 == 3:
                settled = (np.abs(moved - p).sum(axis=0) <= tolerance * shares).all()
                if settled and p[moved > 0].all():
                    return moved
            # A window is exact within 62 sweeps. Averaging settles other machines that cycle.
            p = (p + moved) / 2 if sweep > 64 and sweep % 4 == 0 else moved
        raise InputError("the long-run probabilities of the table's entries do not settle")

    # The modes begin in balance, so this only waits for the machine to forget its first state.
    p = np.zeros(next.shape)
    p[0] = shares
    p = settle(p)
    # What is left of that beginning in entries that do not recur is small, but it would outweigh
    # the restarts there, and its decay would look like a stay that never ends.
    recurrent = _recurrent(model, next)
    leftover = ~recurrent & recurrent.any(axis=0) & (p > 0)
    if leftover.any():
        p[leftover] = 0
        total = p.sum(axis=0)
        p = settle(p * shares / np.where(total > 0, total, 1))
    return p


def _recurrent(model: Model, next: Indices) -> Bools:
    """The entries to which the machine always returns."""
    N, (before, after) = len(model.modes), np.nonzero(model.transition)
    sources = (np.arange(len(next))[:, None] * N + before).ravel()
    return closed(sources, (next[:, before] * N + after).ravel(), next.size).reshape(next.shape)


def closed(sources: NDArray[Any], targets: NDArray[Any], nodes: int) -> Bools:
    """The nodes of a graph that lie in a strong component which no edge leaves."""
    graph = csr_array((np.ones(len(sources), dtype=np.bool_), (sources, targets)), (nodes, nodes))
    _, component = connected_components(graph, connection="strong")
    return ~np.isin(component, component[sources][component[sources] != component[targets]])


def _entering_covariance(model: Model, scale: float) -> Floats:
    """For each mode, the covariance with which a restart enters the machine.

    It is the Kalman filter's after a typical stay in that mode. The prior itself would spoil the
    gains of modes that are left for good, and start-up is not the steady part's job.
    """
    Z = np.broadcast_to(_first_guess(model, scale), model.A.shape)
    for step in range(1, 201):
        staying = step * (1 - model.transition.diagonal()) < 1
        staying &= variances(Z).max(axis=1) < 1e6 * scale
        if not staying.any():
            break
        Z = np.where(staying[:, None, None], solve_entries(model, Z[None]).W[0], Z)
    return Z


def _first_guess(model: Model, scale: float) -> Floats:
    """The prior, moved to where the recursion cannot mistake it for a fixed point."""
    # A singular guess could settle on a fixed point that is not the stable one.
    prior = model.initial_covariance
    prior = prior + np.diag(1e-9 * (variances(prior) + 1e-9 * scale))
    # A guess far above the noise that reaches a state would hide that state's steady growth.
    noise = variances(model.Q).max(axis=0)
    for _ in model.states:
        noise = np.where(noise > 0, noise, (model.A**2).max(axis=0) @ noise)
    shrink = np.sqrt(np.where(noise > 0, np.minimum(1, 1e6 * noise / variances(prior)), 1))
    guess: Floats = prior * np.outer(shrink, shrink)
    return guess
