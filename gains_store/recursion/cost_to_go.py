"""The adjoint recursion: what an error of a given covariance will cost from each entry on.

With a machine's gains fixed, the cost from entry (s, j) is affine in the covariance Z with which
it is reached: trace(slope Z) + offset. Offsets are relative to state 0 in the same mode, because
only the choice between states matters.
"""

from typing import NamedTuple

import numpy as np

from ..model import Model
from ..riccati import Floats, Indices, predicted_covariance, variances
from .chain import by_rows
from .long_run import model_start
from .steady import Steady
from .stein import Mixing, stein_solver
from .structure import learnt
from .work import Work

_KEPT = 1 - 1e-9  # a discount, without which the offsets have no solution


class CostToGo(NamedTuple):
    slope: Floats  # (states, modes, n, n)
    offset: Floats  # (states, modes)

    def expected(self, model: Model) -> "CostToGo":
        """[s, j] is the cost of entering state s after a step in mode j."""
        flat = self.slope.reshape(*self.offset.shape, -1)
        slope = (model.transition @ flat).reshape(self.slope.shape)
        return CostToGo(slope, self.offset @ model.transition.T)

    def along(self, next: Indices) -> "CostToGo":
        """Of an expected cost: the part that each entry's edge leads to."""
        modes = np.arange(next.shape[1])
        return CostToGo(self.slope[next, modes], self.offset[next, modes])


def cost_to_go(model: Model, machine: Steady, weights: Floats, work: Work) -> CostToGo:
    """For every entry, even those that cannot occur as yet. Raises SingularError."""
    model, (states, N), n = learnt(model).model, machine.next.shape, len(weights)
    codes, arrival = np.unique(machine.next * N + np.arange(N), return_inverse=True)
    source, mode = np.nonzero(model.transition[codes % N])
    chances, targets = model.transition[codes[source] % N, mode], codes[source] // N * N + mode
    mix = Mixing(
        by_rows(chances, source, targets, len(codes), states * N),
        by_rows(
            np.ones(states * N), np.arange(states * N), arrival.ravel(), states * N, len(codes)
        ),
        machine.p.ravel(),
    )
    F, now = (model.A - machine.M @ model.C).reshape(-1, n, n), np.diag(weights)
    usual = mix.mass @ variances(machine.Z).reshape(-1, n) + model_start(model).floor
    sd = np.broadcast_to(usual**-0.5, F.shape[:2])
    ahead = stein_solver(mix, _KEPT * F.mT, sd, work, 1e-3)(np.broadcast_to(now, F.shape))
    noise = predicted_covariance(model.system, np.zeros(machine.Z.shape), machine.M)
    cost, one = np.einsum("eab,eab->e", ahead, noise.reshape(F.shape)), np.ones((len(F), 1, 1))
    offset = stein_solver(mix, _KEPT * one, one[:, 0], work, 1e-6)(
        (cost - mix.mass @ cost).reshape(one.shape)
    ).reshape(states, N)
    return CostToGo((now + F.mT @ ahead @ F).reshape(machine.Z.shape), offset - offset[0])
