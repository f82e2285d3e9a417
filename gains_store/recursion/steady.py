"""The fixed point of the recursion: the gains with which a machine runs for ever."""

from typing import NamedTuple

import numpy as np

from ..errors import InputError, UnstableError
from ..model import Model
from ..riccati import Floats, Indices, at_most, symmetric, variances
from .long_run import LongRun
from .step import (
    Entries,
    Progress,
    check_innovations,
    fill_impossible,
    mean_square,
    quiet,
    solve_entries,
)

EXACT = 1e-12  # the change of Z in one step, relative to its standard deviations
_ROUNDING = 1e-8  # a change that is accepted once Newton's method gains nothing more
_SWEEPS = (60, 100, 300, 1000, 2000)  # of the plain recursion, between tries of Newton's method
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

    def cost(self, weights: Floats) -> float:
        """The MSE, with a weight on each state's square."""
        return float(np.einsum("sj,sjaa,a->", self.p, self.Z, weights))


def solve_steady(
    model: Model,
    next: Indices,
    progress: Progress = quiet,
    *,
    guess: Floats | None = None,
    tolerance: float = EXACT,
    tries: int = len(_SWEEPS),
) -> Steady:
    """Find the best steady gains of the machine `next`, or raise UnstableError.

    The plain recursion is safe, but crawls where modes are sticky or the filter is slow. Newton's
    method is fast, but needs gains that are already stable. So they take turns, `tries` times.
    """
    run = LongRun(model, next, tolerance / 10)
    Z = np.broadcast_to(run.start.entering if guess is None else guess, (len(next), *model.A.shape))
    for sweeps in _SWEEPS[:tries]:
        before = 0.0
        for _ in range(sweeps // 4):
            for _ in range(4):
                last, Z = Z, run.carry(_entries(model, run, Z).W)
            change = _change(run, last, Z)
            # What is still to come is the sum of changes that keep shrinking at this rate.
            shrink = (change / before) ** 0.25 if change < before else 1
            if change <= max(tolerance * (1 - shrink), tolerance**2, EXACT / 100):
                return _result(model, next, run, Z)
            if not variances(Z).max() < _DIVERGED * run.start.scale:
                raise UnstableError("its error grows without bound")
            progress("Solving for the steady gains", None)
            before = change
        if (solution := _newton(model, run, Z, tolerance)) is not None:
            return _result(model, next, run, solution)
    raise UnstableError("its error keeps growing, with no fixed point")


def _entries(model: Model, run: LongRun, Z: Floats) -> Entries:
    try:
        return solve_entries(model, Z)
    except InputError:
        if variances(Z).max() > 1e12 * run.start.scale:  # Phi is singular because R has drowned
            raise UnstableError("its error grows without bound") from None
        raise


def _change(run: LongRun, Z: Floats, stepped: Floats) -> float:
    return float(np.max(np.abs(stepped - Z) / run.units(stepped)))


def _result(model: Model, next: Indices, run: LongRun, Z: Floats) -> Steady:
    fill_impossible(run.p, Z)
    check_innovations(model, Z)
    return Steady(next, run.p, Z, *solve_entries(model, Z))


def _newton(model: Model, run: LongRun, Z: Floats, tolerance: float) -> Floats | None:
    """Alternate between the exact error of the present gains and the best gains for that error.

    Gives up, with None, if the gains are not stable: their error is then no covariance.
    """
    previous = moved = np.inf
    for _ in range(80):
        entries = _entries(model, run, Z)
        stepped = run.carry(entries.W)
        change, units = _change(run, Z, stepped), run.units(stepped)
        if change <= EXACT or moved**2 <= tolerance or 0.9 * previous < change <= _ROUNDING:
            return stepped
        correction = run.accumulate(
            model.A - entries.M @ model.C, stepped - Z, units, tolerance**0.5
        )
        # An error that grows steadily makes the equation singular, and its solution mere rounding.
        if correction is None or variances(correction / units).max() > 1e10 * change:
            return None if change > _ROUNDING else stepped
        previous, moved = change, float(np.abs(correction / units).max())
        Z = symmetric(Z + correction)
        if not at_most(-1e-6 * units * np.eye(Z.shape[-1]), Z).all():
            return None
    return None
