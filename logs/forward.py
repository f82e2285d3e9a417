"""The Kalman filter over a whole track, with its matrices.

For an extended model those are the very ones that the filter's steps used.
"""

from typing import NamedTuple

import numpy as np

from ..gains_store.model import Model, wrap
from ..gains_store.riccati import Bools, Floats, System, solve_or_project
from ..node.estimator.flags import Flag
from ..node.estimator.runner import Runner
from .moving import follow_motion
from .passes import Pass, known_idle_modes
from .stacks import carried
from .track import Track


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
    R: Floats  # the covariance of their noise, with 1 for the others
    Phi: Floats  # the covariance of e
    afresh: Bools  # the filter began anew, so the row tells nothing of those before it

    def whitened(self) -> Floats:
        """Innovations that are independent and standard normal if the model is right."""
        if self.e.shape[1] == 1:  # LAPACK would take 20 times as long
            variance = np.where(self.Phi[:, 0] > 0, self.Phi[:, 0], np.inf)
            return np.where(self.used, self.e / np.sqrt(variance), np.nan)
        values, vectors = np.linalg.eigh(self.Phi)
        scale = np.sqrt(np.where(values > 0, values, np.inf))
        root = (vectors / scale[:, None, :]) @ vectors.mT
        return np.where(self.used, (root @ self.e[..., None])[..., 0], np.nan)


@np.errstate(all="ignore")
def forward_pass(runner: Runner, track: Track) -> ForwardPass:
    """`runner` has no table, and infers no modes."""
    model = runner.model
    filtered = Pass(runner, track, with_tangents=model.measures_by_equations)
    e = filtered.innovation
    P = filtered.cov
    used = np.isfinite(e) & ~filtered.verdicts().rejected[:, model.owners]

    system = row_systems(model, track)
    if model.measures_by_equations:
        tangents = filtered.tangents
        system = system._replace(C=tangents[..., :-1])
        e = tangents[..., -1]
    system = system.measuring(used)
    C = system.C
    R = system.R

    afresh = track.starts | filtered.flagged(Flag.REACQUIRED | Flag.DIFFUSE)
    if model.moves_by_equations:
        _, F, Q, flags = follow_motion(runner, track, filtered.x, P)
        afresh[1:] |= flags[:-1] & np.uint32(Flag.DIFFUSE) > 0
    else:
        F, Q = follow_matrices(model, track, system)

    # Where the filter began afresh, nothing later tells of the rows before.
    is_last = np.append(afresh[1:], True)
    F[is_last] = 0
    Q[is_last] = 0
    used[afresh] = False
    R[afresh] = np.eye(R.shape[-1])

    P_prior = np.roll(carried(F, P, Q), 1, axis=0)
    C = C * used[..., None]
    Phi = carried(C, P_prior, R)
    e = np.where(used, e, 0)
    if model.angles:
        _turn_as_the_update_did(model, e, Phi)
    return ForwardPass(filtered.x, P, F, Q, P_prior, used, e, C, R, Phi, afresh)


def row_systems(model: Model, track: Track) -> System:
    """Each row's matrices. An output with its own sd has a noise that no other shares."""
    system = System(
        *(
            matrix.take(track.mode, axis=0)
            for matrix in (model.A, model.C, model.Q, model.R, model.S)
        )
    )
    has_sd = np.isfinite(track.sd)
    if not has_sd.any():
        return system
    R = np.where(has_sd[:, None] | has_sd[..., None], 0, system.R)
    R += np.eye(has_sd.shape[1]) * np.nan_to_num(track.sd**2)[:, None]
    return system._replace(R=R, S=system.S * ~has_sd[:, None])


def follow_matrices(model: Model, track: Track, system: System) -> tuple[Floats, Floats]:
    """F and Q, where the motion is affine. `system` is each row's, and is used up."""
    F, C, Q, R, S = system
    if model.S.any():  # take out what the measurement has told of the process noise
        told = solve_or_project(R, S.mT).mT
        F = F - told @ C
        Q = Q - told @ S.mT
    _carry_across_gaps(model, track, F, Q)
    _allow_for_held_inputs(model, track, Q)
    return F, Q


def _carry_across_gaps(model: Model, track: Track, F: Floats, Q: Floats) -> None:
    """Extend each row's F and Q, in place, over the idle steps after it, by repeated squaring."""
    waits = np.append(track.waits[1:], 0)
    if not waits.any():
        return
    idle_modes = np.roll(known_idle_modes(track), -1)
    span_A = model.A  # of each mode, over 1, 2, 4 and more steps
    span_Q = model.Q
    while waits.any():
        rows = np.flatnonzero(waits & 1)
        A = span_A[idle_modes[rows]]
        F[rows] = A @ F[rows]
        Q[rows] = A @ Q[rows] @ A.mT + span_Q[idle_modes[rows]]
        span_Q = span_A @ span_Q @ span_A.mT + span_Q
        span_A = span_A @ span_A
        waits = waits >> 1


def _allow_for_held_inputs(model: Model, track: Track, Q: Floats) -> None:
    """Add to each row's Q, in place, what the filter allowed for just before the next row."""
    rows = np.flatnonzero(track.held_variances[1:].any(axis=1))
    if not len(rows):
        return
    follows_idle_steps = track.waits[rows + 1] > 0
    last_modes = np.where(follows_idle_steps, known_idle_modes(track)[rows + 1], track.mode[rows])
    B = model.B[last_modes]
    Q[rows] += (B * track.held_variances[rows + 1, None]) @ B.mT


def _turn_as_the_update_did(model: Model, e: Floats, Phi: Floats) -> None:
    """Add whole turns, in place, to the innovations of angles.

    The update takes the outputs from the last to the first, and wraps each angle against what those
    before it foretell. Two compasses can differ from that by a turn only if one is far off.
    """
    e[:, model.is_angle] = wrap(e[:, model.is_angle])
    rows = np.flatnonzero((np.abs(e[:, model.is_angle]) > np.pi / 2).any(axis=1))
    for i in np.flatnonzero(model.is_angle[:-1])[::-1]:
        taken = slice(i + 1, None)
        weights = solve_or_project(Phi[rows, taken, taken], Phi[rows, taken, i, None])[..., 0]
        news = e[rows, i] - (weights * e[rows, taken]).sum(axis=1)
        e[rows, i] += wrap(news) - news
