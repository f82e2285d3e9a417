"""Pairs of a last step's motion and this step's mode: their trials, weights and mixture.

The mode of a step chooses the motion from it to the next, so only the next measurement can show
that motion. Members that moved differently are therefore kept apart until it has weighed them, and
are merged afterwards. That is the filter known as GPB2. Those that moved alike are mixed first, and
where all do, this is the IMM.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ....gains_store.riccati import Bools, Floats
from ..design import Design
from ..design.record import NEVER
from ..factors import as_triangle
from ..flags import Flag
from ..memory import BANKED, Memory
from .angles import wrapped_states
from .candidates import Candidate, log_priors
from .exact import missing, score_sensors
from .factors import Belief
from .linearise import linearise
from .logarithms import log_density, shares_of
from .mixture import last_mode, member, mix, mix_members
from .motion import hand_on
from .predict import predict
from .recovery import all_known, forget, widen
from .relinearise import condition, linearise_outputs
from .result import Measurement
from .update import filtered_covariance, filtered_state


class Round(NamedTuple):
    """What all the trials of one round are given."""

    measurement: Measurement
    forced: Bools | None = None  # the outputs for which each prior is to be widened
    innovation: Floats | None = None  # by which it is


class Pair(NamedTuple):
    """A candidate after one motion."""

    candidate: Candidate
    motion: int
    log_share: float  # of the candidate's prior chance
    belief: Belief  # its prior, and after its trial its prediction


class Trial(NamedTuple):
    """One pair's step."""

    pair: Pair
    x: Floats
    x_next: Floats
    covariance: Floats
    innovation: Floats
    nis: float
    pivots: Floats
    sensor_nis: list[float]  # of each listed sensor
    flags: int
    is_astray: bool  # as its posterior is


class Weighing(NamedTuple):
    """What one round has shown."""

    trials: list[Trial]
    shares: Floats  # of each trial, in its mode's chance
    chances: Floats  # of each trial, among all
    least_nis: float
    log_weights: Floats  # of the modes: unscaled, with each NIS counted from the least
    log_total: float
    probabilities: Floats  # of the modes

    @property
    def best(self) -> Trial:
        return self.trials[int(self.chances.argmax())]

    def log_mixture(self, log_chance: float) -> float:
        """The mixture's log-likelihood less the likeliest trial's."""
        excess = self.best.nis - self.least_nis
        return self.log_total - log_chance - log_density(self.best.pivots, excess)


def _pairs(design: Design, memory: Memory, candidate: Candidate) -> list[Pair]:
    """Those that have a chance."""
    if memory.counts.footing != BANKED:
        last = last_mode(design, memory)
        motion = 0 if last < 0 else int(design.motion_of[last])
        return [Pair(candidate, motion, 0.0, Belief(memory.x_next.copy(), memory.upper.copy()))]
    pairs = []
    for motion in range(design.sizes.motions):
        within = np.where(design.motion_of == motion, candidate.shares, 0)
        share = within.sum()
        if share > design.precision.tiny:
            prior = mix_members(design, memory, within / share)
            pairs.append(Pair(candidate, motion, float(np.log(share)), prior))
    return pairs


def _run_trial(design: Design, memory: Memory, pair: Pair, round: Round) -> Trial:
    """The exact step's stages without the gate."""
    belief = pair.belief
    mode = pair.candidate.chain_mode
    flags = 0
    if not all_known(design, belief, memory.ceiling):
        forget(design, belief, memory.ceiling)
        flags |= Flag.DIFFUSE

    linear = linearise(design, mode, belief.x, memory.u, round.measurement)
    linearise_outputs(design, memory, linear)
    flags |= missing(design, mode, linear)
    if round.forced is not None and round.innovation is not None:
        published = replace(linear, innovation=round.innovation)
        widen(design, published, round.forced, memory.ceiling, belief.factor)

    sensor_nis = []
    if design.sizes.sensors:
        scoring = score_sensors(design, memory, linear, belief.factor)
        sensor_nis = [score.nis for score in scoring.scores]
    posterior = condition(design, memory, linear, belief.factor, linear.present)
    x = filtered_state(design, linear, posterior)
    covariance = filtered_covariance(design, posterior)
    predict(design, linear, posterior, belief)
    return Trial(
        pair=pair,
        x=x,
        x_next=hand_on(design, memory, mode, belief),
        covariance=covariance,
        innovation=linear.innovation,
        nis=posterior.nis,
        pivots=posterior.pivots,
        sensor_nis=sensor_nis,
        flags=flags,
        is_astray=posterior.is_astray,
    )


def weigh(design: Design, memory: Memory, candidates: list[Candidate], round: Round) -> Weighing:
    """Run each pair's trial, and weigh it by its prior chance times its density."""
    pairs = [pair for candidate in candidates for pair in _pairs(design, memory, candidate)]
    trials = [_run_trial(design, memory, pair, round) for pair in pairs]
    modes = np.array([pair.candidate.mode for pair in pairs])

    # Each NIS counts from the least, so that a huge one cannot drown the priors.
    least_nis = min(trial.nis for trial in trials)
    logs = np.array(
        [
            trial.pair.log_share + log_density(trial.pivots, trial.nis - least_nis)
            for trial in trials
        ]
    )
    log_weights = log_priors(design, candidates)
    shares = np.zeros(len(trials))
    for candidate in candidates:
        own = modes == candidate.mode
        candidates_log_density, shares[own] = shares_of(logs[own])
        log_weights[candidate.mode] += candidates_log_density
    log_total, probabilities = shares_of(log_weights)
    chances = probabilities[modes] * shares
    return Weighing(trials, shares, chances, least_nis, log_weights, log_total, probabilities)


def merge_pairs(design: Design, memory: Memory, weighing: Weighing) -> None:
    """Make each candidate's member of its pairs' predictions."""
    modes = np.array([trial.pair.candidate.mode for trial in weighing.trials])
    for mode in np.unique(modes).tolist():
        own = np.flatnonzero(modes == mode)
        parts = [weighing.trials[i].pair.belief for i in own]
        member(memory, mode).assign(mix(design, parts, weighing.shares[own]))
    memory.members["log_weight"] = np.maximum(weighing.log_weights - weighing.log_total, NEVER)


def blend(design: Design, weighing: Weighing) -> tuple[Floats, Floats, Floats]:
    """The x, x_next and covariance of the trials' mixture, with the spread between them.

    As in `mix`, the sums are taken about the likeliest.
    """
    live = np.flatnonzero(weighing.chances > 0)
    shares = weighing.chances[live]
    trials = [weighing.trials[i] for i in live.tolist()]
    centre = weighing.best

    from_centre = wrapped_states(design, np.array([trial.x - centre.x for trial in trials]))
    shift = shares @ from_centre
    apart = from_centre - shift
    spreads = as_triangle(apart[:, :, None] * apart[:, None])
    covariance = shares @ (np.array([trial.covariance for trial in trials]) + spreads)
    next_from_centre = np.array([trial.x_next - centre.x_next for trial in trials])
    x_next = centre.x_next + shares @ wrapped_states(design, next_from_centre)
    return wrapped_states(design, centre.x + shift), wrapped_states(design, x_next), covariance
