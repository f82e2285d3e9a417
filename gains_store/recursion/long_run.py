"""A machine in the long run: how often each entry is used, and how covariance moves among them."""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..model import Model
from ..riccati import Floats, Indices, variances
from .chain import by_rows, mode_chain, occupancy
from .stein import Mixing, stein_solver
from .step import NEGLIGIBLE, solve_entries
from .structure import learnt
from .work import Work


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
        self.model, self.start = learnt(model).model, model_start(model)
        self.p = occupancy(model, next)
        self.p[self.p < NEGLIGIBLE] = 0
        self.possible = self.p > 0
        self.modes = np.nonzero(self.possible)[1].astype(np.int32)
        self.system, p, N = self.model.system.mode(self.modes), self.p[self.possible], len(model.A)

        # Covariance is collected at each arrival: a state, with the mode that led to it.
        codes, arrival = np.unique(next[self.possible] * N + self.modes, return_inverse=True)
        flow, order = np.bincount(arrival, p), np.argsort(arrival, kind="stable")
        collect = by_rows((p / flow[arrival])[order], arrival[order], order, len(codes), len(p))
        source, mode = np.nonzero(model.transition[codes % N] * self.possible[codes // N])
        entry = (self.possible.cumsum() - 1)[codes[source] // N * N + mode]
        share = flow[source] * model.transition[codes[source] % N, mode] / p[entry]
        order = np.argsort(entry, kind="stable")
        spread = by_rows(share[order], entry[order], source[order], len(p), len(codes))
        self.mix = Mixing(collect, spread, p)
        restarted = mode_chain(model).restarts / self.p[0]
        self._fresh = restarted[:, None, None] * self.start.entering

    def carry(self, W: Floats) -> Floats:
        """The covariance Z with which each entry is reached, if entries pass on W."""
        Z = self.mix(W)
        Z[: len(self._fresh)] += self._fresh
        return Z

    def closed_loop(self, M: Floats) -> Floats:
        return self.system.A - M @ self.system.C

    def sd(self, Z: Floats) -> Floats:
        return np.sqrt(variances(Z) + self.start.floor)

    def units(self, Z: Floats) -> Floats:
        """The size against which each element of Z is judged."""
        sd = self.sd(Z)
        units: Floats = sd[..., :, None] * sd[..., None, :]
        return units

    def accumulator(self, F: Floats, Z: Floats, rtol: float) -> Callable[[Floats], Floats]:
        """From B to the X = mix(F X F') + B, which is judged against Z. See stein_solver."""
        return stein_solver(self.mix, F, self.sd(Z), self.work, rtol)


@lru_cache(8)
def model_start(model: Model) -> Start:
    scale = float(max(model.Q.max(), model.R.max(), model.initial_covariance.max())) or 1.0
    entering = _entering_covariance(model, scale)
    return Start(entering, scale, 1e-20 * variances(entering).min(axis=0) + 1e-100)


def _entering_covariance(model: Model, scale: float) -> Floats:
    """For each mode, the covariance with which a restart enters the machine.

    It is the Kalman filter's after a typical stay in that mode. The prior itself would spoil the
    gains of modes that are left for good, and start-up is not the steady part's job.
    """
    Z = np.broadcast_to(_first_guess(model, scale), model.A.shape)
    for step in range(1, 201):
        staying = step * (1 - model.transition.diagonal()) < 1
        staying &= variances(Z).max(axis=1) < 1e6 * scale
        if not staying.any():
            break
        Z = np.where(staying[:, None, None], solve_entries(model, Z[None]).W[0], Z)
    return Z


def _first_guess(model: Model, scale: float) -> Floats:
    """The prior, moved to where the recursion cannot mistake it for a fixed point."""
    prior, noise = model.initial_covariance, variances(model.Q).max(axis=0)
    for _ in model.states:
        noise = np.where(noise > 0, noise, (model.A**2).max(axis=0) @ noise)
    # A singular guess could settle on a fixed point that is not the stable one.
    usual = np.maximum(variances(prior), noise)
    prior = prior + np.diag(1e-9 * np.where(usual > 0, usual, 1e-9 * scale))
    # A guess far above the noise that reaches a state would hide that state's steady growth.
    shrink = np.sqrt(np.where(noise > 0, np.minimum(1, 1e6 * noise / variances(prior)), 1))
    guess: Floats = prior * np.outer(shrink, shrink)
    return guess
