"""The Kalman filter over a whole track, and the fixed-interval smoother on top of it."""

from typing import NamedTuple

import numpy as np

from ..gains_store.riccati import Bools, Floats, System, innovation_covariance
from ..gains_store.table import Table
from ..node.estimator import Estimator, kalman
from ..node.estimator.walker import Memory
from .track import Track


class ForwardPass(NamedTuple):
    """Each field has the step as its first axis."""

    x: Floats  # filtered
    P_prior: Floats
    used: Bools  # the outputs that were present and passed the gate
    e: Floats  # their innovations, with 0 for the others
    system: System  # the step's matrices, measuring only those outputs

    def whitened(self) -> Floats:
        """Innovations that are independent and standard normal if the model is right."""
        values, vectors = np.linalg.eigh(innovation_covariance(self.system, self.P_prior))
        scale = np.sqrt(np.where(values > 0, values, np.inf))
        root = (vectors / scale[:, None, :]) @ vectors.mT
        return np.where(self.used, (root @ self.e[..., None])[..., 0], np.nan)


def forward_pass(table: Table, track: Track, gate: float | None) -> ForwardPass:
    model, estimator = table.model, Estimator(table, gate, online=True)
    steps, n = len(track.modes), len(model.states)
    x, x_prior, P = np.empty((steps, n)), np.empty((steps, n)), np.empty((steps, n, n))
    used = model.measured[track.modes] & np.isfinite(track.y)
    for k, j in enumerate(track.modes):
        if track.midstream[k]:
            estimator._start_midstream()
        elif track.starts[k]:
            estimator.reset()
        before, _ = estimator._bounded(Memory(*estimator._memory), ())
        pushed = model.B[before.mode] @ track.u_prev[k] if before.mode >= 0 else 0
        x_prior[k], P[k] = before.x_next + pushed, before.P
        estimate = estimator.step(model.modes[j], track.y[k], track.u_prev[k])
        x[k] = estimate.x
        used[k] &= "rejected" not in estimate.flags
    system = model.system.mode(track.modes).measuring(used)
    return ForwardPass(
        x, P, used, kalman.innovation(system, x_prior, track.y, used, model._is_angle), system
    )


def smooth(table: Table, track: Track, gate: float | None) -> Floats:
    """The estimate of each step's state from the whole track.

    This is the backward recursion in Durbin and Koopman's form, which inverts no state covariance.
    With L = A - M C, r[k-1] = C' Phi^-1 e + L' r[k] and x_smooth = x + P L' r[k].
    """
    x, P, _, e, system = forward_pass(table, track, gate)
    A, C, _, _, S = system
    Phi = innovation_covariance(system, P)
    sides = np.concatenate([(A @ P @ C.mT + S).mT, e[..., None]], axis=-1)
    solved = kalman.solve(Phi, sides)
    L = A - solved[..., :-1].mT @ C
    news = (C.mT @ solved[..., -1:])[..., 0]
    r = np.zeros(x.shape[1])
    for k in reversed(range(len(x))):
        r = r @ L[k]
        x[k] += P[k] @ r
        r = np.zeros_like(r) if track.starts[k] else r + news[k]
    return x
