"""Other Kalman filters, each set up for a switching model as well as its interface allows.

Each function does its set-up and returns the call to be timed. That call filters the whole input
and returns the last filtered state. Matrices are prepared beforehand in the peer's own layout, and
assigned only when the mode changes.
"""

from collections.abc import Callable
from typing import Any

import cv2
import filterpy.kalman
import kalman
import numba
import numpy as np
from jumpfilter.gains_store import Model
from statsmodels.tsa.statespace import kalman_filter

Timed = Callable[[], Any]


def _changes(js: Any) -> list[tuple[int | None, int | None]]:
    """For each step, the last mode and this one, each None where it is as it was a step ago."""
    js = [None, int(js[0]), *js.tolist()]
    return [
        (last if last != older else None, now if now != last or older is None else None)
        for older, last, now in zip(js, js[1:], js[2:], strict=False)
    ]


def filterpy_steps(model: Model, js: Any, ys: Any) -> Timed:
    _, m, n = model.C.shape
    kf = filterpy.kalman.KalmanFilter(n, m)
    kf.x = np.zeros(n)
    A, C, Q, R = (list(X) for X in (model.A, model.C, model.Q, model.R))
    steps = list(zip(_changes(js), ys, strict=True))

    def run() -> Any:
        for (last, now), y in steps:
            if last is not None:
                kf.F, kf.Q = A[last], Q[last]
            if now is not None:
                kf.H, kf.R = C[now], R[now]
            kf.predict()
            kf.update(y)
            x = kf.x
        return x

    return run


def opencv_steps(model: Model, js: Any, ys: Any) -> Timed:
    _, m, n = model.C.shape
    kf = cv2.KalmanFilter(n, m, 0, cv2.CV_64F)
    kf.errorCovPost = np.eye(n)
    A, C, Q, R = ([M.copy() for M in X] for X in (model.A, model.C, model.Q, model.R))
    steps = list(zip(_changes(js), ys[..., None].copy(), strict=True))

    def run() -> Any:
        predict, correct = kf.predict, kf.correct
        for (last, now), y in steps:
            if last is not None:
                kf.transitionMatrix, kf.processNoiseCov = A[last], Q[last]
            if now is not None:
                kf.measurementMatrix, kf.measurementNoiseCov = C[now], R[now]
            predict()
            x = correct(y)
        return x

    return run


def fast_kalman_steps(model: Model, js: Any, ys: Any) -> Timed | None:
    _, m, n = model.C.shape
    if n > 8:  # its limit
        return None
    kf = kalman.LinearKalmanFilter(n, m)
    kf.P = np.eye(n).ravel().tolist()
    A, C, Q, R = (X.reshape(len(X), -1).tolist() for X in (model.A, model.C, model.Q, model.R))
    steps = list(zip(_changes(js), ys.tolist(), strict=True))

    def run() -> Any:
        update = kf.update
        for (last, now), y in steps:
            if last is not None:
                kf.F, kf.Q = A[last], Q[last]
            if now is not None:
                kf.H, kf.R = C[now], R[now]
            update(y)
            x = kf.x
        return x

    return run


def statsmodels_log(model: Model, js: Any, ys: Any) -> Timed:
    """Its Cython filter alone, storing as little as it can."""
    _, m, n = model.C.shape
    kf = kalman_filter.KalmanFilter(m, n, tolerance=0)
    kf.bind(ys.copy())
    matrices = {"transition": model.A, "design": model.C, "state_cov": model.Q, "obs_cov": model.R}
    for name, X in matrices.items():
        kf[name] = np.asfortranarray(X[js].transpose(1, 2, 0))
    kf["selection"] = np.eye(n)
    kf.initialize_known(model.initial_state, model.initial_covariance)
    kf.set_conserve_memory(kalman_filter.MEMORY_CONSERVE & ~kalman_filter.MEMORY_NO_FILTERED_MEAN)
    inner = kf._filter()

    def run() -> Any:
        inner()
        return np.asarray(inner.filtered_state)[:, -1]

    return run


def numba_log(model: Model, js: Any, ys: Any) -> Timed:
    """Plain loops with the sizes fixed at compile time, no allocation, and a Cholesky update."""
    _, m, n = model.C.shape

    @numba.njit(fastmath=True, error_model="numpy")  # type: ignore[untyped-decorator]
    def loops(A: Any, C: Any, Q: Any, R: Any, js: Any, ys: Any) -> Any:
        out, x, P = np.empty((len(js), n)), np.zeros(n), np.eye(n)
        U, L, e, AP = np.empty((m, n)), np.empty((m, m)), np.empty(m), np.empty((n, n))
        for k in range(len(js)):
            j = js[k]
            for i in range(m):  # U = C P and e = y - C x
                e[i] = ys[k, i]
                for a in range(n):
                    e[i] -= C[j, i, a] * x[a]
                    total = 0.0
                    for b in range(n):
                        total += C[j, i, b] * P[a, b]
                    U[i, a] = total
                for h in range(i + 1):  # L L' = U C' + R, with 1 / L on the diagonal
                    total = R[j, i, h]
                    for a in range(n):
                        total += U[i, a] * C[j, h, a]
                    for g in range(h):
                        total -= L[i, g] * L[h, g]
                    L[i, h] = 1 / np.sqrt(total) if h == i else total * L[h, h]
            for i in range(m):  # whiten U and e, then correct x and P
                for h in range(i):
                    e[i] -= L[i, h] * e[h]
                    for a in range(n):
                        U[i, a] -= L[i, h] * U[h, a]
                e[i] *= L[i, i]
                for a in range(n):
                    U[i, a] *= L[i, i]
                for a in range(n):
                    x[a] += U[i, a] * e[i]
                    for b in range(n):
                        P[a, b] -= U[i, a] * U[i, b]
            for a in range(n):
                out[k, a] = x[a]
            for a in range(n):
                x[a] = 0.0
                for b in range(n):
                    x[a] += A[j, a, b] * out[k, b]
                    total = 0.0
                    for c in range(n):
                        total += A[j, a, c] * P[b, c]
                    AP[a, b] = total
            for a in range(n):
                for b in range(a + 1):
                    total = Q[j, a, b]
                    for c in range(n):
                        total += AP[a, c] * A[j, b, c]
                    P[a, b] = P[b, a] = total
        return out

    return lambda: loops(model.A, model.C, model.Q, model.R, js, ys)[-1]
