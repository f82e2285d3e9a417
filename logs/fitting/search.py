"""Finding the unknowns under which a track is likeliest, from guesses that may be far off."""

from collections.abc import Callable

import numpy as np

from ...gains_store.errors import InputError
from ...gains_store.progress import Progress
from ...gains_store.riccati import Floats
from ..blocks import pick
from ..track import Track
from . import likelihood
from .unknowns import Unknowns

_GRID_ROWS, _LEAP_ROWS = 2000, 20_000
_NUDGE = 1e-4  # in a logarithm, for differences
_BOUND = np.log(1e10)
PSEUDO_COUNT = 0.5  # of each jump: Jeffreys' prior, so that none is impossible


def robust_terms(unknowns: Unknowns, vector: Floats, track: Track) -> Floats:
    """With inference the model's own modes must explain everything, so there is no gate."""
    model = unknowns.model(vector)
    if unknowns.infers:
        return likelihood.terms(model, track, True)
    return likelihood.Screened(model, track).terms()


def rough_start(unknowns: Unknowns, track: Track, progress: Progress) -> Floats:
    """Far from the truth the filter loses track, and gradients mislead.

    So Q is first tried at each power of ten times R, with both scaled to the typical innovation.
    A level that is far too small makes all its reports outliers, so each is then tried alone.
    """
    first = int(np.isfinite(track.y).any(axis=1).argmax())
    start = unknowns.start()
    size = len(unknowns.levels)
    part, levels = pick(track, slice(first + _GRID_ROWS)), np.eye(len(start))[:size]

    def best(vectors: list[Floats]) -> int:
        totals = np.array([robust_terms(unknowns, vector, part).sum() for vector in vectors])
        if not np.isfinite(totals).any():
            raise InputError("the model cannot follow this log at any noise level; check A and C")
        return int(np.where(np.isfinite(totals), totals, -np.inf).argmax())

    grid = [start]
    for power in range(-8, 9) if size else ():
        vector = start + np.log(10) * power / 2 * ((2 * unknowns.is_q - 1) @ levels)
        nis = likelihood.typical_nis(unknowns.model(vector), part, unknowns.infers)
        grid.append(
            np.clip(
                vector + np.log(np.nan_to_num(nis).clip(1e-30, 1e30)) * levels.sum(axis=0),
                -_BOUND,
                _BOUND,
            )
        )
    start, part = grid[best(grid)], pick(track, slice(first + _LEAP_ROWS))
    for turn in range(4):
        before = start
        for i, level in enumerate(levels):
            progress("Trying each noise level", (turn * size + i) / (4 * size))
            tried = [
                np.clip(start + np.log(10) * power * level, -_BOUND, _BOUND)
                for power in (0, -3, -1, 1, 2, 4)
            ]
            start = tried[best(tried)]
        if np.array_equal(start, before):
            break
    return start


def maximum(
    unknowns: Unknowns, track: Track, start: Floats, progress: Progress
) -> tuple[Floats, Floats, float]:
    """The best vector, its covariance, and the share of outliers."""
    infers, clean, rejected, share = unknowns.infers, track, None, 0.0

    def terms(vector: Floats) -> Floats:
        progress("Maximising the likelihood", None)
        model = unknowns.model(vector)
        prior = PSEUDO_COUNT * np.log(model.transition).ravel() if infers else np.zeros(0)
        return np.append(likelihood.terms(model, clean, infers), prior)

    covariance = np.zeros((0, 0))
    for _ in range(1 if infers else 6):
        if not infers:
            screened = likelihood.Screened(unknowns.model(start), track)
            changed = (
                rejected is None or (screened.rejected != rejected).sum() > 0.03 * rejected.sum()
            )
            if not changed:
                break
            clean, rejected, share = screened.cleaned(), screened.rejected, screened.share()
        if len(start):
            start, covariance = _climb(terms, start)
    for i in np.flatnonzero(covariance.diagonal()[: len(unknowns.levels)] > 1):
        start = _largest_alike(terms, start, int(i))
    return start, covariance, share


def _largest_alike(terms: Callable[[Floats], Floats], x: Floats, i: int) -> Floats:
    """Raise a level that the log hardly determines, while that costs one standard error at most.

    Its maximum often lies at 0, where the filter would claim an sd that nothing supports.
    """
    least, step = terms(x).sum() - 0.5, np.eye(len(x))[i]
    while x[i] < 0 and terms(raised := x + min(1, -x[i]) * step).sum() > least:
        x = raised
    return x


def _climb(terms: Callable[[Floats], Floats], x: Floats) -> tuple[Floats, Floats]:
    """BFGS. The rows' scores are uncorrelated, so the sum of their outer products is the
    information. That gives the first curvature, and in the end the covariance."""
    eye = np.eye(len(x))

    def scores(x: Floats, here: Floats) -> Floats:
        found = np.array([terms(x + _NUDGE * way) - here for way in eye]) / _NUDGE
        if not np.isfinite(found).all():
            raise InputError("the filter overflows on this log; check A, and the log's longest gap")
        return found

    here = terms(x)
    each = scores(x, here)
    inverse = np.linalg.inv(each @ each.T + 0.1 * eye)
    for _ in range(60):
        slope = each.sum(axis=1)
        step = inverse @ slope
        if slope @ step < 1e-3:  # it is within a thirtieth of a standard error
            break
        for length in min(1, 2 / np.abs(step).max()) * 0.3 ** np.arange(6):
            if (
                there := terms(moved := np.clip(x + length * step, -_BOUND, _BOUND))
            ).sum() > here.sum():
                break
        else:
            break
        step, x, here, each = moved - x, moved, there, scores(moved, there)
        if (bend := step @ (change := slope - each.sum(axis=1))) > 0:
            turn = eye - np.outer(step, change) / bend
            inverse = turn @ inverse @ turn.T + np.outer(step, step) / bend
        else:
            inverse = 2 * inverse
    return x, np.linalg.inv(each @ each.T + 1e-4 * eye).astype(np.float64)
