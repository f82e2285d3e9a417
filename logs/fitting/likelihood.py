"""The likelihood of a track under a model, from the estimator's own steps.

Outliers would sway it, and a gate makes it jump. So a gate first helps to tell the outliers, and
the likelihood that is maximised is that of all the other reports, with no gate. To compare models
that disagree on the outliers, what the gate rejects is scored by a wide Cauchy distribution.
"""

from dataclasses import replace
from math import lgamma, log, pi

import numpy as np

from ...gains_store.model import Model
from ...gains_store.riccati import Floats
from ...node.estimator.flags import Flag
from ...node.estimator.runner import Runner
from ..passes import Pass
from ..track import Track

_GATE = "99.99%"  # wide, so that it takes next to nothing from the noise that is being fitted
_SHORT_PATIENCE = 10
_OUTLIER_CHANCE = 0.01
_OUTLIER_WIDTH = 10.0  # standard deviations


def screening_runner(model: Model, infers: bool) -> Runner:
    return Runner(model, _GATE, infer_mode=infers)


def impatient_runner(model: Model, infers: bool) -> Runner:
    """For a candidate that may be far off. It loses track often, and soon gets another hearing."""
    sensors = tuple(replace(sensor, patience=_SHORT_PATIENCE) for sensor in model.sensors)
    model = replace(model, sensors=sensors)
    return Runner(model, _GATE, patience=_SHORT_PATIENCE, infer_mode=infers)


def terms(model: Model, track: Track, infers: bool) -> Floats:
    """The log-likelihood of each row, with no gate. With inference, the chain's part is in it."""
    filtered = Pass(Runner(model, infer_mode=infers), track)
    return filtered.log_likelihood + filtered.log_chance if infers else filtered.log_likelihood


def gated_terms(model: Model, filtered: Pass) -> Floats:
    """The same from a pass behind a gate, with what it rejected scored as outliers."""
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


def typical_nis(model: Model, track: Track, infers: bool) -> float:
    """The median, as a multiple of what it should be."""
    nis = Pass(Runner(model, infer_mode=infers), track).nis
    outputs = np.isfinite(track.y).sum(axis=1)
    judged = (nis >= 0) & (outputs > 0)
    if not judged.any():
        return 1.0
    d = outputs[judged]
    expected = d * (1 - 2 / (9 * d)) ** 3  # a chi-square's median, by Wilson and Hilferty
    ratios = np.sort(nis[judged] / expected)
    return float(ratios[len(ratios) // 2])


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
