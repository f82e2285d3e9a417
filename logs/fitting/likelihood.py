"""The likelihood of a track under a model, from the estimator's own steps.

Outliers would sway it, and a gate makes it jump. So the gate first tells which reports are
outliers, and the likelihood that is maximised is that of the others. To compare models that
disagree on the outliers, those are scored by a wide Cauchy distribution instead.
"""

from math import lgamma, log, pi

import numpy as np

from ...gains_store.model import Model
from ...gains_store.riccati import Bools, Floats
from ...node.estimator.flags import Flag
from ...node.estimator.runner import MIDSTREAM, Prior, Runner
from ..passes import Pass
from ..track import Track

_GATE = "99.99%"  # wide, so that it takes next to nothing from the noise that is being fitted
PATIENCE = 10  # short, because a candidate model that is far off loses track often
_OUTLIER_CHANCE = 0.01
_OUTLIER_WIDTH = 10.0  # standard deviations


def terms(model: Model, track: Track, infers: bool) -> Floats:
    """The log-likelihood of each row, with no gate. With inference, the chain's part is in it."""
    filtered = Pass(Runner(model, infer_mode=infers), track)
    return filtered.log_likelihood + filtered.log_chance if infers else filtered.log_likelihood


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


class Screened:
    """A pass behind the gate, which tells the outliers from the rest."""

    def __init__(self, model: Model, track: Track) -> None:
        self._model = model
        self._track = track
        self._filtered = Pass(Runner(model, _GATE, patience=PATIENCE), track)
        verdicts = self._filtered.verdicts()
        self._nis = verdicts.nis
        self._reported = verdicts.nis >= 0
        self._reacquired = self._filtered.flagged(Flag.REACQUIRED)
        self.rejected: Bools = verdicts.rejected

    def terms(self) -> Floats:
        """The log-likelihood of each row, with the outliers scored as such."""
        wild = self.rejected
        if not self._model.sensors:  # then a forced report's NIS is from before the widening
            wild = wild | (self._reacquired[:, None] & self._reported)
        has_tame = (self._reported & ~wild).any(axis=1)
        tame_terms = np.where(has_tame, self._filtered.log_likelihood, 0)

        rows, sensors = np.nonzero(wild)
        pivots = self._filtered.pivots[rows] * (self._model.owners == sensors[:, None])
        wild_terms = _log_cauchy(pivots, self._nis[wild]) + log(_OUTLIER_CHANCE)
        return tame_terms + np.bincount(rows, wild_terms, len(tame_terms))

    def share(self) -> float:
        """Of the reports that were rejected."""
        return float(self.rejected.sum() / max(self._reported.sum(), 1))

    def cleaned(self) -> Track:
        """Without the outliers. Where the filter had lost track, it starts knowing nothing.

        From nothing an extended filter might settle on a false solution, with no gate to save it.
        So that goes on from this pass's estimate, which has used the row's measurement already.
        """
        track = self._track
        y = np.where(self.rejected[:, self._model.owners], np.nan, track.y)
        restarts = np.flatnonzero(self._reacquired)
        priors = track.prior.copy()
        for row in restarts:
            priors[row] = MIDSTREAM
        if self._model.equations and len(restarts):
            y[restarts] = np.nan
            estimates = zip(self._filtered.x[restarts], self._filtered.cov[restarts], strict=True)
            for row, (x, cov) in zip(restarts, estimates, strict=True):
                priors[row] = Prior(x, cov)
        return track._replace(y=y, run=track.run + np.cumsum(self._reacquired), prior=priors)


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
