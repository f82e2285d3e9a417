"""The adjoint recursion: what an error of a given covariance will cost from each entry on.

With a machine's gains fixed, the cost from entry (s, j) is affine in the covariance Z with which
it is reached: trace(slope Z) + offset. Offsets are relative to state 0 in the same mode, because
only the choice between states matters.
"""

from typing import NamedTuple

import numpy as np

from ..model import Model
from ..riccati import Floats, Indices, predicted_covariance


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

    def of(self, Z: Floats) -> Floats:
        cost: Floats = np.einsum("sjab,sjab->sj", self.slope, Z) + self.offset
        return cost


def cost_to_go(
    model: Model,
    next: Indices,
    M: Floats,
    weights: Floats,
    tolerance: float,
    sweeps: int,
) -> CostToGo:
    """Sweep backward until nothing changes by more than `tolerance`, at most `sweeps` times."""
    F = model.A - M @ model.C
    F_transposed = np.ascontiguousarray(F.mT)
    noise = predicted_covariance(model.system, np.zeros(F.shape), M)
    now = np.diag(weights)
    cost = CostToGo(np.broadcast_to(now, F.shape), np.zeros(next.shape))
    for sweep in range(sweeps):
        ahead, last = cost.expected(model).along(next), cost
        offset = ahead.of(noise)
        cost = CostToGo(now + F_transposed @ ahead.slope @ F, offset - offset[0])
        if sweep % 8 == 7 and all(
            np.abs(new - old).max() <= tolerance * np.abs(new).max()
            for new, old in zip(cost, last, strict=True)
        ):
            break
    return cost
