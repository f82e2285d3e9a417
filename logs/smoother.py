"""The Kalman filter over a whole track, with its matrices, and the smoother on top of it."""

from math import isqrt
from typing import NamedTuple

import numpy as np

from ..gains_store.model import Model
from ..gains_store.riccati import Bools, Floats, System, solve_or_project, symmetric, variances
from ..node.estimator import Estimator
from ..node.estimator.estimate import DIFFUSE, REACQUIRED
from .track import Pass, Track

_LOST_DIGITS = 1e-5  # of a variance is left, where its smoothed value is worked out another way


class ForwardPass(NamedTuple):
    """Each field has the row as its first axis."""

    x: Floats  # filtered
    P: Floats  # its covariance
    F: Floats  # takes its error to the next row's prior; 0 if that does not follow from it
    Q: Floats  # the noise that is added on the way
    P_prior: Floats
    used: Bools  # the outputs that were present and passed the gate, after a prior that follows
    e: Floats  # their innovations, with 0 for the others
    C: Floats  # with rows of 0 for the others
    Phi: Floats  # the covariance of e

    def whitened(self) -> Floats:
        """Innovations that are independent and standard normal if the model is right."""
        values, vectors = np.linalg.eigh(self.Phi)
        scale = np.sqrt(np.where(values > 0, values, np.inf))
        root = (vectors / scale[:, None, :]) @ vectors.mT
        return np.where(self.used, (root @ self.e[..., None])[..., 0], np.nan)


@np.errstate(all="ignore")
def forward_pass(estimator: Estimator, track: Track) -> ForwardPass:
    """`estimator` has no table."""
    model, found = estimator.model, Pass(estimator, track)
    x, P, e = found(lambda p: p.x), found(lambda p: p.cov), found(lambda p: p.innovation)
    afresh = track.starts | (found(lambda p: p.flag_bits) & (REACQUIRED | DIFFUSE) > 0)
    used = np.isfinite(e) & ~found(lambda p: p.verdicts()[1])[:, model.owners]
    A, C, Q, R, S = _system(model, track).measuring(used)
    if model.S.any():  # what the measurement has told of the process noise
        told = solve_or_project(R, S.mT).mT
        A, Q = A - told @ C, Q - told @ S.mT
    F, Q = _across_gaps(model, track, A, Q)
    cut = np.append(afresh[1:], True)
    F[cut], Q[cut], used[afresh] = 0, 0, False
    P_prior, C = np.roll(F @ P @ F.mT + Q, 1, axis=0), C * used[..., None]
    R[afresh] = np.eye(R.shape[-1])
    return ForwardPass(x, P, F, Q, P_prior, used, np.where(used, e, 0), C, C @ P_prior @ C.mT + R)


def _system(model: Model, track: Track) -> System:
    A, C, Q, R, S = model.system.mode(track.mode)
    if (own := np.isfinite(track.sd)).any():
        R = np.where(own[:, None] | own[..., None], 0, R)
        R, S = R + np.eye(own.shape[1]) * np.nan_to_num(track.sd**2)[:, None], S * ~own[:, None]
    return System(A, C, Q, R, S)


def _across_gaps(model: Model, track: Track, F: Floats, Q: Floats) -> tuple[Floats, Floats]:
    """Go on over the steps without a row, by repeated squaring."""
    waits, A, noise = np.append(track.waits[1:], 0), model.A, model.Q
    idle = (
        track.mode
        if model.missing is None
        else np.full(len(waits), model.mode_index(model.missing))
    )
    while waits.any():
        at = np.flatnonzero(waits & 1)
        power = A[idle[at]]
        F[at], Q[at] = power @ F[at], power @ Q[at] @ power.mT + noise[idle[at]]
        waits, A, noise = waits >> 1, A @ A, A @ noise @ A.mT + noise
    return F, Q


@np.errstate(all="ignore")
def smooth(estimator: Estimator, track: Track) -> tuple[Floats, Floats]:
    """The estimate of each row's state from the whole track, and its standard deviations.

    This is the backward recursion in Durbin and Koopman's form, which inverts no state covariance.
    With L = F (I - K C), r = C' Phi^-1 e + L' r+ and N = C' Phi^-1 C + L' N+ L. The estimate is
    then x + P F' r+, and its covariance P - P F' N+ F P.
    """
    x, P, F, Q, P_prior, _, e, C, Phi = forward_pass(estimator, track)
    solved = C.mT @ solve_or_project(Phi, np.concatenate([C, e[..., None]], axis=-1))
    H, news = solved[..., :-1], solved[..., -1:]
    r, N = _backward(F - F @ (P_prior @ H), news, H)
    onward = P @ F.mT
    smoothed = P - onward @ N @ onward.mT
    # After a wide prior that difference cancels. Rauch, Tung and Striebel's form can be a sum.
    for k in np.flatnonzero(
        (np.einsum("kaa->ka", smoothed) < _LOST_DIGITS * variances(P)).any(axis=1)
    )[::-1]:
        unit = np.sqrt(np.maximum(P_prior[k + 1].diagonal(), 1e-300))
        G = solve_or_project(P_prior[k + 1] / np.outer(unit, unit), (onward[k] / unit).T).T / unit
        kept = np.eye(len(G)) - G @ F[k]
        smoothed[k] = symmetric(kept @ P[k] @ kept.T + G @ (Q[k] + smoothed[k + 1]) @ G.T)
    return x + (onward @ r)[..., 0], np.sqrt(variances(smoothed))


def _backward(L: Floats, news: Floats, H: Floats) -> tuple[Floats, Floats]:
    """Each row's r+ and N+.

    The rows are cut into lanes that numpy runs side by side: once from 0, to learn what each lane
    hands back, and again from its true end.
    """
    steps, n = len(L), L.shape[-1]
    length = isqrt(steps) + 1
    lanes = -(-steps // length)

    def cut(X: Floats) -> Floats:
        padded = np.concatenate([X, np.zeros((lanes * length - steps, *X.shape[1:]))])
        return padded.reshape(lanes, length, *X.shape[1:]).swapaxes(0, 1)

    L, news, H = cut(L), cut(news), cut(H)
    whole = np.broadcast_to(np.eye(n), L.shape[1:])
    r = np.zeros(news.shape[1:])
    N = np.zeros(H.shape[1:])
    for i in reversed(range(length)):
        whole, r, N = whole @ L[i], news[i] + L[i].mT @ r, H[i] + L[i].mT @ N @ L[i]
    rs, Ns = np.zeros(news.shape), np.zeros(H.shape)
    for lane in reversed(range(1, lanes)):
        rs[-1, lane - 1] = r[lane] + whole[lane].T @ rs[-1, lane]
        Ns[-1, lane - 1] = N[lane] + whole[lane].T @ Ns[-1, lane] @ whole[lane]
    for i in reversed(range(1, length)):
        rs[i - 1], Ns[i - 1] = news[i] + L[i].mT @ rs[i], H[i] + L[i].mT @ Ns[i] @ L[i]
    return rs.swapaxes(0, 1).reshape(-1, n, 1)[:steps], Ns.swapaxes(0, 1).reshape(-1, n, n)[:steps]
