"""A machine in the long run: how often each entry is used, and how covariance moves among them."""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..model import Model
from ..riccati import Floats, Indices, variances
from .chain import by_rows, departures, mode_chain, occupancy
from .stein import Mixing, stein_solver
from .step import NEGLIGIBLE, solve_entries
from .structure import learnt
from .work import Work

# A variance counts as 0 below this share of the smallest that enters the machine, or below this.
_FLOOR_SHARE = 1e-20
_LEAST_FLOOR = 1e-100

_LONGEST_STAY = 200  # steps that are taken to find the covariance of a restart
_FAR_ABOVE = 1e6  # times the noise: a covariance that a restart should not bring in
_NUDGE = 1e-9  # the share of its variances that is added to make a guess regular


class Start(NamedTuple):
    """What all machines for one model have in common."""

    entering: Floats  # (N, n, n) the covariance with which a restart enters the machine
    scale: float  # of the noises and the prior
    floor: Floats  # (n,) variances that count as 0


class LongRun:
    """The machine `next`, which starts in state 0, under the model's chain.

    Its methods take one row for each entry that can occur, which `X[run.possible]` picks out.
    """

    def __init__(self, model: Model, next: Indices, work: Work | None = None) -> None:
        self.work = work or Work()
        self.work.spend(2500 + 2 * next.size)
        self.model = learnt(model).model
        self.start = model_start(model)
        self.p = occupancy(model, next)
        self.p[self.p < NEGLIGIBLE] = 0
        self.possible = self.p > 0
        self.modes = np.nonzero(self.possible)[1].astype(np.int32)  # of each row
        self.system = self.model.system.mode(self.modes)
        self.mix = self._mixing(model.transition, next)
        restarted = mode_chain(model).restarts / self.p[0]  # the share of state 0's entries
        self._fresh = restarted[:, None, None] * self.start.entering

    def _mixing(self, T: Floats, next: Indices) -> Mixing:
        """Covariance is collected at each arrival, and spread over the entries of its state."""
        p = self.p[self.possible]
        codes, arrival = np.unique(next[self.possible] * len(T) + self.modes, return_inverse=True)
        flow = np.bincount(arrival, p)
        share_of_arrival = p / flow[arrival]
        order = np.argsort(arrival, kind="stable")
        collect = by_rows(share_of_arrival[order], arrival[order], order, len(codes), len(p))

        onward = departures(T, codes)
        occurs = self.possible.ravel()[onward.entry]
        source = onward.arrival[occurs]
        row_of_entry = self.possible.cumsum() - 1
        row = row_of_entry[onward.entry[occurs]]
        share_of_entry = flow[source] * onward.chance[occurs] / p[row]
        order = np.argsort(row, kind="stable")
        spread = by_rows(share_of_entry[order], row[order], source[order], len(p), len(codes))
        return Mixing(collect, spread, p)

    def carry(self, W: Floats) -> Floats:
        """The covariance Z with which each entry is reached, if entries pass on W."""
        Z = self.mix(W)
        Z[: len(self._fresh)] += self._fresh
        return Z

    def closed_loop(self, M: Floats) -> Floats:
        """F = A - M C"""
        return self.system.A - M @ self.system.C

    def sd(self, Z: Floats) -> Floats:
        return np.sqrt(variances(Z) + self.start.floor)

    def units(self, Z: Floats) -> Floats:
        """The size against which each element of Z is judged."""
        sd = self.sd(Z)
        units: Floats = sd[..., :, None] * sd[..., None, :]
        return units

    def relative_size(self, X: Floats, Z: Floats) -> float:
        """The largest element of X, in the units of Z."""
        return float(np.abs(X / self.units(Z)).max())

    def accumulator(self, F: Floats, Z: Floats, rtol: float) -> Callable[[Floats], Floats]:
        """From B to the X = mix(F X F') + B, which is judged against Z. See stein_solver."""
        return stein_solver(self.mix, F, self.sd(Z), self.work, rtol)


@lru_cache(8)
def model_start(model: Model) -> Start:
    scale = float(max(model.Q.max(), model.R.max(), model.initial_covariance.max())) or 1.0
    entering = _entering_covariance(model, scale)
    floor = _FLOOR_SHARE * variances(entering).min(axis=0) + _LEAST_FLOOR
    return Start(entering, scale, floor)


def _entering_covariance(model: Model, scale: float) -> Floats:
    """For each mode, the covariance with which a restart enters the machine.

    It is the Kalman filter's after a typical stay in that mode. The prior itself would spoil the
    gains of modes that are left for good, and start-up is not the steady part's job.
    """
    Z = np.broadcast_to(_first_guess(model, scale), model.A.shape)
    for step in range(1, _LONGEST_STAY + 1):
        staying = step * (1 - model.transition.diagonal()) < 1
        staying &= variances(Z).max(axis=1) < _FAR_ABOVE * scale
        if not staying.any():
            break
        Z = np.where(staying[:, None, None], solve_entries(model, Z[None]).W[0], Z)
    return Z


def _first_guess(model: Model, scale: float) -> Floats:
    """The prior, moved to where the recursion cannot mistake it for a fixed point."""
    # A state without noise of its own gets that which A carries into it.
    noise = variances(model.Q).max(axis=0)
    for _ in model.states:
        noise = np.where(noise > 0, noise, (model.A**2).max(axis=0) @ noise)

    # A singular guess could settle on a fixed point that is not the stable one.
    usual = np.maximum(variances(model.initial_covariance), noise)
    usual = np.where(usual > 0, usual, _NUDGE * scale)
    regular = model.initial_covariance + np.diag(_NUDGE * usual)

    # A guess far above the noise that reaches a state would hide that state's steady growth.
    allowed_share = np.minimum(1, _FAR_ABOVE * noise / variances(regular))
    shrink = np.sqrt(np.where(noise > 0, allowed_share, 1))
    guess: Floats = regular * np.outer(shrink, shrink)
    return guess
