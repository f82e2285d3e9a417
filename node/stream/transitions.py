"""Whether the modes switch as the model says."""

import numpy as np

from ...gains_store.riccati import Floats

_SURPRISE = 14  # a false alarm has a chance of at most exp(-14), which is below 1 in 10^6
_LEAST_CHANCE = 1e-12  # stands for a chance of 0, so that an impossible jump has a finite weight
_LEAST_MISFIT = 0.005  # of the statistic for each jump; a smaller misfit does not matter


def transitions_misfit(transition: Floats, counts: Floats) -> bool:
    """A likelihood-ratio test of counted jumps, with a false alarm in less than 1 of 10^6."""
    # The statistic, 2 sum(counts log(counts / expected)), is chi-square if the model is right.
    seen = counts > 0
    expected = counts.sum(axis=1, keepdims=True) * np.maximum(transition, _LEAST_CHANCE)
    statistic = 2 * np.sum(counts[seen] * np.log(counts[seen] / expected[seen]))
    # Each mode that was seen gives one degree of freedom fewer than it has possible jumps.
    possible_jumps = (transition > 0).sum(axis=1)
    freedom = np.sum(possible_jumps[seen.any(axis=1)] - 1)
    # Laurent and Massart: P(statistic > freedom + 2 sqrt(x freedom) + 2 x) <= exp(-x).
    is_beyond_chance = statistic > freedom + 2 * np.sqrt(_SURPRISE * freedom) + 2 * _SURPRISE
    matters = statistic > _LEAST_MISFIT * counts.sum()
    return bool(is_beyond_chance and matters)
