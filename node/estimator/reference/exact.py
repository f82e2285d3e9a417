"""The exact step: the Kalman filter's, behind the gate."""

from math import nan
from typing import NamedTuple

import numpy as np

from ....gains_store.riccati import Bools, Floats
from ..design import Design
from ..flags import Flag
from ..gate import Gate
from ..memory import BRACKETED, EXACT, Memory
from .equations import collect_trouble
from .factors import Belief
from .gate import Evidence, Score, Verdict, judge, owned
from .history import ALLOWED_NIS
from .linearise import Linear, linearise
from .motion import hand_on
from .predict import predict, predict_factor
from .recovery import all_known, start_afresh, widen
from .relinearise import condition, linearise_outputs
from .result import Measurement, Result
from .update import Posterior, filtered_covariance, filtered_state, update


class Scoring(NamedTuple):
    """Each sensor against the prior, by an update with its outputs alone."""

    scores: list[Score]
    pivots: Floats  # each output's, in its sensor's update
    posteriors: list[Posterior]  # of the sensors that reported


@np.errstate(all="ignore")
def exact_step(
    design: Design, gate: Gate, memory: Memory, mode: int, measurement: Measurement
) -> Result:
    """From the prior in the memory to the next x_next there."""
    belief = Belief(memory.x_next, memory.upper)
    flags = 0
    if not all_known(design, belief, memory.ceiling):
        start_afresh(design, memory)
        flags |= Flag.DIFFUSE

    # Linearise.
    linear = linearise(design, mode, belief.x, memory.u, measurement)
    linearise_outputs(design, memory, linear)
    flags |= missing(design, mode, linear)

    # Gate.
    scoring = score_sensors(design, memory, linear, belief.factor)
    evidence = Evidence(measurement.y, linear.present, linear.innovation, scoring.pivots)
    verdict = judge(design, gate, memory, evidence, scoring.scores)
    if verdict.objections & Flag.REACQUIRED:
        widen(design, linear, verdict.forced, memory.ceiling, belief.factor)
        memory.counts.footing = EXACT

    # Update. If one sensor reported and passed, then scoring it has done that already.
    if len(scoring.posteriors) == 1 and not verdict.objections:
        (posterior,) = scoring.posteriors
    else:
        posterior = condition(design, memory, linear, belief.factor, verdict.used)
    if posterior.is_astray:
        flags |= Flag.DOUBTFUL
    x = filtered_state(design, linear, posterior)
    covariance = filtered_covariance(design, posterior)
    nis, pivots = _fit(design, scoring, verdict, posterior)

    # Predict.
    predict(design, linear, posterior, belief)
    x_next = hand_on(design, memory, mode, belief)

    # The lower bound goes through the same two stages.
    if memory.counts.footing == BRACKETED:
        lower = update(design, linear, memory.lower, verdict.used)
        predict_factor(design, linear, lower, memory.lower)

    return Result(
        x=x,
        x_next=x_next,
        nis=nis if linear.count else nan,
        innovation=linear.innovation,
        scores=scoring.scores,
        flags=flags | verdict.objections | collect_trouble(memory),
        pivots=pivots,
        covariance=covariance,
        tangent=posterior.tangent,
    )


def score_sensors(design: Design, memory: Memory, linear: Linear, factor: Floats) -> Scoring:
    scores = []
    pivots = np.zeros_like(linear.innovation)
    posteriors = []
    for outputs in owned(design, linear.present):
        score = Score(nis=0.0, outputs=int(np.count_nonzero(outputs)))
        scores.append(score)
        if score.outputs:
            is_alone = score.outputs == linear.count
            scored = condition if is_alone else _update_among
            posterior = scored(design, memory, linear, factor, outputs)
            score.nis = posterior.nis
            pivots += posterior.pivots
            posteriors.append(posterior)
    return Scoring(scores, pivots, posteriors)


def _update_among(
    design: Design, memory: Memory, linear: Linear, factor: Floats, outputs: Bools
) -> Posterior:
    """By one sensor among several. One that is near the line at the prior is scored there."""
    posterior = update(design, linear, factor, outputs)
    is_far = posterior.nis > ALLOWED_NIS * np.count_nonzero(outputs)
    if is_far and design.sizes.nonlinear_measurement:
        return condition(design, memory, linear, factor, outputs)
    return posterior


def missing(design: Design, mode: int, linear: Linear) -> int:
    """MISSING or 0. A listed sensor may stay away, but not bring only a part of its outputs."""
    if not linear.lacks_outputs:
        return 0
    if not design.sizes.sensors:
        return Flag.MISSING
    brought = np.bincount(design.owners, linear.present)
    expected = np.bincount(design.owners, design.measured[mode])
    return Flag.MISSING if ((brought > 0) & (brought < expected)).any() else 0


def _fit(
    design: Design, scoring: Scoring, verdict: Verdict, posterior: Posterior
) -> tuple[float, Floats]:
    """The NIS and the pivots that are published.

    With sensors, the NIS is that of the ones that were used, or else the sum of the rejected ones'.
    """
    if not design.sizes.sensors:
        (score,) = scoring.scores
        return score.nis, scoring.pivots
    if verdict.used.any():
        return posterior.nis, np.where(verdict.used, posterior.pivots, scoring.pivots)
    return sum(score.published_nis(design) for score in scoring.scores), scoring.pivots
