"""The likelihood of a track under a model, from the estimator's own steps.

Outliers would sway it, and a gate makes it jump. So a gate first helps to tell the outliers, and
the likelihood that is maximised is that of all the other reports, with no gate. Models that
disagree on the outliers are compared by `gated_terms` instead.
"""

from dataclasses import replace

import numpy as np

from ...gains_store.model import Model
from ...gains_store.riccati import Floats
from ...node.estimator.runner import Runner
from ..passes import Pass
from ..track import Track

_GATE = "99.99%"  # wide, so that it takes next to nothing from the noise that is being fitted
_SHORT_PATIENCE = 10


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
