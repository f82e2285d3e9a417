"""Finding the unknowns under which a track is likeliest, from guesses that may be far off."""

from typing import NamedTuple

import numpy as np

from ...gains_store.errors import InputError
from ...gains_store.progress import Progress
from ...gains_store.riccati import Bools, Floats
from ..blocks import pick
from ..track import Track
from . import likelihood
from .climbing import Peak, Terms, bounded, climb
from .unknowns import Unknowns

PSEUDO_COUNT = 0.5  # of each jump: Jeffreys' prior, so that none is impossible

# The rough start tries many models, so it reads only this many rows from the first measurement.
_GRID_ROWS = 2000
_LEAP_ROWS = 20_000
_GRID_POWERS = range(-8, 9)  # of ten, on the ratio of Q to R
_LEAP_POWERS = (0, -3, -1, 1, 2, 4)  # of ten, on one level; 0 is first, so that it wins a tie
_LEAP_TURNS = 4  # at most, through all the levels
_LEAST_NIS = 1e-30  # with the next, so that its logarithm is finite
_MOST_NIS = 1e30

_SCREENINGS = 6  # at most, each of which is followed by a climb
_SETTLED_SHARE = 0.03  # of the outliers, that may differ between two screenings which agree
_VAGUE_VARIANCE = 1  # of a level's logarithm, above which the log hardly determines it
_ONE_STANDARD_ERROR = 0.5  # the log-likelihood that it costs to move so far from the maximum


class Maximum(NamedTuple):
    """The likeliest unknowns."""

    vector: Floats
    covariance: Floats
    outlier_share: float  # of the reports, that were left out


def robust_terms(unknowns: Unknowns, vector: Floats, track: Track) -> Floats:
    """With inference the model's own modes must explain everything, so there is no gate."""
    model = unknowns.model(vector)
    if unknowns.infers:
        return likelihood.terms(model, track, infers=True)
    return likelihood.Screened(model, track).terms()


def rough_start(unknowns: Unknowns, track: Track, progress: Progress) -> Floats:
    """A vector to climb from. Far from the truth the filter loses track, and gradients mislead."""
    first_measured = int(np.isfinite(track.y).any(axis=1).argmax())
    vector = _best_ratio(unknowns, pick(track, slice(first_measured + _GRID_ROWS)))
    return _best_leaps(unknowns, pick(track, slice(first_measured + _LEAP_ROWS)), vector, progress)


def _best_ratio(unknowns: Unknowns, track: Track) -> Floats:
    """Try Q at each power of ten times R, with both scaled to the typical innovation."""
    given = unknowns.start()
    candidates = [given]
    if unknowns.levels:
        q_up_r_down = unknowns.direction([1 if level.is_q else -1 for level in unknowns.levels])
        all_up = unknowns.direction([1] * len(unknowns.levels))
        for power in _GRID_POWERS:
            tilted = given + np.log(10) * power / 2 * q_up_r_down
            nis = likelihood.typical_nis(unknowns.model(tilted), track, unknowns.infers)
            scale = np.nan_to_num(nis).clip(_LEAST_NIS, _MOST_NIS)
            candidates.append(bounded(tilted + np.log(scale) * all_up))
    return _likeliest(unknowns, track, candidates)


def _best_leaps(unknowns: Unknowns, track: Track, vector: Floats, progress: Progress) -> Floats:
    """Try each level alone, since one that is far too small makes all its reports outliers."""
    levels = len(unknowns.levels)
    axes = np.eye(len(vector))
    for turn in range(_LEAP_TURNS):
        before = vector
        for level in range(levels):
            progress("Trying each noise level", (turn * levels + level) / (_LEAP_TURNS * levels))
            leaps = [np.log(10) * power * axes[level] for power in _LEAP_POWERS]
            vector = _likeliest(unknowns, track, [bounded(vector + leap) for leap in leaps])
        if np.array_equal(vector, before):
            break
    return vector


def _likeliest(unknowns: Unknowns, track: Track, candidates: list[Floats]) -> Floats:
    totals = np.array([robust_terms(unknowns, vector, track).sum() for vector in candidates])
    finite = np.isfinite(totals)
    if not finite.any():
        raise InputError("the model cannot follow this log at any noise level; check A and C")
    return candidates[int(np.where(finite, totals, -np.inf).argmax())]


def maximum(unknowns: Unknowns, track: Track, start: Floats, progress: Progress) -> Maximum:
    """Climb from `start`. With inference no report is taken for an outlier."""
    if not unknowns.infers:
        return _screened_maximum(unknowns, track, start, progress)
    terms = _objective(unknowns, track, progress)
    peak = climb(terms, start, has_jumps=bool(unknowns.given.equations))
    return Maximum(_vague_levels_raised(unknowns, terms, peak), peak.covariance, outlier_share=0.0)


def _screened_maximum(
    unknowns: Unknowns, track: Track, vector: Floats, progress: Progress
) -> Maximum:
    """Tell the outliers and climb on the rest, in turn, until the outliers stay the same."""
    rejected = None
    for _ in range(_SCREENINGS):
        screened = likelihood.Screened(unknowns.model(vector), track)
        if rejected is not None and _agree(rejected, screened.rejected):
            break
        rejected = screened.rejected
        outlier_share = screened.share()
        terms = _objective(unknowns, screened.cleaned(), progress)
        peak = climb(terms, vector, has_jumps=bool(unknowns.given.equations))
        vector = peak.x
    return Maximum(_vague_levels_raised(unknowns, terms, peak), peak.covariance, outlier_share)


def _objective(unknowns: Unknowns, track: Track, progress: Progress) -> Terms:
    """Each row's log-likelihood, followed by the prior of each jump if those are unknowns."""

    def terms(vector: Floats) -> Floats:
        progress("Maximising the likelihood", None)
        model = unknowns.model(vector)
        rows = likelihood.terms(model, track, unknowns.infers)
        prior = PSEUDO_COUNT * np.log(model.transition).ravel() if unknowns.infers else np.zeros(0)
        return np.append(rows, prior)

    return terms


def _agree(rejected: Bools, rejected_next: Bools) -> bool:
    return bool((rejected_next != rejected).sum() <= _SETTLED_SHARE * rejected.sum())


def _vague_levels_raised(unknowns: Unknowns, terms: Terms, peak: Peak) -> Floats:
    vector = peak.x
    level_variances = peak.covariance.diagonal()[: len(unknowns.levels)]
    for level in np.flatnonzero(level_variances > _VAGUE_VARIANCE):
        vector = _largest_alike(terms, vector, int(level))
    return vector


def _largest_alike(terms: Terms, vector: Floats, level: int) -> Floats:
    """Raise a level that the log hardly determines, while that costs one standard error at most.

    Its maximum often lies at 0, where the filter would claim an sd that nothing supports. It rises
    by a factor of e at a time, and no further than the given level, whose logarithm is 0.
    """
    least_total = terms(vector).sum() - _ONE_STANDARD_ERROR
    axis = np.eye(len(vector))[level]
    while vector[level] < 0:
        raised = vector + min(1, -vector[level]) * axis
        is_alike = terms(raised).sum() > least_total
        if not is_alike:
            break
        vector = raised
    return vector
