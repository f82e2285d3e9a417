"""A step whose mode nobody reports, by interacting multiple models.

The bank has one filter for each mode of the last step. The mode of a step chooses C and R at that
step, and A and Q from it to the next, so a step goes:

1. Find the candidates: the reported mode, or else those that explain which outputs are present.
2. Give each a prior, by mixing the filters in the shares in which they lead to it.
3. Run each one's trial, an exact step without the gate, and weigh it by its chance times the
   density of the measurement.
4. Gate the measurement by its best fit. If the gate objects, weigh the candidates again.
5. Publish the trials' mixture. Their predictions are the bank's new filters.

With one candidate the bank collapses to one ordinary filter, which can return to the table. Mixing
replaces a sum of Gaussians by one, so this filter is approximate. Weights are kept as logarithms.
"""

from math import nan
from typing import NamedTuple

import numpy as np

from ....gains_store.riccati import Bools, Floats
from ..design import Design
from ..design.record import NEVER
from ..factors import as_triangle
from ..flags import Flag
from ..gate import Gate
from ..memory import BANKED, Memory
from ..rows import ANY_MODE
from .angles import wrapped_states
from .bracket import leave
from .equations import collect_trouble
from .exact import missing, score_sensors
from .factors import Belief
from .gate import Evidence, Score, judge, owned
from .history import age, doubts
from .linearise import Linear, linearise
from .logarithms import can_happen, log_density, shares_of
from .machine import advance, chain_mode
from .mixture import collapse, member, mix, ways
from .motion import hand_on
from .predict import predict
from .recovery import all_known, forget, open_gate, widen
from .relinearise import condition, linearise_outputs
from .result import Measurement, Result
from .step import step
from .update import filtered_covariance, filtered_state

LEAST_LOG_CHANCE = -700  # that is published, so that sums of them stay of use


class Candidate(NamedTuple):
    """A mode that the step may have."""

    mode: int  # the model's
    chain_mode: int
    log_prior: float
    shares: Floats  # in which the bank's members lead to it


class Rank(NamedTuple):
    """How well a mode explains which outputs are present. Earlier fields count first."""

    covered: int  # outputs that are present, and that it measures
    possible: bool  # after the last step
    complete: int  # minus the number of outputs that it measures, and that are absent


class Trial(NamedTuple):
    """One candidate's step. Its prediction has gone to the member of its mode."""

    linear: Linear
    x: Floats
    x_next: Floats
    covariance: Floats
    nis: float
    pivots: Floats
    sensor_nis: list[float]  # of each listed sensor
    flags: int
    is_astray: bool  # as its posterior is


class Weighing(NamedTuple):
    """What one round of trials has shown."""

    trials: dict[int, Trial]  # by the model's mode
    least_nis: float
    log_weights: Floats  # unscaled, with each NIS counted from the least
    log_total: float
    probabilities: Floats

    @property
    def likeliest(self) -> int:
        return int(self.log_weights.argmax())

    @property
    def best(self) -> Trial:
        return self.trials[self.likeliest]

    def log_mixture(self, log_chance: float) -> float:
        """The mixture's log-likelihood less the likeliest trial's."""
        excess = self.best.nis - self.least_nis
        return self.log_total - log_chance - log_density(self.best.pivots, excess)


def infer(
    design: Design, gate: Gate, memory: Memory, reported: int, measurement: Measurement
) -> Result:
    """One step, after its inputs have been taken up, in the model's mode or in ANY_MODE."""
    modes = range(design.sizes.model_modes) if reported == ANY_MODE else [reported]
    candidates = [_candidate(design, memory, mode, measurement.y) for mode in modes]
    flags = 0
    if reported == ANY_MODE:
        candidates, flags = _narrow(design, candidates, measurement.y)
    log_chance = max(shares_of(_log_priors(design, candidates)).log_total, LEAST_LOG_CHANCE)
    if len(candidates) > 1:
        result = _bank_step(design, gate, memory, candidates, log_chance, measurement)
        result.flags |= flags
        return result

    # With one candidate this is an ordinary step, which can return to the table.
    (only,) = candidates
    if memory.counts.footing == BANKED:
        collapse(design, memory, only.shares)
    result = step(design, gate, memory, only.chain_mode, measurement)
    result.probabilities = np.eye(design.sizes.model_modes)[only.mode]
    result.log_chance = log_chance
    return result


def _candidate(design: Design, memory: Memory, mode: int, y: Floats) -> Candidate:
    log_prior, shares = ways(design, memory, mode)
    return Candidate(mode, chain_mode(design, memory.counts.mode, mode, y), log_prior, shares)


def _log_priors(design: Design, candidates: list[Candidate]) -> Floats:
    """For all the model's modes."""
    log_priors = np.full(design.sizes.model_modes, NEVER)
    for candidate in candidates:
        log_priors[candidate.mode] = candidate.log_prior
    return log_priors


def _rank(design: Design, candidate: Candidate, is_number: Bools) -> Rank:
    measured = int(design.output_counts[candidate.chain_mode])
    covered = int(np.count_nonzero(design.measured[candidate.chain_mode] & is_number))
    if design.sizes.sensors:
        missed = 0  # a sensor's absence tells nothing
    elif covered:
        missed = measured - covered
    else:
        missed = min(measured, 1)  # all but a blind mode are alike, where nothing came
    return Rank(covered, can_happen(candidate.log_prior), -missed)


def _narrow(design: Design, candidates: list[Candidate], y: Floats) -> tuple[list[Candidate], int]:
    """Those of the best rank, and IMPOSSIBLE if the chain allows none. They then count alike."""
    is_number = abs(y) <= design.precision.huge
    ranks = [_rank(design, candidate, is_number) for candidate in candidates]
    best = max(ranks)
    kept = [candidate for candidate, rank in zip(candidates, ranks, strict=True) if rank == best]
    if best.possible:
        return kept, 0
    return [candidate._replace(log_prior=0.0) for candidate in kept], Flag.IMPOSSIBLE


@np.errstate(all="ignore")
def _bank_step(
    design: Design,
    gate: Gate,
    memory: Memory,
    candidates: list[Candidate],
    log_chance: float,
    measurement: Measurement,
) -> Result:
    """A step with several candidates."""
    leave(design, memory)
    age(memory, 1)
    priors = [_prior(design, memory, candidate) for candidate in candidates]

    # Weigh the candidates by the whole measurement.
    first = weighing = published = _weigh(design, memory, candidates, priors, measurement)
    innovation = first.best.linear.innovation
    flags = 0
    for trial in first.trials.values():
        flags |= trial.flags
    if flags & Flag.DIFFUSE:
        open_gate(design, memory)

    # Gate.
    present = first.best.pivots > 0
    scores = _score_trials(design, first, present)
    evidence = Evidence(measurement.y, present, innovation, first.best.pivots)
    verdict = judge(design, gate, memory, evidence, scores)
    if doubts(design, memory):
        flags |= Flag.DOUBTFUL
    if verdict.objections & Flag.REACQUIRED:
        for trial, prior in zip(first.trials.values(), priors, strict=True):
            trial.linear.innovation = innovation  # all are widened by the one that is published
            widen(design, trial.linear, verdict.forced, memory.ceiling, prior.factor)

    # If it objected, weigh them again by what it allows.
    if verdict.objections:
        allowed = np.where(verdict.used, measurement.y, nan).astype(measurement.y.dtype)
        weighing = _weigh(design, memory, candidates, priors, Measurement(allowed, measurement.sd))
        if verdict.used.any():
            published = weighing

    if weighing.best.is_astray:
        flags |= Flag.DOUBTFUL
    x, x_next, covariance = _blend(design, weighing)
    memory.x_next[:] = x_next
    memory.members["log_weight"] = np.maximum(weighing.log_weights - weighing.log_total, NEVER)
    mode = chain_mode(design, memory.counts.mode, weighing.likeliest, measurement.y)
    advance(design, memory.counts, mode)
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
    )


def _prior(design: Design, memory: Memory, candidate: Candidate) -> Belief:
    """The members mixed, or without a bank the one filter's."""
    if memory.counts.footing == BANKED:
        return mix(design, memory, candidate.shares)
    return Belief(memory.x_next.copy(), memory.upper.copy())


def _run_trial(
    design: Design, memory: Memory, candidate: Candidate, prior: Belief, measurement: Measurement
) -> Trial:
    """The exact step's stages without the gate."""
    belief = member(memory, candidate.mode)
    belief.assign(prior)
    flags = 0
    if not all_known(design, belief, memory.ceiling):
        forget(design, belief, memory.ceiling)
        flags |= Flag.DIFFUSE

    linear = linearise(design, candidate.chain_mode, belief.x, memory.u, measurement)
    linearise_outputs(design, memory, linear)
    flags |= missing(design, candidate.chain_mode, linear)
    sensor_nis = []
    if design.sizes.sensors:
        scoring = score_sensors(design, memory, linear, belief.factor)
        sensor_nis = [score.nis for score in scoring.scores]
    posterior = condition(design, memory, linear, belief.factor, linear.present)
    x = filtered_state(design, linear, posterior)
    covariance = filtered_covariance(design, posterior)
    predict(design, linear, posterior, belief)
    return Trial(
        linear=linear,
        x=x,
        x_next=hand_on(design, memory, candidate.chain_mode, belief),
        covariance=covariance,
        nis=posterior.nis,
        pivots=posterior.pivots,
        sensor_nis=sensor_nis,
        flags=flags,
        is_astray=posterior.is_astray,
    )


def _weigh(
    design: Design,
    memory: Memory,
    candidates: list[Candidate],
    priors: list[Belief],
    measurement: Measurement,
) -> Weighing:
    """Run each candidate's trial, and weigh it by its prior chance times its density."""
    trials = {
        candidate.mode: _run_trial(design, memory, candidate, prior, measurement)
        for candidate, prior in zip(candidates, priors, strict=True)
    }
    # Each NIS counts from the least, so that a huge one cannot drown the priors.
    least_nis = min(trial.nis for trial in trials.values())
    log_weights = _log_priors(design, candidates)
    for mode, trial in trials.items():
        log_weights[mode] += log_density(trial.pivots, trial.nis - least_nis)
    log_total, probabilities = shares_of(log_weights)
    return Weighing(trials, least_nis, log_weights, log_total, probabilities)


def _score_trials(design: Design, weighing: Weighing, present: Bools) -> list[Score]:
    """Each sensor's score is its least in any trial, so the gate passes whatever one explains."""
    if not design.sizes.sensors:
        return [Score(weighing.least_nis, int(np.count_nonzero(present)))]
    scores = []
    for sensor, outputs in enumerate(owned(design, present)):
        each = [trial.sensor_nis[sensor] for trial in weighing.trials.values()]
        seen = [nis for nis in each if nis > 0]  # it is 0 in a mode that ignores the sensor
        least = min([weighing.best.sensor_nis[sensor], *seen])
        scores.append(Score(least, int(np.count_nonzero(outputs))))
    return scores


def _blend(design: Design, weighing: Weighing) -> tuple[Floats, Floats, Floats]:
    """The x, x_next and covariance of the trials' mixture, with the spread between them.

    As in `mix`, the sums are taken about the likeliest.
    """
    live = np.flatnonzero(weighing.probabilities > 0)
    shares = weighing.probabilities[live]
    trials = [weighing.trials[mode] for mode in live.tolist()]
    centre = weighing.trials[int(weighing.probabilities.argmax())]

    from_centre = wrapped_states(design, np.array([trial.x - centre.x for trial in trials]))
    shift = shares @ from_centre
    apart = from_centre - shift
    spreads = as_triangle(apart[:, :, None] * apart[:, None])
    covariance = shares @ (np.array([trial.covariance for trial in trials]) + spreads)
    next_from_centre = np.array([trial.x_next - centre.x_next for trial in trials])
    x_next = centre.x_next + shares @ wrapped_states(design, next_from_centre)
    return wrapped_states(design, centre.x + shift), wrapped_states(design, x_next), covariance
