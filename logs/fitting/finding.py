"""The course of a fit: on the first part of a track, judged on the rest, and then on both."""

from typing import Any, NamedTuple

import numpy as np

from ...gains_store.model import Model
from ...gains_store.progress import Progress
from ...gains_store.riccati import Floats
from ..blocks import pick, size
from ..delays import Delay
from ..gated import runner_in_use
from ..outliers import lost_from_the_start, rejections
from ..track import Track, transition_counts
from . import determining, priors
from .checking import Judge, Performance, following
from .free import Free
from .search import Maximum, maximum, opening, rough_start, with_honest_errors
from .transitions import (
    Transitions,
    counted_transitions,
    inferred_transitions,
    jumps_log_likelihood,
)
from .unknowns import Unknowns

NOISE_STEPS = 100_000  # the first steps, from which the noise levels are estimated
INFERRED_STEPS = 20_000  # or these, where modes are inferred
HELD_OUT = 0.25  # the last share of them, on which the fit is judged
_PRIOR_ROWS = 2000  # in which a wrong prior is looked for


class Choices(NamedTuple):
    """The user's."""

    split_q: bool
    infers: bool
    free: Free


class Found(NamedTuple):
    """All that a fit has found."""

    unknowns: Unknowns  # without the constants that the track does not determine
    best: Maximum
    vector: Floats  # for the model that is written
    transitions: Transitions
    delays: dict[int, Delay]
    held_out: dict[str, Any]  # as in the report
    keeps_given: bool
    has_wrong_prior: bool


def find(model: Model, track: Track, sparse: bool, choices: Choices, progress: Progress) -> Found:
    as_given = pick(track, slice(INFERRED_STEPS if choices.infers else NOISE_STEPS))
    unknowns = Unknowns(model, as_given, choices.split_q, choices.infers, choices.free.constants)
    vague = priors.with_vague_priors(model, as_given)

    if unknowns.constants:
        unknowns = unknowns.with_constants(determining.scaled_constants(unknowns, vague, progress))
    delays = determining.fitted_delays(unknowns, vague, choices.free.delays, progress)
    vague = determining.with_delays(unknowns, vague, delays)
    as_given = determining.with_delays(unknowns, as_given, delays)
    training = pick(vague, slice(round(size(vague) * (1 - HELD_OUT))))
    if unknowns.constants:
        unknowns, start = determining.only_determined(unknowns, vague, progress)
    else:
        start = rough_start(unknowns, training, progress)

    trained = maximum(unknowns, training, start, progress)
    best = maximum(unknowns, vague, trained.vector, progress, trained.H * (1 - HELD_OUT))
    best = with_honest_errors(unknowns, best, progress)
    trained_model = unknowns.model_with(following(unknowns, trained), model.sensors)
    vector = following(unknowns, best)
    fitted_model = unknowns.model_with(vector, model.sensors)

    # A wrong prior is no fault of the levels, so they are then tried without it.
    has_wrong_prior = _starts_astray(fitted_model, opening(as_given, _PRIOR_ROWS), choices.infers)
    tried_on = best.screening.track if has_wrong_prior else as_given
    judge = Judge(unknowns, best, tried_on)
    given = judge.performance(model, tried_on)
    fitted = judge.performance(fitted_model, tried_on)
    unseen = slice(size(training), None)
    after = judge.performance(trained_model, tried_on).part(unseen)
    held_out = _held_out(unknowns, given.part(unseen), after, vague, sparse)

    # The held-out part may just be unlike the rest, and the given model lose track in that.
    has_failed = held_out["worse"] or fitted.is_worse(given)
    keeps_given = fitted.strays_further(given) or (has_failed and not given.errs_more(fitted))

    if choices.infers:
        transitions = inferred_transitions(unknowns, best, vague)
        if keeps_given:
            transitions = transitions._replace(matrix=model.transition)
    else:
        transitions = counted_transitions(model, track, sparse)
    if keeps_given:
        vector = unknowns.start()
    return Found(
        unknowns, best, vector, transitions, delays, held_out, keeps_given, has_wrong_prior
    )


def _starts_astray(model: Model, track: Track, infers: bool) -> bool:
    """Whether the prior makes the gate reject good reports."""
    found = rejections(runner_in_use(model, infers), track)
    return bool(lost_from_the_start(model, track, found))


def _held_out(
    unknowns: Unknowns, given: Performance, trained: Performance, track: Track, sparse: bool
) -> dict[str, Any]:
    """The performances are those on the track's last rows."""
    steps = len(given.terms)
    training_steps = size(track) - steps
    before = given.terms.sum()
    after = trained.terms.sum()
    if not unknowns.infers:  # With inference, the terms hold the chain's part already.
        model = unknowns.given
        learnt = counted_transitions(model, pick(track, slice(training_steps)), sparse)
        # The first jump that is held out leaves the last row of the training.
        jumps = transition_counts(model, pick(track, slice(training_steps - 1, None)), sparse)
        before += jumps_log_likelihood(jumps, model.transition)
        after += jumps_log_likelihood(jumps, learnt.matrix)
    error_ratio = np.sqrt(trained.squares.sum() / given.squares.sum())
    return {
        "steps": steps,
        "before": float(before),
        "after": float(after),
        "error_ratio": float(np.nan_to_num(error_ratio, nan=1.0)),
        "worse": bool(trained.is_worse(given)),
    }
