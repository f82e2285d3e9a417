"""The stability and the real error of a machine's gains, on its own model or on another plant."""

import numpy as np

from ..riccati import Floats, predicted_covariance, symmetric
from .long_run import LongRun
from .spectral import MARGINAL, spectral_radius
from .steady import LONGEST, STILL, Steady
from .stein import SingularError

# An error's memory is 1 / (1 - radius) steps. A long one is found by inverse iteration.
_SLOW = 30  # steps of memory, beyond which the radius is found in that way
_MEMORY_ROUNDS = 200
_MEMORY_RTOL = 1e-5  # of each round's linear solution
_MEMORY_SETTLED = 1e-7  # the relative change at which the iteration ends
_WORK = 1e6
_MEMORY_ROUGH = 1e-2  # the change at which it ends once that work is spent

# The true covariances are refined in rounds. Changes are relative to their standard deviations.
_REFINEMENTS = 8
_REFINEMENT_RTOL = 1e-6
_CONVERGED = 1e-9
_ACCEPTED = 1e-5  # after the last round


def error_radius(machine: Steady, run: LongRun) -> float:
    """The spectral radius of the error's second-moment operator. Below 1 is mean-square stable.

    Constants that the run takes as learnt are left out.
    """
    F = run.closed_loop(machine.M[run.possible])
    Z = machine.Z[run.possible]
    units = run.units(Z)
    start = np.broadcast_to(np.eye(F.shape[-1]), F.shape)
    memory = _memory(run, F, Z, start * units)
    if memory > _SLOW:
        return 1 - 1 / memory

    def move(X: Floats) -> Floats:
        return run.mix(F @ (X * units) @ F.mT) / units

    radius = spectral_radius(move, start)
    return 1.0 if abs(radius - 1) <= MARGINAL else radius


def _memory(run: LongRun, F: Floats, Z: Floats, X: Floats) -> float:
    """1 / (1 - radius) by inverse iteration, or 0 if the error is not stable or is soon gone."""
    units = run.units(Z)
    hurry_from = run.work.done + _WORK
    memory = 0.0
    try:
        accumulate = run.accumulator(F, Z, _MEMORY_RTOL)
        for round in range(_MEMORY_ROUNDS):
            summed = accumulate(X)
            if round == 0:  # the sum over all steps is a covariance only if it converges
                np.linalg.cholesky(summed / units)
            before = memory
            memory = float(np.linalg.norm(summed / units) / np.linalg.norm(X / units))
            X = summed / memory
            change = abs(memory - before) / memory
            tolerance = _MEMORY_ROUGH if run.work.done > hurry_from else _MEMORY_SETTLED
            if memory < _SLOW or change < tolerance:
                break
    except (SingularError, np.linalg.LinAlgError):
        return 0.0
    return memory if memory < LONGEST else 0.0


def stability(radius: float) -> str:
    if radius == 1:
        return "marginal"
    return "stable" if radius < 1 else "unstable"


def true_covariances(machine: Steady, run: LongRun) -> Floats | None:
    """Each entry's covariance when these gains run on the run's model. None if it has no bound."""
    Z = _fixed_point(run, machine.M[run.possible], machine.Z[run.possible])
    if Z is None:
        return None
    whole = machine.Z.copy()
    whole[run.possible] = Z
    return whole


def _fixed_point(run: LongRun, M: Floats, Z: Floats) -> Floats | None:
    """Of the recursion with the gains held at M, refined from the guess Z."""
    change = np.inf
    for _ in range(_REFINEMENTS):
        stepped = run.carry(predicted_covariance(run.system, Z, M))
        if run.relative_size(stepped - Z, stepped) <= STILL:
            return Z
        try:
            accumulate = run.accumulator(run.closed_loop(M), stepped, _REFINEMENT_RTOL)
            correction = accumulate(stepped - Z)
        except SingularError:
            return None
        Z = symmetric(Z + correction)
        change = run.relative_size(correction, Z)
        if change <= _CONVERGED:
            break
    return Z if change <= _ACCEPTED else None
