"""The smoother's arithmetic, on stacks that have a matrix for each row of a track.

Small matrices go to the C extension, whose twins of these functions are in smoothing.h.
"""

from math import isqrt
from typing import NamedTuple

import numpy as np

from ..gains_store.riccati import Floats, solve_or_project
from ..node.estimator.backend import EXTENSION


class Backward(NamedTuple):
    """What the backward recursion reads of a ForwardPass, which describes the fields."""

    F: Floats
    P: Floats
    P_prior: Floats
    C: Floats
    Phi: Floats
    e: Floats


def carried(A: Floats, P: Floats, Q: Floats) -> Floats:
    """A P A' + Q"""
    if not _is_for_extension(A):
        return A @ P @ A.mT + Q
    result = np.empty(Q.shape)
    EXTENSION.carry(*A.shape, *map(np.ascontiguousarray, (A, P, Q)), result)
    return result


def backward(given: Backward) -> tuple[Floats, Floats]:
    """By how much later rows shift each estimate, and its covariance then.

    This is Durbin and Koopman's form, which inverts no state covariance. With H = C' Phi^-1 C and
    L = F (I - P_prior H), and + for the next row's:

        r = C' Phi^-1 e + L' r+        N = H + L' N+ L

    The shift is P F' r+, and the covariance P - P F' N+ F P.
    """
    F, P, P_prior, C, Phi, e = given
    if _is_for_extension(C):
        shifts = np.empty(P.shape[:2])
        covariances = np.empty(P.shape)
        contiguous = Backward._make(map(np.ascontiguousarray, given))
        EXTENSION.go_backward(*C.shape, contiguous, shifts, covariances)
        return shifts, covariances

    solved = C.mT @ solve_or_project(Phi, np.concatenate([C, e[..., None]], -1))
    H = solved[..., :-1]
    news = solved[..., -1:]
    r, N = _in_lanes(F - F @ (P_prior @ H), news, H)
    onward = P @ F.mT
    return (onward @ r)[..., 0], P - onward @ N @ onward.mT


def _is_for_extension(stack: Floats) -> bool:
    return EXTENSION is not None and max(stack.shape[1:]) <= EXTENSION.SMALL


def _in_lanes(L: Floats, news: Floats, H: Floats) -> tuple[Floats, Floats]:
    """Each row's r+ and N+, where `news` is C' Phi^-1 e.

    The rows are cut into lanes that numpy runs side by side: once from 0, to learn what each lane
    hands back, and again from its true end.
    """
    steps = len(L)
    length = isqrt(steps) + 1
    lanes = -(-steps // length)

    def in_lanes(X: Floats) -> Floats:
        """(place in the lane, lane, ...)"""
        padded = np.concatenate([X, np.zeros((lanes * length - steps, *X.shape[1:]))])
        return padded.reshape(lanes, length, *X.shape[1:]).swapaxes(0, 1)

    def in_rows(X: Floats) -> Floats:
        return X.swapaxes(0, 1).reshape(-1, *X.shape[2:])[:steps]

    L = in_lanes(L)
    news = in_lanes(news)
    H = in_lanes(H)

    # What each lane hands back if its r+ and N+ are 0, and the product of its L.
    lane_L = np.broadcast_to(np.eye(L.shape[-1]), L.shape[1:])
    lane_r = np.zeros(news.shape[1:])
    lane_N = np.zeros(H.shape[1:])
    for i in reversed(range(length)):
        lane_L = lane_L @ L[i]
        lane_r = news[i] + L[i].mT @ lane_r
        lane_N = H[i] + L[i].mT @ lane_N @ L[i]

    # The true r+ and N+ at the end of each lane.
    r = np.zeros(news.shape)
    N = np.zeros(H.shape)
    for lane in reversed(range(1, lanes)):
        r[-1, lane - 1] = lane_r[lane] + lane_L[lane].T @ r[-1, lane]
        N[-1, lane - 1] = lane_N[lane] + lane_L[lane].T @ N[-1, lane] @ lane_L[lane]

    # From there, back through every lane.
    for i in reversed(range(1, length)):
        r[i - 1] = news[i] + L[i].mT @ r[i]
        N[i - 1] = H[i] + L[i].mT @ N[i] @ L[i]
    return in_rows(r), in_rows(N)
