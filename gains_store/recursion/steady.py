"""The fixed point of the recursion: the gains with which a machine runs for ever."""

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
STILL = 1e-14  # a change in one step that is mere rounding
LONGEST = 1e13  # steps; beyond this, rounding hides whether an error decays

_ROUNDING = 1e-5  # an error that is accepted once Newton's method gains nothing more
_NO_GAIN = 0.9  # it gains nothing if a leap is more than this share of the one before

# Sizes of Z, as multiples of the scale of the noises and the prior.
_DROWNED = 1e12  # from here on, Phi may be singular merely because R is lost in rounding
_DIVERGED = 1e40

_BLOCK = 4  # plain steps between two leaps
_PATIENT_BLOCKS = 9  # the fewest from a cold start; more follow while each halves the change

_LEAP_RTOL = 1e-3  # the error allowed where a leap is solved by iteration
_LEAP_SLACK = 1e-6  # by which its result may fall short of a covariance, in the units of Z
_RUNAWAY = 0.1 * LONGEST  # a leap of so many times one step's change has met no fixed point

# How the span of the next leap follows from the last one.
_CUT = 8.0  # divides it after a failure, which also caps it at so many steps for each round
_FAR = 0.1  # a leap that moves Z by more than this is still far from the fixed point
_GROWTH_WHILE_FAR = 4
_GROWTH_WHEN_NEAR = 1e4


class Steady(NamedTuple):
    """A machine that starts in state 0, with its converged gains."""

    next: Indices  # (s, j) -> the next machine state
    p: Floats  # (s, j) the long-run probability of each entry
    Z: Floats  # (s, j, n, n) the error covariance with which it is reached
    K: Floats  # (s, j, n, m) filter gain
    M: Floats  # (s, j, n, m) predictor gain
    W: Floats  # (s, j, n, n) the error covariance that it passes on

    @property
    def mse(self) -> float:
        return mean_square(self.p, self.Z)

    def cost(self, weights: Floats) -> float:
        """The MSE, with a weight on each state's square."""
        return float(np.einsum("sj,sjaa,a->", self.p, self.Z, weights))


class _Sweep(NamedTuple):
    """One plain step of the recursion, over the entries that can occur."""

    Z: Floats  # from which it starts
    M: Floats  # the best gains for that
    stepped: Floats  # the Z of the next step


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
    first_Z = run.start.entering if guess is None else guess
    Z = np.broadcast_to(first_Z, (len(next), *model.A.shape))[run.possible]
    span = LONGEST
    last_distance = np.inf
    for round in range(1, rounds + 1):
        progress(f"Solving for the steady gains, round {round}", None)
        cold_start = guess is None and round == 1
        sweep = _patient_sweeps(run, Z) if cold_start else _block_of_sweeps(run, Z)
        change = _change(run, sweep)
        if change <= STILL:
            return _result(run, next, sweep.stepped)

        leap = _leap(run, sweep, span)
        distance = np.inf if leap is None else run.relative_size(leap - sweep.Z, sweep.stepped)
        # An error that grows steadily moves by the whole span, and has no fixed point to find.
        if leap is None or distance > _RUNAWAY * change:
            Z = sweep.stepped
            span = max(min(span / _CUT, _CUT * round), 1)
            last_distance = np.inf
        elif span == LONGEST and _has_converged(distance, last_distance, tolerance):
            return _result(run, next, _sweep(run, leap).stepped)
        else:
            Z = leap
            growth = _GROWTH_WHILE_FAR if distance > _FAR else _GROWTH_WHEN_NEAR
            span = min(span * growth, LONGEST)
            last_distance = distance
    raise UnstableError("its error keeps growing, with no fixed point")


def _has_converged(distance: float, last_distance: float, tolerance: float) -> bool:
    """A step of Newton's method leaves an error of about its square."""
    stopped_by_rounding = _NO_GAIN * last_distance < distance <= _ROUNDING
    return distance**2 <= tolerance or stopped_by_rounding


def _change(run: LongRun, sweep: _Sweep) -> float:
    return run.relative_size(sweep.stepped - sweep.Z, sweep.stepped)


def _patient_sweeps(run: LongRun, Z: Floats) -> _Sweep:
    """The last of as many plain steps as pay."""
    blocks = 0
    last_change = np.inf
    while True:
        sweep = _block_of_sweeps(run, Z)
        blocks += 1
        change = _change(run, sweep)
        pays = blocks < _PATIENT_BLOCKS or change < last_change / 2
        if change <= STILL or not pays:
            return sweep
        Z = sweep.stepped
        last_change = change


def _block_of_sweeps(run: LongRun, Z: Floats) -> _Sweep:
    """The last of a few plain steps."""
    for _ in range(_BLOCK):
        sweep = _sweep(run, Z)
        Z = sweep.stepped
    return sweep


def _sweep(run: LongRun, Z: Floats) -> _Sweep:
    run.work.spend(products(12, len(Z), Z.shape[-1]))
    largest = variances(Z).max() / run.start.scale
    try:
        if largest < _DIVERGED:
            _, M = optimal_gains(run.system, Z)
            return _Sweep(Z, M, run.carry(predicted_covariance(run.system, Z, M)))
    except np.linalg.LinAlgError:
        if largest < _DROWNED:
            check_innovations(run.model, _by_entry(run, Z))
    raise UnstableError("its error grows without bound")


def _leap(run: LongRun, sweep: _Sweep, span: float) -> Floats | None:
    """None if the gains are not stable enough for this span: the result is then no covariance."""
    Z, M, stepped = sweep
    kept = span / (span + 1)
    try:
        accumulate = run.accumulator(kept**0.5 * run.closed_loop(M), stepped, _LEAP_RTOL)
        leap = Z + accumulate(kept * (stepped - Z))
        np.linalg.cholesky(leap / run.units(stepped) + _LEAP_SLACK * np.eye(Z.shape[-1]))
    except (SingularError, np.linalg.LinAlgError):
        return None
    return leap if np.isfinite(leap).all() else None


def _by_entry(run: LongRun, Z: Floats) -> Floats:
    """From the run's rows to all entries (s, j), with stand-ins for those that cannot occur."""
    whole = np.tile(run.start.entering, (len(run.p), 1, 1, 1))
    whole[run.possible] = Z
    fill_impossible(run.p, whole)
    return whole


def _result(run: LongRun, next: Indices, Z: Floats) -> Steady:
    Z = _by_entry(run, Z)
    run.work.spend(products(14, next.size, Z.shape[-1]))
    check_innovations(run.model, Z)
    return Steady(next, run.p, Z, *solve_entries(run.model, Z))
