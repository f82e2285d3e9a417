"""The Kalman filter over a whole track, and the fixed-interval smoother on top of it."""

from typing import NamedTuple

import numpy as np

from ..gains_store.riccati import Bools, Floats, System, innovation_covariance, solve_or_project
from ..node.estimator import Estimator
from .track import Track


class ForwardPass(NamedTuple):
    """Each field has the step as its first axis."""

    x: Floats  # filtered
    P: Floats  # its covariance
    P_prior: Floats
    afresh: Bools  # the prior does not follow from the step before, and P_prior is a stand-in
    used: Bools  # the outputs that were present and passed the gate
    e: Floats  # their innovations, with 0 for the others
    system: System  # the step's matrices, measuring only those outputs

    def whitened(self) -> Floats:
        """Innovations that are independent and standard normal if the model is right."""
        values, vectors = np.linalg.eigh(innovation_covariance(self.system, self.P_prior))
        scale = np.sqrt(np.where(values > 0, values, np.inf))
        root = (vectors / scale[:, None, :]) @ vectors.mT
        return np.where(self.used, (root @ self.e[..., None])[..., 0], np.nan)


def forward_pass(estimator: Estimator, track: Track) -> ForwardPass:
    """`estimator` has no table."""
    model, steps, n = estimator.model, len(track.modes), len(estimator.model.states)
    x, e, (P, P_prior) = np.empty((steps, n)), np.empty(track.y.shape), np.empty((2, steps, n, n))
    afresh = track.starts.copy()
    for k, j in enumerate(track.modes):
        if track.midstream[k]:
            estimator.memory.start_midstream()
        elif track.starts[k]:
            estimator.reset()
        P_prior[k] = estimator.memory.prediction().covariance(slice(None))
        estimate = estimator.step(model.modes[j], track.y[k], track.u_prev[k], u=track.u[k])
        x[k], P[k], e[k] = estimate.x, estimate.cov, estimate.innovation
        if "reacquired" in estimate.flags or "diffuse" in estimate.flags:
            afresh[k], P_prior[k], e[k] = True, P[k], 0
        if "rejected" in estimate.flags:
            e[k] = np.nan
    used = ~np.isnan(e)
    system = model.system.mode(track.modes).measuring(used)
    return ForwardPass(x, P, P_prior, afresh, used, np.nan_to_num(e), system)


def smooth(estimator: Estimator, track: Track) -> Floats:
    """The estimate of each step's state from the whole track.

    This is the backward recursion in Durbin and Koopman's form, which inverts no state covariance.
    With L = A - M C, r[k-1] = C' Phi^-1 e + L' r[k] and x_smooth = x + P (A - S R^-1 C)' r[k].
    """
    x, P, P_prior, afresh, _, e, system = forward_pass(estimator, track)
    A, C, _, R, S = system
    Phi = innovation_covariance(system, P_prior)
    sides = np.concatenate([(A @ P_prior @ C.mT + S).mT, e[..., None]], axis=-1)
    solved = solve_or_project(Phi, sides)
    L = A - solved[..., :-1].mT @ C
    news = (C.mT @ solved[..., -1:])[..., 0]
    onward = P @ (A - solve_or_project(R, S.mT).mT @ C if S.any() else A).mT
    r = np.zeros(x.shape[1])
    for k in reversed(range(len(x))):
        x[k] += onward[k] @ r
        r = np.zeros_like(r) if afresh[k] else r @ L[k] + news[k]
    return x
