"""The stability and the real error of a machine's gains, on its own model or on another plant."""

import numpy as np

from ..riccati import Floats, predicted_covariance, symmetric
from .long_run import LongRun
from .spectral import MARGINAL, spectral_radius
from .steady import Steady
from .stein import SingularError

_SLOW = 30  # steps of memory, beyond which the radius is found from the inverse operator
_WORK = 1e6


def error_radius(machine: Steady, run: LongRun) -> float:
    """The spectral radius of the error's second-moment operator. Below 1 is mean-square stable.

    Constants that the run takes as learnt are left out.
    """
    F, Z = run.closed_loop(machine.M[run.possible]), machine.Z[run.possible]
    units = run.units(Z)
    start = np.broadcast_to(np.eye(F.shape[-1]), F.shape)
    if (memory := _memory(run, F, Z, start * units)) > _SLOW:
        return 1 - 1 / memory
    radius = spectral_radius(lambda X: run.mix(F @ (X * units) @ F.mT) / units, start)
    return 1.0 if abs(radius - 1) <= MARGINAL else radius


def _memory(run: LongRun, F: Floats, Z: Floats, X: Floats) -> float:
    """1 / (1 - radius) by inverse iteration, or 0 if the error is not stable or is soon gone."""
    units, memory, end = run.units(Z), 0.0, run.work.done + _WORK
    try:
        accumulate = run.accumulator(F, Z, 1e-5)
        for step in range(200):
            summed, before = accumulate(X), memory
            if not step:  # the sum over all steps is a covariance only if it converges
                np.linalg.cholesky(summed / units)
            memory = float(np.linalg.norm(summed / units) / np.linalg.norm(X / units))
            moved, X = abs(memory - before) / memory, summed / memory
            if memory < _SLOW or moved < (1e-2 if run.work.done > end else 1e-7):
                break
    except (SingularError, np.linalg.LinAlgError):
        return 0.0
    return memory if memory < 1e13 else 0.0


def stability(radius: float) -> str:
    return "marginal" if radius == 1 else "stable" if radius < 1 else "unstable"


def true_covariances(machine: Steady, run: LongRun) -> Floats | None:
    """Each entry's covariance when these gains run on the run's model. None if it has no bound."""
    M, Z, moved = machine.M[run.possible], machine.Z[run.possible], np.inf
    for _ in range(8):
        stepped = run.carry(predicted_covariance(run.system, Z, M))
        if np.abs((stepped - Z) / run.units(stepped)).max() <= 1e-14:
            moved = 0
            break
        try:
            correction = run.accumulator(run.closed_loop(M), stepped, 1e-6)(stepped - Z)
        except SingularError:
            return None
        Z = symmetric(Z + correction)
        if (moved := np.abs(correction / run.units(Z)).max()) <= 1e-9:
            break
    whole = machine.Z.copy()
    whole[run.possible] = Z
    return whole if moved <= 1e-5 else None
