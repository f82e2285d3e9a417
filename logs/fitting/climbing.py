"""The nearest maximum of a log-likelihood, by BFGS. It knows nothing of models or tracks."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...gains_store.errors import InputError
from ...gains_store.riccati import Floats

# From a vector of logarithms, or the like, to each row's log-likelihood. Their sum is maximised.
Terms = Callable[[Floats], Floats]

_BOUND = np.log(1e10)  # on the size of each logarithm
_NUDGE = 1e-4  # in a logarithm, for differences
_SMOOTH = 1  # usual slopes, by which those on the two sides of a point may differ
_USUAL_ROWS = 0.95  # the share of them whose slopes are no jumps
_STEEPEST = 8  # times the largest of those
_MOST_STEPS = 60
_ARRIVED = 1e-2  # a step's squared length in standard errors, so a tenth of one
_FAR = 100  # likewise
_LONGEST_STEP = 2  # in any one logarithm
_STEP_SHARES = 0.3 ** np.arange(6)  # that are tried in turn, until one gains
_PROBED_ERRORS = 4  # standard errors to each side, over which the curvature is measured
_SHORTEST_PROBE = 0.01
_LONGEST_PROBE = 0.3
# These are added to the information, which is singular if the log says nothing of an unknown.
_FIRST_RIDGE = 0.1
_LAST_RIDGE = 1e-4


class Peak(NamedTuple):
    """Where the climb ended, and how well the rows determine that place."""

    x: Floats
    covariance: Floats
    H: Floats  # the inverse curvature that the climb has learnt


class _Point(NamedTuple):
    """A vector that has been tried."""

    x: Floats
    terms: Floats


def bounded(x: Floats) -> Floats:
    within: Floats = np.clip(x, -_BOUND, _BOUND)
    return within


def climb(
    terms: Terms,
    start: Floats,
    has_jumps: bool = False,
    central: bool = False,
    H: Floats | None = None,
) -> Peak:
    """The rows' scores are uncorrelated, so the sum of their outer products is the information.

    That gives the first curvature, and in the end the covariance. `has_jumps` says that the terms
    are smooth only between small jumps, as where an extended step takes one more iteration.
    `central` takes the slopes from both sides, for unknowns that a nudge moves by many errors.
    `H` is that of an earlier climb on much the same terms, which saves half the steps.
    """
    if not len(start):
        return Peak(start, np.zeros((0, 0)), np.zeros((0, 0)))
    here = _Point(start, terms(start))
    scores = _scores(terms, here, has_jumps, central)
    first_H = _inverse_information(scores, _FIRST_RIDGE)
    if H is None or _is_far(first_H, scores):
        H = first_H
    for _ in range(_MOST_STEPS):
        slope = scores.sum(axis=1)
        step = H @ slope
        if slope @ step < _ARRIVED:
            break
        higher = _higher_along(terms, here, step)
        if higher is None:
            break
        scores = _scores(terms, higher, has_jumps, central)
        H = _updated(H, s=higher.x - here.x, y=slope - scores.sum(axis=1))
        here = higher
    if has_jumps:
        scores = _without_spikes(scores)
    return Peak(here.x, _inverse_information(scores, _LAST_RIDGE), H)


def for_heavy_tails(terms: Terms, x: Floats, covariance: Floats) -> Floats:
    """A peak's covariance, widened where the scores overstate the information.

    They do if a few rows carry most of them. With J for their outer products and K for the true
    curvature, the covariance is K^-1 J K^-1. Here K is taken along each unknown only.
    """
    if not len(x):
        return covariance
    information = np.linalg.inv(covariance).diagonal()
    reaches = np.clip(
        _PROBED_ERRORS / np.sqrt(np.abs(information)), _SHORTEST_PROBE, _LONGEST_PROBE
    )
    here = terms(x).sum()
    falls = [2 * here - terms(x + step).sum() - terms(x - step).sum() for step in np.diag(reaches)]
    curvatures = np.array(falls) / reaches**2
    excess = np.where(curvatures > 0, np.maximum(information / curvatures, 1), 1)
    widened: Floats = covariance * np.outer(excess, excess)
    return widened


def _without_spikes(scores: Floats) -> Floats:
    """A climb may end with a jump on each side, whose slopes would pass for knowledge."""
    sizes = np.abs(scores).max(axis=0)
    rising = np.sort(sizes[sizes > 0])
    if not len(rising):
        return scores
    return np.where(sizes > _STEEPEST * rising[int(_USUAL_ROWS * len(rising))], 0, scores)


def _is_far(inverse_information: Floats, scores: Floats) -> bool:
    """Whether the maximum is so far that a curvature which was learnt elsewhere is no guide."""
    slope = scores.sum(axis=1)
    return bool(slope @ inverse_information @ slope > _FAR)


def _scores(terms: Terms, point: _Point, has_jumps: bool, central: bool) -> Floats:
    """[i, row] is the slope of that row's term along unknown i."""
    scores = _differences(terms, point, _NUDGE)
    if has_jumps or central:
        behind = _differences(terms, point, -_NUDGE)
        gentler = np.where(abs(behind) < abs(scores), behind, scores)
        # A jump is seldom on both sides, and would pass for a steep slope.
        is_smooth = abs(behind - scores) <= _SMOOTH * np.sqrt(np.mean(gentler**2, axis=1))[:, None]
        scores = np.where(is_smooth, (scores + behind) / 2, gentler)
    if not np.isfinite(scores).all():
        raise InputError("the filter overflows on this log; check A, and the log's longest gap")
    return scores


def _differences(terms: Terms, point: _Point, nudge: float) -> Floats:
    changes = [terms(point.x + nudge * axis) - point.terms for axis in np.eye(len(point.x))]
    return np.array(changes) / nudge


def _inverse_information(scores: Floats, ridge: float) -> Floats:
    return np.linalg.inv(scores @ scores.T + ridge * np.eye(len(scores))).astype(np.float64)


def _higher_along(terms: Terms, here: _Point, step: Floats) -> _Point | None:
    """The first of ever shorter steps that gains anything."""
    longest = min(1, _LONGEST_STEP / np.abs(step).max())
    for length in longest * _STEP_SHARES:
        x = bounded(here.x + length * step)
        there = _Point(x, terms(x))
        if there.terms.sum() > here.terms.sum():
            return there
    return None


def _updated(H: Floats, s: Floats, y: Floats) -> Floats:
    """The inverse curvature H after a step s, over which the slope fell by y:

    (I - s y' / s'y) H (I - s y' / s'y)' + s s' / s'y
    """
    bend = s @ y
    if bend > 0:
        turn = np.eye(len(s)) - np.outer(s, y) / bend
        updated: Floats = turn @ H @ turn.T + np.outer(s, s) / bend
        return updated
    return 2 * H  # The slope did not fall, so longer steps are tried.
