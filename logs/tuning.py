"""Estimating a model's transition matrix and noise levels from a track."""

from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from ..gains_store.errors import InputError
from ..gains_store.model import Model
from ..gains_store.model.keys import make_model, model_keys
from ..gains_store.riccati import Floats
from .likelihood import Noises, filter_lanes, in_lanes
from .track import Track, transition_counts

NOISE_STEPS = 100_000  # the first steps, from which the noise levels are estimated
HELD_OUT = 0.25  # the last share of them, on which the fit is judged

_PSEUDO_COUNT = 0.5  # Jeffreys' prior, so that no jump is impossible
_FEW = 20  # measurements, below which a mode's R is left as it is
_LANE = 250  # steps
_GRID_STEPS = 1000
_NUDGE = 1e-4  # in a logarithm, for differences
_SCALE_BOUND, _OUTLIER_BOUNDS = np.log(1e10), (np.log(1e-7), np.log(0.3))


class Scale(NamedTuple):
    value: float
    relative_error: float  # the standard error of its logarithm


class Tuning(NamedTuple):
    model: Model
    counts: Floats
    transition_error: Floats
    q: Scale | None  # None for a level that the log cannot tell
    r: list[Scale | None]
    outliers: float
    held_out_steps: int
    before: float  # the log-likelihood of the held-out steps, modes and outputs
    after: float


class _Levels:
    """The unknowns as one vector of logarithms: Q's scale, some modes' R scales, the outliers."""

    def __init__(self, model: Model, track: Track) -> None:
        self.model = model
        measured = (model.measured[track.modes] & np.isfinite(track.y)).any(axis=1)
        if measured.sum() < 2 * _FEW:
            raise InputError(f"a fit needs {2 * _FEW} measurements or more, found {measured.sum()}")
        seen = np.bincount(track.modes[measured], minlength=len(model.modes))
        self.free = np.array([model.Q.any(), *(seen >= _FEW) & model.R.any(axis=(1, 2)), True])

    def noises(self, vectors: Floats) -> Noises:
        levels = np.ones((len(vectors), len(self.free)))
        levels[:, self.free] = np.exp(vectors)
        return Noises(levels[:, 0], levels[:, 1:-1], levels[:, -1])

    def vector(self, q: float, r: float, outliers: float) -> Floats:
        vector: Floats = np.log([q, *[r] * len(self.model.modes), outliers])[self.free]
        return vector

    def terms(self, track: Track, vectors: Floats) -> Floats:
        """(candidates, steps), with the whole track as one lane."""
        lane, n = in_lanes(track, len(track.modes)), len(self.model.states)
        return filter_lanes(self.model, lane, self.noises(vectors), np.zeros(n), np.eye(n)).terms[
            :, 0
        ]


def tune(model: Model, track: Track, progress: Callable[[str, float | None], None]) -> Tuning:
    """Fit on the first part, judge on the rest, and then fit on both."""
    whole = track.part(slice(NOISE_STEPS))
    split = round(len(whole.modes) * (1 - HELD_OUT))
    training, levels = whole.part(slice(split)), _Levels(model, whole)
    with np.errstate(all="ignore"):  # a wild candidate may overflow; it then simply loses
        trained, _ = _maximise(levels, training, _coarse_start(levels, training), progress)
        best, errors = _maximise(levels, whole, trained, progress)
        as_given = np.append(np.zeros(len(best) - 1), trained[-1])
        outputs = levels.terms(whole, np.array([as_given, trained]))[:, split:].sum(axis=1)
    later = transition_counts(model, whole.part(slice(split - 1, None)))
    chains = (model.transition, _smoothed(model, transition_counts(model, training)))
    with np.errstate(divide="ignore"):
        before, after = outputs + [later[later > 0] @ np.log(T[later > 0]) for T in chains]

    counts, (q, r, outliers) = transition_counts(model, track), levels.noises(best[None])
    transition, r = _smoothed(model, counts), r[0, :, None, None]
    fitted = {
        "Q": q * model.Q,
        "R": r * model.R,
        "S": np.sqrt(q * r) * model.S,
        "transition": transition,
    }
    found = iter(map(Scale, np.exp(best).tolist(), errors.tolist()))
    q_scale, *r_scales, _ = (next(found) if free else None for free in levels.free)
    return Tuning(
        model=make_model(**model_keys(model) | fitted),
        counts=counts,
        transition_error=np.sqrt(
            transition * (1 - transition) / (counts.sum(1, keepdims=True) + 1)
        ),
        q=q_scale,
        r=r_scales,
        outliers=float(outliers[0]),
        held_out_steps=len(whole.modes) - split,
        before=float(before),
        after=float(after),
    )


def _smoothed(model: Model, counts: Floats) -> Floats:
    """A mode that the log never leaves keeps most of its old row."""
    counts = np.where(counts.any(axis=1, keepdims=True), counts, 100 * model.transition)
    transition: Floats = (counts + _PSEUDO_COUNT) / (counts + _PSEUDO_COUNT).sum(
        axis=1, keepdims=True
    )
    return transition


def _coarse_start(levels: _Levels, track: Track) -> Floats:
    """The best of a grid. Far from the truth the filter loses track, and gradients mislead."""
    scales = 10.0 ** np.arange(-6, 7)
    grid = np.unique([levels.vector(q, r, 0.01) for q, r in product(scales, scales)], axis=0)
    first = int(np.isfinite(track.y).any(axis=1).argmax())
    totals = levels.terms(track.part(slice(first + _GRID_STEPS)), grid).sum(axis=1)
    start: Floats = grid[_best(totals)]
    return start


def _best(totals: Floats) -> int:
    if not np.isfinite(totals).any():
        raise InputError("the model cannot follow this log at any noise level; check A and C")
    return int(np.where(np.isfinite(totals), totals, -np.inf).argmax())


def _maximise(
    levels: _Levels, track: Track, start: Floats, progress: Callable[[str, float | None], None]
) -> tuple[Floats, Floats]:
    """The maximum of the likelihood, and its standard errors.

    For speed the track is cut into lanes, each started from what one whole pass knew there.
    """
    model, size, n = levels.model, len(start), len(levels.model.states)
    whole = in_lanes(track, len(track.modes))
    _, x, P = filter_lanes(model, whole, levels.noises(start[None]), np.zeros(n), np.eye(n))
    lanes, nudges = in_lanes(track, _LANE), _NUDGE * np.vstack([np.zeros(size), np.eye(size)])

    def terms(vectors: Floats) -> Floats:
        progress("Maximising the likelihood", None)
        filtered = filter_lanes(model, lanes, levels.noises(vectors), x[::_LANE], P[::_LANE])
        return filtered.terms.reshape(len(vectors), -1)

    def terms_and_scores(vector: Floats) -> tuple[Floats, Floats]:
        found = terms(vector + nudges)
        return found[0], (found[1:] - found[0]) / _NUDGE

    def cost(vector: Floats) -> tuple[float, Floats]:
        found, scores = terms_and_scores(vector)
        if not (np.isfinite(found).all() and np.isfinite(scores).all()):
            return 1e10, np.zeros(size)
        return -float(found.mean()), -scores.mean(axis=1)

    # A level that is far too small makes its mode's measurements outliers, where the gradient
    # vanishes. So each level is first tried on its own at other powers of ten.
    leaps = np.log(10) * np.vstack(
        [np.zeros(size), *(d * np.eye(size)[:-1] for d in (-3, -1, 1, 2, 4))]
    )
    for _ in range(3 * size):
        if (leap := _best(terms(start + leaps).sum(axis=1))) == 0:
            break
        start = start + leaps[leap]
    bounds = [(-_SCALE_BOUND, _SCALE_BOUND)] * (size - 1) + [_OUTLIER_BOUNDS]
    stop = {"maxfun": 80, "gtol": 0.02 / np.sqrt(len(x)) / 10, "ftol": 1e-12}
    best = minimize(cost, start, jac=True, method="L-BFGS-B", bounds=bounds, options=stop).x
    # The steps' scores are uncorrelated, so the sum of their outer products is the information.
    _, scores = terms_and_scores(best)
    if not np.isfinite(scores).all():
        raise InputError("the filter overflows on this log; check A, and the log's longest gap")
    return best, np.sqrt(np.abs(np.linalg.inv(scores @ scores.T + 1e-4 * np.eye(size)).diagonal()))
