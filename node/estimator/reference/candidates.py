"""The modes that a step may have, where nobody reports it."""

from typing import NamedTuple

import numpy as np

from ....gains_store.riccati import Bools, Floats
from ..design import Design
from ..design.record import NEVER
from ..flags import Flag
from ..memory import Memory
from ..rows import ANY_MODE
from .logarithms import can_happen
from .machine import chain_mode
from .mixture import ways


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


def find_candidates(
    design: Design, memory: Memory, reported: int, y: Floats
) -> tuple[list[Candidate], int]:
    """The mode that was reported, or with ANY_MODE those that explain y best, and a flag or 0."""
    if reported != ANY_MODE:
        return [_candidate(design, memory, reported, y)], 0
    modes = range(design.sizes.model_modes)
    return _narrow(design, [_candidate(design, memory, mode, y) for mode in modes], y)


def _candidate(design: Design, memory: Memory, mode: int, y: Floats) -> Candidate:
    log_prior, shares = ways(design, memory, mode)
    return Candidate(mode, chain_mode(design, memory.counts.mode, mode, y), log_prior, shares)


def log_priors(design: Design, candidates: list[Candidate]) -> Floats:
    """For all the model's modes."""
    logs = np.full(design.sizes.model_modes, NEVER)
    for candidate in candidates:
        logs[candidate.mode] = candidate.log_prior
    return logs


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
