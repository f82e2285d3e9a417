"""The fixed point of the recursion: the gains with which a machine runs for ever."""

from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from .errors import InputError, UnstableError
from .model import Model
from .occupancy import occupancy, restart_weights
from .recursion import (
    Entries,
    Flow,
    Progress,
    check_innovations,
    fill_impossible,
    mean_square,
    quiet,
    solve_entries,
)
from .riccati import Floats, Indices, at_most, symmetric, variances

_TOLERANCE = 1e-12  # on the change of Z in one step, relative to its standard deviations
_ROUNDING_TOLERANCE = 1e-8  # accepted once Newton's method gains nothing more
_SWEEPS = (50, 100, 300, 1000, 2000)  # of the plain recursion, between tries of Newton's method
_DIVERGED = 1e40  # times the scale of the noises and the prior


class Steady(NamedTuple):
    """A machine that starts in state 0, with its converged gains."""

    next: Indices
    p: Floats
    Z: Floats
    K: Floats
    M: Floats
    W: Floats

    @property
    def mse(self) -> float:
        return mean_square(self.p, self.Z)


def solve_steady(model: Model, next: Indices, progress: Progress = quiet) -> Steady:
    """Find the best steady gains of the machine `next`, or raise UnstableError.

    The plain recursion is safe, but crawls where modes are sticky or the filter is slow. Newton's
    method is fast, but needs gains that are already stable. So they take turns.
    """
    recursion = _Recursion(model, next)
    Z = np.broadcast_to(recursion.entering, (*next.shape, *model.A.shape[1:]))
    for sweeps in _SWEEPS:
        for _ in range(sweeps):
            stepped, _, change = recursion.step(Z)
            if change <= _TOLERANCE:
                return recursion.result(stepped)
            if not variances(stepped).max() < _DIVERGED * recursion.scale:
                raise UnstableError("its error grows without bound")
            progress("Solving for the steady gains", None)
            Z = stepped
        if (solution := _newton(recursion, Z)) is not None:
            return recursion.result(solution)
    raise UnstableError("its error keeps growing, with no fixed point")


class _Recursion:
    """The map from Z to Z+ at the machine's long-run probabilities."""

    def __init__(self, model: Model, next: Indices) -> None:
        self.model, self.next = model, next
        self.flow = Flow(model.transition, occupancy(model, next), next, len(next))
        restarts = restart_weights(model)
        self.p = self.flow.p.copy()
        self.p[0] += restarts
        self.weight = np.where(self.p > 0, self.p, np.inf)[..., None, None]
        self.scale = max(model.Q.max(), model.R.max(), model.initial_covariance.max()) or 1.0
        self.entering = _entering_covariance(model, self.scale)
        self._restarted = restarts[:, None, None] * self.entering
        self._floor = 1e-20 * variances(self.entering).min(axis=0) + 1e-100

    def units(self, Z: Floats) -> Floats:
        """The size against which each element of Z is judged."""
        sd = np.sqrt(variances(Z) + self._floor)
        return sd[..., :, None] * sd[..., None, :]

    def step(self, Z: Floats) -> tuple[Floats, Entries, float]:
        """Z+, the gains that gave it, and its largest relative change."""
        try:
            entries = solve_entries(self.model, Z)
        except InputError:
            if variances(Z).max() > 1e12 * self.scale:  # Phi is singular because R has drowned
                raise UnstableError("its error grows without bound") from None
            raise
        total = self.flow.total(entries.W)
        total[0] += self._restarted
        stepped = np.where(self.p[..., None, None] > 0, total / self.weight, self.entering)
        return stepped, entries, float(np.max(np.abs(stepped - Z) / self.units(stepped)))

    def result(self, Z: Floats) -> Steady:
        fill_impossible(self.p, Z)
        check_innovations(self.model, Z)
        return Steady(self.next, self.p, Z, *solve_entries(self.model, Z))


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
    # A singular guess could settle on a fixed point that is not the stable one.
    prior = model.initial_covariance
    prior = prior + np.diag(1e-9 * (variances(prior) + 1e-9 * scale))
    # A guess far above the noise that reaches a state would hide that state's steady growth.
    noise = variances(model.Q).max(axis=0)
    for _ in model.states:
        noise = np.where(noise > 0, noise, (model.A**2).max(axis=0) @ noise)
    shrink = np.sqrt(np.where(noise > 0, np.minimum(1, 1e6 * noise / variances(prior)), 1))
    return prior * np.outer(shrink, shrink)


def _newton(recursion: _Recursion, Z: Floats) -> Floats | None:
    """Alternate between the exact error of the present gains and the best gains for that error.

    Gives up, with None, if the gains are not stable: their error is then no covariance.
    """
    previous = np.inf
    for _ in range(80):
        stepped, entries, change = recursion.step(Z)
        if change <= _TOLERANCE or 0.9 * previous < change <= _ROUNDING_TOLERANCE:
            return stepped
        previous = change
        units = recursion.units(stepped)
        correction = _accumulate(recursion, entries.M, (stepped - Z) / units, units)
        # An error that grows steadily makes the equation singular, and its solution mere rounding.
        if correction is None or variances(correction).max() > 1e10 * change:
            return None if change > _ROUNDING_TOLERANCE else stepped
        Z = symmetric(Z + correction * units)
        if not at_most(-1e-6 * units * np.eye(Z.shape[-1]), Z).all():
            return None
    return None


def _accumulate(recursion: _Recursion, M: Floats, change: Floats, units: Floats) -> Floats | None:
    """Solve X = T(X) + change, where T moves a covariance one step under the gains M."""
    F = recursion.model.A - M @ recursion.model.C
    divisor = recursion.weight * units

    def subtract_step(flat: Floats) -> Floats:
        X = flat.reshape(change.shape)
        return (X - recursion.flow.total(F @ (X * units) @ F.mT) / divisor).ravel()

    operator = LinearOperator((change.size, change.size), subtract_step, dtype=np.float64)
    basis = int(np.clip(2**25 // change.size, 10, 120))  # at most 256 MiB where that is enough
    X, failed = gmres(operator, change.ravel(), rtol=1e-6, restart=basis, maxiter=4)
    return None if failed else X.reshape(change.shape)
