"""The adjoint recursion: what an error of a given covariance will cost from each entry on.

With a machine's gains fixed, the cost from entry (s, j) is affine in the covariance Z with which
it is reached: trace(slope Z) + offset. Offsets are relative to state 0 in the same mode, because
only the choice between states matters.
"""

from typing import NamedTuple

import numpy as np

from ..model import Model
from ..riccati import Floats, Indices, predicted_covariance, variances
from .chain import by_rows, departures
from .long_run import model_start
from .steady import Steady
from .stein import Mixing, stein_solver
from .structure import learnt
from .work import Work

_KEPT = 1 - 1e-9  # a discount, without which the offsets have no solution

# The errors allowed where the equations are solved by iteration.
_SLOPE_RTOL = 1e-3
_OFFSET_RTOL = 1e-6


class CostToGo(NamedTuple):
    """For each entry, the cost trace(slope Z) + offset of reaching it with the covariance Z."""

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
    model = learnt(model).model
    n = len(weights)
    mix = _backward_mixing(model, machine)
    F = (model.A - machine.M @ model.C).reshape(-1, n, n)
    present = np.diag(weights)  # the cost of the error at the entry itself

    # slope = present + F' ahead F, where ahead = mix(slope) is what the next entry will charge.
    usual_variances = mix.mass @ variances(machine.Z).reshape(-1, n) + model_start(model).floor
    sd = np.broadcast_to(usual_variances**-0.5, F.shape[:2])  # a slope has the inverse units of Z
    solve_ahead = stein_solver(mix, _KEPT * F.mT, sd, work, _SLOPE_RTOL)
    ahead = solve_ahead(np.broadcast_to(present, F.shape))
    slope = present + F.mT @ ahead @ F

    # offset = mix(offset) + the cost of the noise that the entry adds, less its long-run mean.
    noise = predicted_covariance(model.system, np.zeros(machine.Z.shape), machine.M)
    noise_cost = np.einsum("eab,eab->e", ahead, noise.reshape(F.shape))
    above_mean = noise_cost - mix.mass @ noise_cost
    one = np.ones((len(F), 1, 1))
    solve_offset = stein_solver(mix, _KEPT * one, one[:, 0], work, _OFFSET_RTOL)
    offset = solve_offset(above_mean.reshape(one.shape)).reshape(machine.next.shape)
    return CostToGo(slope.reshape(machine.Z.shape), offset - offset[0])


def _backward_mixing(model: Model, machine: Steady) -> Mixing:
    """Gives each entry the mean over the entries that may follow it."""
    N = len(model.modes)
    entries = machine.next.size
    codes, arrival = np.unique(machine.next * N + np.arange(N), return_inverse=True)
    onward = departures(model.transition, codes)
    return Mixing(
        collect=by_rows(onward.chance, onward.arrival, onward.entry, len(codes), entries),
        spread=by_rows(np.ones(entries), np.arange(entries), arrival.ravel(), entries, len(codes)),
        mass=machine.p.ravel(),
    )
