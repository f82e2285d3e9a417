"""Extended filters as people write them, with Jacobians by hand: in filterpy, and in numba.

Each function does its set-up and returns the call to be timed, which filters the whole log and
returns the last state. They take the cheap way that is usual: one linearisation for each update,
one step of Euler's for the motion, and the covariance itself in place of a factor.
"""

from collections.abc import Callable
from math import cos, sin
from typing import Any, NamedTuple

import numba
import numpy as np
from filterpy.kalman import ExtendedKalmanFilter

Timed = Callable[[], Any]
compiled: Any = numba.njit(fastmath={"reassoc", "contract", "arcp"}, error_model="numpy")
inlined: Any = numba.njit(inline="always")

GRAVITY = 9.80665


class Tag(NamedTuple):
    """A tag on a plane, with the state [x, y, vx, vy], and its ranges to anchors."""

    anchors: Any  # (anchors, 3), with the heights above the tag's
    A: Any
    Q: Any
    variance: float
    gate: float
    x: Any
    P: Any
    ranges: Any  # (steps, anchors), with NaN for none


class Flight(NamedTuple):
    """The navigator of the examples, whose GNSS measures the first six states."""

    dt: float
    densities: Any  # (15) of the noise on each state
    variances: Any  # (6)
    P: Any
    imu: Any  # (steps, 6)
    fixes: Any  # (steps, 6), with rows of NaN for none


def filterpy_tag(tag: Tag) -> Timed:
    def run() -> Any:
        kf = ExtendedKalmanFilter(4, len(tag.anchors))
        kf.x, kf.P, kf.F, kf.Q = tag.x.copy(), tag.P.copy(), tag.A, tag.Q
        for ranges in tag.ranges:
            apart = np.append(kf.x[:2], 0) - tag.anchors
            expected = np.sqrt((apart**2).sum(axis=1))
            H = np.zeros((len(expected), 4))
            H[:, :2] = apart[:, :2] / expected[:, None]
            spread = ((H @ kf.P) * H).sum(axis=1) + tag.variance
            used = (ranges - expected) ** 2 <= tag.gate**2 * spread
            if used.any():
                R = tag.variance * np.eye(used.sum())
                kf.update(ranges[used], _given, _given, R, args=H[used], hx_args=expected[used])
            x = kf.x
            kf.predict()
        return x

    return run


def _given(_: Any, value: Any) -> Any:
    return value


@inlined  # type: ignore[untyped-decorator]
def _propagate(n: int, A: Any, P: Any, AP: Any) -> None:
    """P = A P A', skipping the zeros of A."""
    AP[:] = 0
    for a in range(n):
        for c in range(n):
            if A[a, c] != 0:
                for b in range(n):
                    AP[a, b] += A[a, c] * P[c, b]
    for a in range(n):
        for b in range(a + 1):
            total = 0.0
            for c in range(n):
                total += AP[a, c] * A[b, c]
            P[a, b] = P[b, a] = total


@inlined  # type: ignore[untyped-decorator]
def _correct(n: int, x: Any, P: Any, PH: Any, spread: float, news: float) -> None:
    for a in range(n):
        gain = PH[a] / spread
        x[a] += gain * news
        for b in range(n):
            P[a, b] -= gain * PH[b]


@compiled  # type: ignore[untyped-decorator]
def _tag_loops(tag: Tag) -> Any:
    steps, anchors = tag.ranges.shape
    states, covariances = np.empty((steps, 4)), np.empty((steps, 4, 4))
    x, P, PH, AP = tag.x.copy(), tag.P.copy(), np.empty(4), np.empty((4, 4))
    for k in range(steps):
        for i in range(anchors):
            east, north = x[0] - tag.anchors[i, 0], x[1] - tag.anchors[i, 1]
            expected = np.sqrt(east**2 + north**2 + tag.anchors[i, 2] ** 2)
            east, north = east / expected, north / expected
            for a in range(4):
                PH[a] = P[a, 0] * east + P[a, 1] * north
            spread = PH[0] * east + PH[1] * north + tag.variance
            news = tag.ranges[k, i] - expected
            if news**2 <= tag.gate**2 * spread:
                _correct(4, x, P, PH, spread, news)
        for a in range(4):
            states[k, a] = x[a]
            for b in range(4):
                covariances[k, a, b] = P[a, b]
        x[0] += tag.A[0, 2] * x[2]
        x[1] += tag.A[1, 3] * x[3]
        _propagate(4, tag.A, P, AP)
        for a in range(4):
            for b in range(4):
                P[a, b] += tag.Q[a, b]
    return states, covariances


def numba_tag(tag: Tag) -> Timed:
    return lambda: _tag_loops(tag)[0][-1]


def navigate(x: Any, imu: Any, dt: float, A: Any) -> None:
    """Move x by one step, and write the entries of its Jacobian that are not the identity's."""
    fx, fy, fz = imu[0] - x[9], imu[1] - x[10], imu[2] - x[11]
    p, q, r = imu[3] - x[12], imu[4] - x[13], imu[5] - x[14]
    sr, cr, sp, cp, sy, cy = sin(x[6]), cos(x[6]), sin(x[7]), cos(x[7]), sin(x[8]), cos(x[8])
    right = fy * cr - fz * sr
    below = fy * sr + fz * cr
    ahead = fx * cp + below * sp
    down = below * cp - fx * sp
    north = ahead * cy - right * sy
    east = ahead * sy + right * cy
    turn = (q * sr + r * cr) / cp
    nod = q * cr - r * sr

    A[0, 3] = A[1, 4] = A[2, 5] = dt
    A[3, 6] = dt * (right * sp * cy + below * sy)
    A[4, 6] = dt * (right * sp * sy - below * cy)
    A[5, 6] = dt * right * cp
    A[3, 7], A[4, 7], A[5, 7] = dt * down * cy, dt * down * sy, -dt * ahead
    A[3, 8], A[4, 8] = -dt * east, dt * north
    A[3, 9], A[4, 9], A[5, 9] = -dt * cp * cy, -dt * cp * sy, dt * sp
    A[3, 10], A[3, 11] = -dt * (sr * sp * cy - cr * sy), -dt * (cr * sp * cy + sr * sy)
    A[4, 10], A[4, 11] = -dt * (sr * sp * sy + cr * cy), -dt * (cr * sp * sy - sr * cy)
    A[5, 10], A[5, 11] = -dt * sr * cp, -dt * cr * cp
    A[6, 6], A[6, 7] = 1 + dt * nod * sp / cp, dt * turn / cp
    A[7, 6] = -dt * turn * cp
    A[8, 6], A[8, 7] = dt * nod / cp, dt * turn * sp / cp
    A[6, 12], A[6, 13], A[6, 14] = -dt, -dt * sr * sp / cp, -dt * cr * sp / cp
    A[7, 13], A[7, 14] = -dt * cr, dt * sr
    A[8, 13], A[8, 14] = -dt * sr / cp, -dt * cr / cp

    x[0], x[1], x[2] = x[0] + dt * x[3], x[1] + dt * x[4], x[2] + dt * x[5]
    x[3], x[4], x[5] = x[3] + dt * north, x[4] + dt * east, x[5] + dt * (down + GRAVITY)
    x[6], x[7], x[8] = x[6] + dt * (p + turn * sp), x[7] + dt * nod, x[8] + dt * turn


class _Navigator(ExtendedKalmanFilter):  # type: ignore[misc]
    dt: float

    def predict_x(self, u: Any = 0) -> None:
        x = self.x.tolist()
        navigate(x, u, self.dt, self.F)
        self.x: Any = np.array(x)


def filterpy_flight(flight: Flight) -> Timed:
    H = np.eye(6, 15)
    fixes = [None if np.isnan(fix[0]) else fix for fix in flight.fixes]
    steps = list(zip(fixes, flight.imu.tolist(), strict=True))

    def run() -> Any:
        kf = _Navigator(15, 6)
        kf.x, kf.P, kf.dt = np.zeros(15), flight.P.copy(), flight.dt
        kf.Q, kf.R = np.diag(flight.densities * flight.dt), np.diag(flight.variances)
        for fix, imu in steps:
            if fix is not None:
                kf.update(fix, lambda _: H, lambda x: x[:6])
            x = kf.x
            kf.predict(imu)
        return x

    return run


_navigate = inlined(navigate)


@compiled  # type: ignore[untyped-decorator]
def _flight_loops(flight: Flight) -> Any:
    steps = len(flight.imu)
    states, covariances = np.empty((steps, 15)), np.empty((steps, 120))
    x, P, PH, A, AP = np.zeros(15), flight.P.copy(), np.empty(15), np.eye(15), np.empty((15, 15))
    for k in range(steps):
        for i in range(6):
            if not np.isnan(flight.fixes[k, i]):
                PH[:] = P[i]
                _correct(15, x, P, PH, PH[i] + flight.variances[i], flight.fixes[k, i] - x[i])
        for a in range(15):
            states[k, a] = x[a]
            for b in range(a + 1):
                covariances[k, a * (a + 1) // 2 + b] = P[a, b]
        _navigate(x, flight.imu[k], flight.dt, A)
        _propagate(15, A, P, AP)
        for a in range(15):
            P[a, a] += flight.densities[a] * flight.dt
    return states, covariances


def numba_flight(flight: Flight) -> Timed:
    return lambda: _flight_loops(flight)[0][-1]
