"""The likelihood of a track under many noise levels at once, unswayed by outliers.

Each measurement is Gaussian with a high probability, and otherwise an outlier from a wide Cauchy
distribution. The filter weighs it by the chance that it is no outlier. That keeps the likelihood
smooth, and as the share of outliers goes to 0 it becomes the Kalman filter's own.
"""

from math import lgamma, log, pi
from typing import NamedTuple

import numpy as np

from ..gains_store.model import Model, wrap
from ..gains_store.riccati import Floats, System, solve_or_project, symmetric, variances
from .track import Track

_OUTLIER_WIDTH = 10.0  # standard deviations of the innovation
# What looks like an outlier may be right, with the filter misled by an earlier one. This share of
# the correction that was not made is added to the covariance, so that the filter can recover.
_SELF_DOUBT = 0.1
_UNKNOWN = 1e8  # times the prior covariance, for a start in mid-stream


class Noises(NamedTuple):
    """Candidates, along the first axis."""

    q: Floats  # (candidates,) the scale of Q
    r: Floats  # (candidates, modes) the scale of each mode's R
    outliers: Floats  # (candidates,) their share


class Filtered(NamedTuple):
    terms: Floats  # (candidates, lanes, steps) the log-likelihood of each step
    x: Floats  # (steps, n) the first candidate's x_next before each step of the first lane
    P: Floats  # (steps, n, n) its covariance


def in_lanes(track: Track, length: int) -> Track:
    """Cut a track into pieces that are filtered side by side. The last is padded with gaps."""
    lanes = -(-len(track.modes) // length)

    def cut(field: Floats, padding: float) -> Floats:
        extra = np.full((lanes * length - len(field), *field.shape[1:]), padding, field.dtype)
        return np.concatenate([field, extra]).reshape(lanes, length, *field.shape[1:])

    return Track(*(cut(field, np.nan if field is track.y else 0) for field in track))  # type: ignore[arg-type]


def filter_lanes(model: Model, lanes: Track, noises: Noises, x: Floats, P: Floats) -> Filtered:
    """The fields of `lanes` have the axes (lanes, steps). x and P are each lane's prior."""
    shape, (_, m, n) = (len(noises.q), *lanes.modes.shape), model.C.shape
    present = model.measured[lanes.modes] & np.isfinite(lanes.y)
    counts, angles = present.sum(axis=2), model.is_angle
    shifts = (model.D[lanes.modes] @ lanes.u[..., None])[..., 0] + model.output_offset[lanes.modes]
    y = np.where(present, lanes.y - shifts, 0)
    # The logarithms of the two densities' constant factors, by the number of outputs.
    gauss = -np.arange(m + 1) * log(2 * pi) / 2
    cauchy = np.array(
        [
            lgamma((d + 1) / 2) - (d + 1) / 2 * log(pi) - d * log(_OUTLIER_WIDTH)
            for d in range(m + 1)
        ]
    )
    ordinary, outlying = np.log1p(-noises.outliers)[:, None], np.log(noises.outliers)[:, None]
    q = noises.q[:, None, None, None]
    out = Filtered(np.zeros(shape), np.empty((shape[2], n)), np.empty((shape[2], n, n)))
    x, P = np.broadcast_to(x, (*shape[:2], n)), np.broadcast_to(P, (*shape[:2], n, n))
    unknown = np.diag(
        _UNKNOWN * (variances(model.initial_covariance) + variances(model.Q).max(axis=0))
    )

    for k in range(shape[2]):
        j, d = lanes.modes[:, k], counts[:, k]
        if (starts := lanes.starts[:, k, None]).any():
            prior = np.where(lanes.midstream[:, k, None, None], unknown, model.initial_covariance)
            x, P = np.where(starts, model.initial_state, x), np.where(starts[..., None], prior, P)
        out.x[k], out.P[k] = x[0, 0], P[0, 0]
        r = noises.r[:, j, None, None]
        scaled = System(
            model.A[j], model.C[j], q * model.Q[j], r * model.R[j], np.sqrt(q * r) * model.S[j]
        )
        A, C, Q, R, S = scaled.measuring(present[:, k])
        e = y[:, k] - (C @ x[..., None])[..., 0]
        e = (np.where(angles, wrap(e), e) if model.angles else e)[..., None]
        PC = P @ C.mT
        Phi, cross = C @ PC + R, A @ PC + S
        solved = solve_or_project(Phi, np.concatenate([cross.mT, e], axis=-1))
        M, nis = solved[..., :-1].mT, np.abs(e.mT @ solved[..., -1:])[..., 0, 0]
        inlier = ordinary + gauss[d] - nis / 2
        either = np.logaddexp(
            inlier, outlying + cauchy[d] - (d + 1) / 2 * np.log1p(nis / _OUTLIER_WIDTH**2)
        )
        out.terms[..., k] = np.where(d > 0, either - np.linalg.slogdet(Phi).logabsdet / 2, 0)
        # The mean and covariance over both cases: the measurement is used, or it is not.
        trust, shift, F = np.exp(inlier - either)[..., None, None], M @ e, A - M @ C
        doubt = trust + _SELF_DOUBT
        used = F @ P @ F.mT + (M @ R - 2 * S) @ M.mT
        P = symmetric(Q + trust * used + (1 - trust) * (A @ P @ A.mT + doubt * shift * shift.mT))
        x = (A @ x[..., None] + trust * shift)[..., 0] + model.state_offset[j]
        if model.inputs and k + 1 < shape[2]:
            x = x + (model.B[j] @ lanes.u_prev[:, k + 1, :, None])[..., 0]
    return out
