"""Which of the free quantities a track determines, and the delays, which are found apart."""

from functools import partial

import numpy as np

from ...gains_store.progress import Progress
from ...gains_store.riccati import Floats
from ..delays import Delay, DelaySearch, delayed
from ..track import Track
from .free import Constant
from .search import (
    VAGUE_VARIANCE,
    maximum,
    objective,
    robust_total,
    rough_start,
    screened,
)
from .unknowns import Unknowns

_TURNS = 4  # at most, of finding the delays and then the other unknowns
_PROBE = 1e-4  # of a constant's scale
_MOST_ERRORS = 1000  # standard errors in a constant's scale, so that a nudge stays within one
_RESCALINGS = 3  # since a probe that is far too long understates the slope


def scaled_constants(unknowns: Unknowns, track: Track, progress: Progress) -> list[Constant]:
    """A constant's own size is too large a scale for one such as a beacon's northing."""
    vector = rough_start(unknowns, track, progress)
    cleaned = screened(unknowns, vector, track).cleaned
    axes = np.eye(len(vector))[unknowns.of_constants]
    constants = unknowns.constants
    for _ in range(_RESCALINGS):
        terms = objective(unknowns.with_constants(constants), cleaned, progress)
        here = terms(vector)
        errors = [np.linalg.norm(terms(vector + _PROBE * axis) - here) / _PROBE for axis in axes]
        excesses = np.maximum(np.nan_to_num(errors, posinf=0) / _MOST_ERRORS, 1).tolist()
        pairs = zip(constants, excesses, strict=True)
        constants = [each._replace(scale=each.scale / excess) for each, excess in pairs]
    return constants


def only_determined(
    unknowns: Unknowns, track: Track, progress: Progress
) -> tuple[Unknowns, Floats]:
    """Without the constants that have no effect, or only one that other unknowns can make up for.

    The vector is one to climb from.
    """
    best = maximum(unknowns, track, rough_start(unknowns, track, progress), progress)
    variances = best.covariance.diagonal()[unknowns.of_constants]
    pairs = zip(unknowns.constants, variances, strict=True)
    determined = [constant for constant, variance in pairs if 0 < variance < VAGUE_VARIANCE]
    if determined == unknowns.constants:
        return unknowns, best.vector
    fewer = unknowns.with_constants(determined)
    return fewer, rough_start(fewer, track, progress)


def fitted_delays(
    unknowns: Unknowns, track: Track, sensors: list[int], progress: Progress
) -> dict[int, Delay]:
    """By sensor. One that the track does not determine has 0 steps."""
    model = unknowns.given
    unknown = Delay(steps=0, error=None, gain=0.0)
    delays = dict.fromkeys(sensors, unknown)
    if len(sensors) == len(model.sensors) and not model.commands:
        sensors = sensors[1:]  # Only the differences show, so the first sets the clock.
    if not sensors:
        return delays

    vector = rough_start(unknowns, track, progress)
    for turn in range(_TURNS):
        before = [delay.steps for delay in delays.values()]
        for sensor in sensors:
            others = with_delays(unknowns, track, delays | {sensor: unknown})
            total = partial(_total, unknowns, vector, progress)
            found = DelaySearch(model, others, model.sensors[sensor], total).likeliest()
            delays[sensor] = unknown if found.error is None else found
        if turn and before == [delay.steps for delay in delays.values()]:
            break
        moved = with_delays(unknowns, track, delays)
        vector = maximum(unknowns, moved, rough_start(unknowns, moved, progress), progress).vector
    return delays


def with_delays(unknowns: Unknowns, track: Track, delays: dict[int, Delay]) -> Track:
    model = unknowns.given
    for sensor, delay in delays.items():
        track = delayed(model, track, model.sensors[sensor], delay.steps)
    return track


def _total(unknowns: Unknowns, vector: Floats, progress: Progress, track: Track) -> float:
    progress("Trying delays", None)
    return robust_total(unknowns, vector, track)
