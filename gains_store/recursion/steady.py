"""The fixed point of the recursion: the gains with which a machine runs for ever."""

from itertools import count
from typing import NamedTuple

import numpy as np

from ..errors import UnstableError
from ..model import Model
from ..progress import Progress, quiet
from ..riccati import Floats, Indices, optimal_gains, predicted_covariance, variances
from .long_run import LongRun
from .stein import SingularError
from .step import check_innovations, fill_impossible, mean_square, solve_entries
from .work import Work, products

EXACT = 1e-12  # the error of Z, relative to its standard deviations
ROUNDS = 150  # after which a machine is taken to have no fixed point
_ROUNDING = 1e-5  # an error that is accepted once Newton's method gains nothing more
_DIVERGED = 1e40  # times the scale of the noises and the prior
_STILL = 1e-14  # a change in one step that is mere rounding
_LONGEST = 1e13  # steps; beyond this, rounding hides whether an error decays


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
    rounds: int = ROUNDS,
    work: Work | None = None,
) -> Steady:
    """Find the best steady gains of the machine `next`, or raise UnstableError.

    The plain recursion is safe, but crawls where modes are sticky or the filter is slow. So each
    round also leaps ahead by `span` steps with the present gains, as an implicit Euler step does.
    The longest leap is Newton's method. It needs gains that are stable already, and until they are,
    the span is cut to what their error can bear.
    """
    run = LongRun(model, next, work)
    Z = np.broadcast_to(run.start.entering if guess is None else guess, (len(next), *model.A.shape))
    Z, span, moved = Z[run.possible], _LONGEST, np.inf
    for round in range(rounds):
        progress(f"Solving for the steady gains, round {round + 1}", None)
        Z, M, stepped, change = _sweeps(run, Z, patient=guess is None and not round)
        if change <= _STILL:
            return _result(run, next, stepped)
        leap = _leap(run, Z, M, stepped, span)
        before, moved = moved, np.inf if leap is None else _change(run, Z, leap, stepped)
        # An error that grows steadily moves by the whole span, and has no fixed point to find.
        if leap is None or moved > 0.1 * _LONGEST * change:
            Z, span, moved = stepped, max(min(span / 8, 8.0 * (round + 1)), 1), np.inf
        elif span == _LONGEST and (moved**2 <= tolerance or 0.9 * before < moved <= _ROUNDING):
            return _result(run, next, _sweep(run, leap)[1])
        else:
            Z, span = leap, min(span * (4 if moved > 0.1 else 1e4), _LONGEST)
    raise UnstableError("its error keeps growing, with no fixed point")


def _change(run: LongRun, Z: Floats, moved: Floats, beside: Floats) -> float:
    return float(np.abs((moved - Z) / run.units(beside)).max())


def _sweeps(run: LongRun, Z: Floats, patient: bool) -> tuple[Floats, Floats, Floats, float]:
    """A few plain steps or, if `patient`, as many as pay. Then Z, its gains, the next Z, and the
    change between the two."""
    stepped, change = Z, np.inf
    for block in count():
        for _ in range(4):
            Z, (M, stepped) = stepped, _sweep(run, stepped)
        before, change = change, _change(run, Z, stepped, stepped)
        if not patient or change <= _STILL or (block >= 8 and not change < before / 2):
            break
    return Z, M, stepped, change


def _sweep(run: LongRun, Z: Floats) -> tuple[Floats, Floats]:
    """The best gains M for Z, and the Z of the next step."""
    run.work.spend(products(12, *Z.shape[:2]))
    largest = variances(Z).max() / run.start.scale
    try:
        if largest < _DIVERGED:
            _, M = optimal_gains(run.system, Z)
            return M, run.carry(predicted_covariance(run.system, Z, M))
    except np.linalg.LinAlgError:
        if largest < 1e12:  # beyond that, Phi is singular because R has drowned
            check_innovations(run.model, _by_entry(run, Z))
    raise UnstableError("its error grows without bound")


def _leap(run: LongRun, Z: Floats, M: Floats, stepped: Floats, span: float) -> Floats | None:
    """None if the gains are not stable enough for this span: the result is then no covariance."""
    kept = span / (span + 1)
    try:
        accumulate = run.accumulator(kept**0.5 * run.closed_loop(M), stepped, 1e-3)
        leap = Z + accumulate(kept * (stepped - Z))
        np.linalg.cholesky(leap / run.units(stepped) + 1e-6 * np.eye(Z.shape[-1]))
    except (SingularError, np.linalg.LinAlgError):
        return None
    return leap if np.isfinite(leap).all() else None


def _by_entry(run: LongRun, Z: Floats) -> Floats:
    whole = np.tile(run.start.entering, (len(run.p), 1, 1, 1))
    whole[run.possible] = Z
    fill_impossible(run.p, whole)
    return whole


def _result(run: LongRun, next: Indices, Z: Floats) -> Steady:
    Z = _by_entry(run, Z)
    run.work.spend(products(14, next.size, Z.shape[-1]))
    check_innovations(run.model, Z)
    return Steady(next, run.p, Z, *solve_entries(run.model, Z))
