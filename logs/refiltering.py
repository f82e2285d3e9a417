"""The filter again, with the motion linearised along a smoothed path.

The filter had to linearise the motion at its own estimate. While a heading was still unknown, those
tangents were off by more than the whole log leaves of the error, and a smoother on them would claim
too small an sd. The measurements stay as the filter took them: its gate, and its tangents.
"""

import numpy as np

from ..gains_store.riccati import Floats, solve_or_project
from ..node.estimator.runner import Runner
from .forward import ForwardPass
from .moving import follow_motion, of_next_row
from .track import Track


def refiltered(
    runner: Runner, track: Track, first: ForwardPass, path: Floats, covariances: Floats
) -> ForwardPass:
    """All is worked out in offsets from the first pass's estimates. No angle of `path` is wrapped.

    The offset at the next row is F times that at this one, plus a drive.
    """
    offsets = path - first.x
    weighted = solve_or_project(first.Phi, first.e[..., None])
    corrections = (first.P_prior @ first.C.mT @ weighted)[..., 0]  # that its updates made
    residuals = (first.R @ weighted)[..., 0]  # that they left

    links = follow_motion(runner, track, path, covariances)
    misses = runner.model.wrapped(links.x - of_next_row(path))
    drives = of_next_row(offsets) + misses - (links.F @ offsets[..., None])[..., 0]

    # The first pass's link stays where the equations fail on the path, or where there is none.
    stays = (links.flags > 0) | of_next_row(first.afresh)
    links.F[stays] = first.F[stays]
    links.Q[stays] = first.Q[stays]
    drives[stays] = -of_next_row(corrections)[stays]
    return _filtered(first._replace(F=links.F, Q=links.Q), drives, residuals)


def _filtered(linked: ForwardPass, drives: Floats, residuals: Floats) -> ForwardPass:
    """With the estimates and covariances that follow from its links, in Joseph's form."""
    again = linked._replace(
        x=linked.x.copy(),
        P=linked.P.copy(),
        P_prior=linked.P_prior.copy(),
        e=linked.e.copy(),
        Phi=linked.Phi.copy(),
    )
    identity = np.eye(linked.x.shape[1])
    measured_rows = set(np.flatnonzero(linked.used.any(axis=1)).tolist())
    for row, afresh in enumerate(linked.afresh.tolist()):
        if afresh:
            offset = np.zeros(len(identity))
            P = linked.P[row]
            continue
        F = linked.F[row - 1]
        offset = F.dot(offset) + drives[row - 1]
        P = again.P_prior[row] = F.dot(P).dot(F.T) + linked.Q[row - 1]
        if row in measured_rows:
            C = linked.C[row]
            R = linked.R[row]
            e = again.e[row] = residuals[row] - C.dot(offset)
            Phi = again.Phi[row] = C.dot(P).dot(C.T) + R
            K = solve_or_project(Phi, C.dot(P)).T
            kept = identity - K.dot(C)
            offset = offset + K.dot(e)
            P = kept.dot(P).dot(kept.T) + K.dot(R).dot(K.T)
        again.x[row] += offset
        again.P[row] = P
    return again
