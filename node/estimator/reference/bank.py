"""A step whose mode nobody reports, or whose last one nobody did.

The bank has one filter, a member, for each mode of the last step. The mode of a step chooses C and
R at that step, and A and Q from it to the next, so a step goes:

1. Find the candidates: the reported mode, or else those that explain which outputs are present.
2. Pair each with every motion that the last step may have had.
3. Run each pair's trial, an exact step without the gate, and weigh it by its chance times the
   density of the measurement.
4. Gate the measurement by its best fit. If the gate objects, weigh the pairs again.
5. Publish the trials' mixture. Each candidate's predictions are merged into its new member.

With one pair the bank collapses to one ordinary filter, which can return to the table. Merging
replaces a sum of Gaussians by one, so this filter is approximate. Weights are kept as logarithms.
"""

from math import nan

import numpy as np

from ....gains_store.riccati import Bools, Floats
from ..design import Design
from ..flags import Flag
from ..gate import Gate
from ..memory import BANKED, Memory
from .bracket import leave
from .candidates import Candidate, find_candidates, log_priors
from .equations import collect_trouble
from .gate import Evidence, Score, judge, owned
from .history import age, doubts
from .logarithms import can_happen, shares_of
from .machine import advance, chain_mode
from .mixture import collapse
from .pairs import Round, Weighing, blend, merge_pairs, weigh
from .recovery import open_gate
from .result import Measurement, Result
from .step import step

LEAST_LOG_CHANCE = -700  # that is published, so that sums of them stay of use


def infer(
    design: Design, gate: Gate, memory: Memory, reported: int, measurement: Measurement
) -> Result:
    """One step, after its inputs have been taken up, in the model's mode or in ANY_MODE."""
    candidates, flags = find_candidates(design, memory, reported, measurement.y)
    log_chance = max(shares_of(log_priors(design, candidates)).log_total, LEAST_LOG_CHANCE)
    first = candidates[0]
    is_banked = memory.counts.footing == BANKED
    has_ways = is_banked and not flags and can_happen(first.log_prior)
    if len(candidates) > 1 or (has_ways and _motions_differ(design, first.shares)):
        result = _bank_step(design, gate, memory, candidates, log_chance, measurement)
        result.flags |= flags
        return result

    # With one pair this is an ordinary step, which can return to the table.
    if is_banked:
        collapse(design, memory, first.shares)
    result = step(design, gate, memory, first.chain_mode, measurement)
    result.probabilities = np.eye(design.sizes.model_modes)[first.mode]
    result.log_chance = log_chance
    return result


def _motions_differ(design: Design, shares: Floats) -> bool:
    """Of the members that have these shares."""
    return len(np.unique(design.motion_of[shares > 0])) > 1


@np.errstate(all="ignore")
def _bank_step(
    design: Design,
    gate: Gate,
    memory: Memory,
    candidates: list[Candidate],
    log_chance: float,
    measurement: Measurement,
) -> Result:
    """A step with several pairs."""
    leave(design, memory)
    age(memory, 1)

    # Weigh the pairs by the whole measurement.
    first = weighing = published = weigh(design, memory, candidates, Round(measurement))
    innovation = first.best.innovation
    flags = 0
    for trial in first.trials:
        flags |= trial.flags
    if flags & Flag.DIFFUSE:
        open_gate(design, memory)

    # Gate. The NIS that a sensor then publishes is the likeliest pair's.
    present = first.best.pivots > 0
    scores = _score_trials(design, first, present)
    evidence = Evidence(measurement.y, present, innovation, first.best.pivots)
    verdict = judge(design, gate, memory, evidence, scores)
    if doubts(design, memory):
        flags |= Flag.DOUBTFUL
    for score, nis in zip(scores, first.best.sensor_nis, strict=False):
        score.nis = nis

    # If it objected, weigh them again by what it allows.
    if verdict.objections:
        allowed = np.where(verdict.used, measurement.y, nan).astype(measurement.y.dtype)
        forced = verdict.forced if verdict.objections & Flag.REACQUIRED else None
        again = Round(Measurement(allowed, measurement.sd), forced, innovation)
        weighing = weigh(design, memory, candidates, again)
        if verdict.used.any():
            published = weighing

    if weighing.best.is_astray:
        flags |= Flag.DOUBTFUL
    merge_pairs(design, memory, weighing)
    x, x_next, covariance = blend(design, weighing)
    memory.x_next[:] = x_next
    likeliest = int(weighing.log_weights.argmax())
    advance(design, memory.counts, chain_mode(design, memory.counts.mode, likeliest, measurement.y))
    memory.counts.footing = BANKED
    pivots = np.where(verdict.used, published.best.pivots, first.best.pivots)
    return Result(
        x=x,
        x_next=x_next,
        nis=published.best.nis if pivots.any() else nan,
        innovation=innovation,
        scores=scores,
        flags=flags | verdict.objections | collect_trouble(memory),
        pivots=pivots,
        covariance=covariance,
        probabilities=weighing.probabilities,
        log_chance=log_chance,
        log_mixture=published.log_mixture(log_chance),
        weighing=weighing,
    )


def _score_trials(design: Design, weighing: Weighing, present: Bools) -> list[Score]:
    """Each sensor's score is its least in any trial, so the gate passes whatever one explains."""
    if not design.sizes.sensors:
        return [Score(weighing.least_nis, int(np.count_nonzero(present)))]
    scores = []
    for sensor, outputs in enumerate(owned(design, present)):
        each = [trial.sensor_nis[sensor] for trial in weighing.trials]
        seen = [nis for nis in each if nis > 0]  # it is 0 in a mode that ignores the sensor
        count = int(np.count_nonzero(outputs))
        scores.append(Score(min(seen, default=0.0) if count else 0.0, count))
    return scores
