"""Second moments of a system that depends on the mode alone: x[k+1] = G[j] x[k] + a noise."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ...gains_store.recursion.spectral import MARGINAL, spectral_radius
from ...gains_store.recursion.stein import Mixing, stein_solver
from ...gains_store.recursion.work import Work
from ...gains_store.riccati import Floats, symmetric, variances

_DENSE = 400  # unknowns, up to which a radius is an eigenvalue of the whole matrix
_RTOL = 1e-10  # where an equation is solved by iteration
_FLOOR = 1e-12  # the least size that is expected of a moment, as a share of the largest
_POWER_STEPS = 400  # for what need only be rough: the ways of growth, and the fourth moments
_MOST_FOURTH_MOMENTS = 200_000


class Growth(NamedTuple):
    """The shares in the fastest way in which the moments grow or decay."""

    by_mode: Floats
    by_state: Floats


class Jumping(NamedTuple):
    """The solvers raise SingularError, unless the radius is below 1."""

    transition: Floats
    G: Floats

    def radius(self) -> float:
        """Of the second moments. Below 1 is mean-square stable."""
        modes, n, _ = self.G.shape
        if modes * n * n <= _DENSE:
            squares = np.einsum("ji,jab,jcd->iacjbd", self.transition, self.G, self.G)
            radius = float(np.abs(np.linalg.eigvals(squares.reshape(modes * n * n, -1))).max())
        else:
            radius = spectral_radius(self._forward, self._identities())
        return 1.0 if abs(radius - 1) <= MARGINAL else radius

    def moments(self, drive: Floats) -> Floats:
        """The long-run E[x x' 1(mode)], where `drive` is that of the noise which each mode adds."""
        return _solved(self.transition.T, self.G, drive)

    def ahead(self, cost: Floats) -> Floats:
        """After each mode, the matrix of all the cost to come, where a step's is x' cost[j] x."""
        return _solved(self.transition, self.G.mT, cost)

    def growth(self) -> Growth:
        """From the product of the operator's two eigenvectors, which has no units."""
        moments = costs = self._identities()
        for _ in range(_POWER_STEPS):
            # The old part keeps a periodic chain from cycling.
            moments = _scaled(moments + _scaled(self._forward(moments)))
            backward = self.G.mT @ np.tensordot(self.transition, costs, 1) @ self.G
            costs = _scaled(costs + _scaled(backward))
        shares = np.abs(np.einsum("jab,jba->ja", moments, costs))
        shares /= shares.sum() or 1
        return Growth(shares.sum(axis=1), shares.sum(axis=0))

    def has_wild_squares(self) -> bool:
        """Whether the fourth moments grow, so that a mean square has no variance.

        For many states it tries only what staying in one mode does.
        """
        modes, n, _ = self.G.shape
        if modes * n**4 > _MOST_FOURTH_MOMENTS:
            radii = np.abs(np.linalg.eigvals(self.G)).max(axis=1)
            return bool((self.transition.diagonal() * radii**4 >= 1).any())
        identity = np.eye(n)
        X = np.broadcast_to(np.multiply.outer(identity, identity), (modes, n, n, n, n))
        log_growths = []
        for _ in range(_POWER_STEPS):
            for _axis in range(4):  # each turn moves the first axis, and puts it last
                X = (self.G @ X.reshape(modes, n, -1)).mT
            X = np.tensordot(self.transition.T, X, 1)
            size = float(np.abs(X).max())
            if size == 0:
                return False
            log_growths.append(np.log(size))
            X = X / size
        return bool(np.mean(log_growths[_POWER_STEPS // 2 :]) >= 0)

    def _forward(self, X: Floats) -> Floats:
        return np.tensordot(self.transition.T, self.G @ X @ self.G.mT, 1)

    def _identities(self) -> Floats:
        return np.broadcast_to(np.eye(self.G.shape[-1]), self.G.shape)


def _scaled(X: Floats) -> Floats:
    return X / (np.abs(X).max() or 1)


def _solved(weights: Floats, G: Floats, added: Floats) -> Floats:
    """X = weights (G X G' + added), where the weights mix the modes."""
    modes, n, _ = G.shape
    known = np.tensordot(weights, added, 1)
    rough = known
    for _ in range(n):  # so that every state has what it gets from the others
        rough = known + np.tensordot(weights, G @ rough @ G.mT, 1)
    sizes = variances(rough).mean(axis=0)
    if not sizes.any():
        return np.zeros_like(known)
    sd = np.broadcast_to(np.sqrt(np.where(sizes > 0, sizes, _FLOOR * sizes.max())), (modes, n))
    mix = Mixing(csr_array(weights), csr_array(np.eye(modes)), np.full(modes, 1 / modes))
    return symmetric(stein_solver(mix, G, sd, Work(), _RTOL)(known))
