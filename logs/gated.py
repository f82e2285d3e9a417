"""A filter behind the usual gate, and a likelihood for it that outliers do not sway."""

from math import lgamma, log, pi

import numpy as np

from ..gains_store.model import Model
from ..gains_store.riccati import Floats
from ..node.estimator.flags import Flag
from ..node.estimator.runner import Runner
from .passes import Pass

_GATE = 5
_FEW_OUTPUTS = 4  # in one report; for more, that gate is too strict, and the next is used
_WIDE_GATE = "99.9999%"
_OUTLIER_CHANCE = 0.01
_OUTLIER_WIDTH = 10.0  # standard deviations


def runner_in_use(model: Model, infers: bool) -> Runner:
    """A sensor that has a gate of its own keeps it."""
    largest_report = np.bincount(model.owners).max()
    gate = _GATE if largest_report <= _FEW_OUTPUTS else _WIDE_GATE
    return Runner(model, gate, infer_mode=infers)


def gated_terms(model: Model, filtered: Pass) -> Floats:
    """The log-likelihood of each row, with what the gate rejected scored as outliers."""
    verdicts = filtered.verdicts()
    reported = verdicts.nis >= 0
    wild = verdicts.rejected
    if not model.sensors:  # then a forced report's NIS is from before the widening
        wild = wild | (filtered.flagged(Flag.REACQUIRED)[:, None] & reported)
    has_tame = (reported & ~wild).any(axis=1)
    tame_terms = np.where(has_tame, filtered.log_likelihood, 0) + filtered.log_chance

    rows, sensors = np.nonzero(wild)
    pivots = filtered.pivots[rows] * (model.owners == sensors[:, None])
    wild_terms = _log_cauchy(pivots, verdicts.nis[wild]) + log(_OUTLIER_CHANCE)
    both: Floats = tame_terms + np.bincount(rows, wild_terms, len(tame_terms))
    return both


def _log_cauchy(pivots: Floats, nis: Floats) -> Floats:
    """The log density of each report, whose d outputs have these pivots, with w for the width:

    Gamma((d + 1) / 2) / (pi^((d + 1) / 2) w^d) (1 + nis / w^2)^(-(d + 1) / 2) / sqrt(det Phi)
    """
    d = np.count_nonzero(pivots, axis=1)
    log_determinant = np.log(np.where(pivots > 0, pivots, 1)).sum(axis=1)
    log_constants = [
        lgamma((size + 1) / 2) - (size + 1) / 2 * log(pi) - size * log(_OUTLIER_WIDTH)
        for size in range(pivots.shape[1] + 1)
    ]
    tail = (d + 1) / 2 * np.log1p(nis / _OUTLIER_WIDTH**2)
    density: Floats = np.take(log_constants, d) - tail - log_determinant / 2
    return density
