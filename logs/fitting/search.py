"""Finding the unknowns under which a track is likeliest, from guesses that may be far off."""

from typing import NamedTuple

import numpy as np

from ...gains_store.errors import InputError
from ...gains_store.progress import Progress
from ...gains_store.riccati import Bools, Floats
from ..blocks import pick, size
from ..gated import gated_terms
from ..outliers import LostRun, lost_from_the_start, rejections, without
from ..passes import Pass
from ..track import Track
from . import likelihood, priors
from .climbing import Peak, Terms, bounded, climb, for_heavy_tails
from .unknowns import Unknowns

PSEUDO_COUNT = 0.5  # of each jump: Jeffreys' prior, so that none is impossible

# The rough start tries many models, so it reads only this many rows from the first measurement.
_GRID_ROWS = 2000
_LEAP_ROWS = 20_000
_GRID_POWERS = range(-8, 9, 2)  # of ten, on the ratio of Q to R
_LEAP_POWERS = (0, -3, -1, 1, 2, 4)  # of ten, on one level; 0 is first, so that it wins a tie
_LEAP_TURNS = 4  # at most, through all the levels
_LEAST_NIS = 1e-30  # with the next, so that its logarithm is finite
_MOST_NIS = 1e30

_SCREENINGS = 6  # at most, each of which is followed by a climb
_SETTLED_SHARE = 0.03  # of the outliers, that may differ between two screenings which agree
VAGUE_VARIANCE = 1  # of an unknown, above which the log hardly determines it
_CLEAR_COST = 0.05  # in log-likelihood, for each row
_ONE_STANDARD_ERROR = 0.5  # the log-likelihood that it costs to move so far from the maximum


class Screening(NamedTuple):
    """Which reports of a track a model has to explain."""

    track: Track  # which no wrong prior leads astray
    cleaned: Track  # the same without the outliers
    outliers: Bools  # (rows, sensors)
    outlier_share: float
    manoeuvres: list[LostRun]  # which the gate rejected, through no fault of theirs or the prior's


class Maximum(NamedTuple):
    """The likeliest unknowns."""

    vector: Floats
    covariance: Floats
    screening: Screening
    H: Floats  # for a further climb


def robust_total(unknowns: Unknowns, vector: Floats, track: Track) -> float:
    """A log-likelihood that outliers do not sway."""
    model = unknowns.model(vector)
    if not unknowns.has_outliers:
        return float(likelihood.terms(model, track, unknowns.infers).sum())
    filtered = Pass(likelihood.impatient_runner(model, unknowns.infers), track)
    return float(gated_terms(model, filtered).sum())


def opening(track: Track, rows: int = _LEAP_ROWS) -> Track:
    """So many rows from the first measurement."""
    first_measured = int(np.isfinite(track.y).any(axis=1).argmax())
    return pick(track, slice(first_measured + rows))


def rough_start(unknowns: Unknowns, track: Track, progress: Progress) -> Floats:
    """A vector to climb from. Far from the truth the filter loses track, and gradients mislead."""
    vector = _best_ratio(unknowns, opening(track, _GRID_ROWS))
    return _best_leaps(unknowns, opening(track), vector, progress)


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
    totals = np.array([robust_total(unknowns, vector, track) for vector in candidates])
    finite = np.isfinite(totals)
    if not finite.any():
        raise InputError("the model cannot follow this log at any noise level; check A and C")
    return candidates[int(np.where(finite, totals, -np.inf).argmax())]


def maximum(
    unknowns: Unknowns, track: Track, start: Floats, progress: Progress, H: Floats | None = None
) -> Maximum:
    """Tell the outliers and climb on the rest, in turn, until the outliers stay the same."""
    vector = start
    screening = screened(unknowns, vector, track)
    for turn in range(_SCREENINGS):
        terms = objective(unknowns, screening.cleaned, progress)
        if screening.manoeuvres and not turn:
            vector = _with_q_for_manoeuvres(unknowns, terms, vector)
        peak = _climb(unknowns, terms, vector, H)
        if not turn:
            peak = _off_the_plateau(unknowns, terms, peak)
        H = peak.H
        vector = peak.x
        last_outliers = screening.outliers
        screening = screened(unknowns, vector, track)
        if _agree(last_outliers, screening.outliers):
            break
    vector = _vague_levels_raised(unknowns, terms, peak)
    return Maximum(vector, peak.covariance, screening, peak.H)


def _climb(unknowns: Unknowns, terms: Terms, start: Floats, H: Floats | None = None) -> Peak:
    has_jumps = bool(unknowns.given.equations)
    return climb(terms, start, has_jumps, central=bool(unknowns.constants), H=H)


def _off_the_plateau(unknowns: Unknowns, terms: Terms, peak: Peak) -> Peak:
    """A level near 0 has no slope, though a higher maximum may lie far above it.

    So a second climb starts with such levels raised until they clearly matter.
    """
    at_peak = terms(peak.x)
    least_total = at_peak.sum() - _CLEAR_COST * np.count_nonzero(at_peak)
    vector = peak.x
    for level in _vague_levels(unknowns, peak):
        tenfold = np.log(10) * np.eye(len(vector))[level]
        raised = peak.x
        while (bounded(raised + tenfold) != raised).any():
            raised = bounded(raised + tenfold)
            if terms(raised).sum() < least_total:
                vector = vector + (raised - peak.x)
                break
    if np.array_equal(vector, peak.x):
        return peak
    other = _climb(unknowns, terms, vector)
    return other if terms(other.x).sum() > at_peak.sum() + _ONE_STANDARD_ERROR else peak


def _vague_levels(unknowns: Unknowns, peak: Peak) -> list[int]:
    variances = peak.covariance.diagonal()[: len(unknowns.levels)]
    return np.flatnonzero(variances > VAGUE_VARIANCE).tolist()


def with_honest_errors(unknowns: Unknowns, best: Maximum, progress: Progress) -> Maximum:
    terms = objective(unknowns, best.screening.cleaned, progress)
    return best._replace(covariance=for_heavy_tails(terms, best.vector, best.covariance))


def _with_q_for_manoeuvres(unknowns: Unknowns, terms: Terms, vector: Floats) -> Floats:
    """Raise Q tenfold while that gains. From the Q of quiet stretches, a climb would raise R."""
    tenfold = np.log(10) * unknowns.along_q()
    total = terms(vector).sum()
    while True:
        raised = bounded(vector + tenfold)
        raised_total = terms(raised).sum()
        if not raised_total > total:
            return vector
        vector = raised
        total = raised_total


def screened(unknowns: Unknowns, vector: Floats, track: Track) -> Screening:
    model = unknowns.model(vector)
    found = rejections(likelihood.screening_runner(model, unknowns.infers), track)
    outliers = found.outliers & unknowns.has_outliers
    manoeuvres = found.failures()
    # A constant that is still wrong looks like a wrong prior, and a restart would hide it.
    if priors.needs_its_prior(model) and not unknowns.constants:
        astray = lost_from_the_start(model, track, found)
        track = priors.restarted(track, found, astray)
        manoeuvres = [run for run in manoeuvres if not any(run is other for other in astray)]
    share = float(outliers.sum() / max(found.reported.sum(), 1))
    return Screening(track, without(model, track, outliers), outliers, share, manoeuvres)


def objective(unknowns: Unknowns, track: Track, progress: Progress) -> Terms:
    """Each row's log-likelihood, followed by the prior of each jump if those are unknowns."""
    left_out = np.zeros(size(track), np.bool_)
    if unknowns.constants:
        left_out = priors.rows_of_the_prior(unknowns.model(unknowns.start()), track)

    def terms(vector: Floats) -> Floats:
        progress("Maximising the likelihood", None)
        try:
            rows = likelihood.terms(unknowns.model(vector), track, unknowns.infers)
        except InputError:  # A constant has left the values for which the equations hold.
            rows = np.full(size(track), -np.inf)
        rows[left_out] = 0
        if not unknowns.infers:
            return rows
        return np.append(rows, PSEUDO_COUNT * np.log(unknowns.transition(vector)))

    return terms


def _agree(outliers: Bools, next_outliers: Bools) -> bool:
    return bool((next_outliers != outliers).sum() <= _SETTLED_SHARE * outliers.sum())


def _vague_levels_raised(unknowns: Unknowns, terms: Terms, peak: Peak) -> Floats:
    vector = peak.x
    for level in _vague_levels(unknowns, peak):
        vector = _largest_alike(terms, vector, level)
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
