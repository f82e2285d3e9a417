"""The likelihood of a track under a model, from the estimator's own steps.

Outliers would sway it, and a gate makes it jump. So the gate first tells which reports are
outliers, and the likelihood that is maximised is that of the others. To compare models that
disagree on the outliers, those are scored by a wide Cauchy distribution instead.
"""

from math import lgamma, log, pi

import numpy as np

from ...gains_store.model import Model
from ...gains_store.riccati import Bools, Floats
from ...node.estimator import Estimator
from ...node.estimator.estimate import REACQUIRED
from ..track import Pass, Track

_GATE, PATIENCE = "99.99%", 10
_OUTLIER_CHANCE, _OUTLIER_WIDTH = 0.01, 10.0  # the width is in standard deviations


def terms(model: Model, track: Track, infers: bool) -> Floats:
    """The log-likelihood of each row, with no gate. With inference, the chain's part is in it."""
    found = Pass(Estimator(model, infer_mode=infers), track)
    return found(lambda part: part.log_likelihood + (part.log_chance if infers else 0))


def typical_nis(model: Model, track: Track, infers: bool) -> float:
    """The median per output, as a multiple of about what it should be."""
    found = Pass(Estimator(model, infer_mode=infers), track)
    nis, outputs = found(lambda part: part.nis), np.isfinite(track.y).sum(axis=1)
    d = outputs[judged := (nis >= 0) & (outputs > 0)]
    ratios = np.sort(nis[judged] / (d * (1 - 2 / (9 * d)) ** 3))
    return float(ratios[len(ratios) // 2]) if len(ratios) else 1.0


class Screened:
    """A pass behind the gate."""

    def __init__(self, model: Model, track: Track) -> None:
        self._model, self._track = model, track
        self._pass = found = Pass(Estimator(model, _GATE, patience=PATIENCE), track)
        self._nis = found(lambda part: part.verdicts()[0])
        self.rejected: Bools = found(lambda part: part.verdicts()[1])
        self._anew = found(lambda part: part.flag_bits) & REACQUIRED > 0

    def terms(self) -> Floats:
        model, nis = self._model, self._nis
        wild = self.rejected | (self._anew[:, None] & (nis >= 0) & (not model.sensors))
        scores = np.where(
            (~wild & (nis >= 0)).any(axis=1), self._pass(lambda p: p.log_likelihood), 0
        )
        rows, sensors = np.nonzero(wild)
        pivots = np.abs(self._pass(lambda part: part.pivots)[rows]) * (
            model.owners == sensors[:, None]
        )
        d = np.count_nonzero(pivots, axis=1)
        volume = np.log(np.where(pivots > 0, pivots, 1)).sum(axis=1)
        factors = [
            lgamma((i + 1) / 2) - (i + 1) / 2 * log(pi) - i * log(_OUTLIER_WIDTH)
            for i in range(len(model.outputs) + 1)
        ]
        cauchy = (
            np.take(factors, d) - (d + 1) / 2 * np.log1p(nis[wild] / _OUTLIER_WIDTH**2) - volume / 2
        )
        return scores + np.bincount(rows, cauchy + log(_OUTLIER_CHANCE), len(scores))

    def share(self) -> float:
        return float(self.rejected.sum() / max((self._nis >= 0).sum(), 1))

    def cleaned(self) -> Track:
        """Without the outliers. Where the filter had lost track, it starts knowing nothing."""
        track = self._track
        y = np.where(self.rejected[:, self._model.owners], np.nan, track.y)
        return track._replace(y=y, run=track.run + np.cumsum(self._anew))
