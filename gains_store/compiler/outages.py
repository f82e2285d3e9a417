"""The length of stay in each mode beyond which the steady covariance cannot be believed.

A steady entry's Z is an average over all the histories that lead to it. In a stay that goes on and
on, the real covariance can outgrow that average, and the estimator must then leave the table.
"""

import numpy as np

from ..model import Model
from ..recursion import Flow
from ..recursion.steady import Steady
from ..recursion.work import products
from ..riccati import Floats, Indices, predicted_covariance, variances

RARE = 1e-3  # at most this share of a mode's stays count as outages
UNDERSTATED = 1.5  # an outage begins where some variance is this many times the table's
_LONGEST = 2000  # steps of a stay that are followed, if _WORK allows
_WORK = 8e5


def find_outages(model: Model, steady: Steady) -> tuple[Indices, Floats]:
    """For each mode, the step of a stay at which an outage begins (or 0), and the covariance."""
    N = len(model.modes)
    jumps = Flow(model.transition * (1 - np.eye(N)), steady.p, steady.next, len(steady.next))
    arriving = jumps.carry(steady.W)
    steps, covariance = np.zeros(N, dtype=np.int32), np.zeros(model.A.shape)
    stays = np.flatnonzero(model.transition.diagonal() % 1).tolist()
    longest = int(
        np.clip(_WORK / products(12, 1, len(model.states)) / max(len(stays), 1), 128, _LONGEST)
    )
    for j in stays:
        p, Z = (jumps.p, arriving) if jumps.p[:, j].any() else (steady.p, steady.Z)
        steps[j], covariance[j] = _follow_stay(model, steady, j, p[:, j], Z[:, j], longest)
    return steps, covariance


def _follow_stay(
    model: Model, steady: Steady, j: int, p: Floats, Z: Floats, longest: int
) -> tuple[int, Floats]:
    """Run the recursion on mode j alone, from the states and covariances in which stays begin."""
    system = model.system.mode(j)
    rare_from = int(min(np.log(RARE) / np.log(model.transition[j, j]) + 2, 2**30))
    states = np.flatnonzero(p)
    p, Z = p[states] / p.sum(), Z[states]
    seen = []
    for step in range(1, longest + 1):
        real = np.tensordot(p, Z, 1)
        seen.append(variances(real))
        understated = np.any(seen[-1] > UNDERSTATED * (p @ variances(steady.Z[states, j])) + 1e-90)
        level = step > 64 and (abs(seen[-1] - seen[-33]) <= 1e-6 * seen[-33] + 1e-90).all()
        if understated and (step >= rare_from or level or seen[-1].max() > 1e100):
            return (max(step, rare_from) if level else step), real
        if level:
            return 0, np.zeros_like(real)
        W = predicted_covariance(system, Z, steady.M[states, j])
        states, merged = np.unique(steady.next[states, j], return_inverse=True)
        total = np.zeros((len(states), *W.shape[1:]))
        np.add.at(total, merged, p[:, None, None] * W)
        p = np.bincount(merged, p).astype(np.float64)
        Z = total / p[:, None, None]
    first, middle, last = seen[0], seen[longest // 2], seen[-1]
    growing = np.any((last > middle * (1 + 1e-6)) & (last - middle > 0.9 * (middle - first)))
    return (min(max(longest, rare_from), _LONGEST), real) if growing else (0, np.zeros_like(real))
