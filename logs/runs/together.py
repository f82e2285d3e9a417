"""Short runs that are in order, given to the runner as one stretch of arrays.

A stream for each would cost far more than its steps do. This goes through bulk.py, and a test holds
it to the results of each run alone.
"""

from typing import Any

import numpy as np

from ...node.estimator.runner import MODELS_PRIOR, Runner
from ...node.stream import Stream
from ..blocks import joined, size
from ..bulk import Bulk
from ..engine import LOG_RULES
from ..published import FlagCodes, Progressed
from ..record import Log, Steps
from ..row_inputs import HeldCommands


def can_go_together(runner: Runner, log: Any) -> bool:
    """Whether a run has all its steps from 0, and holds nothing over from the run before."""
    model = runner.model
    if not isinstance(log, Log) or log.sparse or model.equations:
        return False
    if log.model is not model and not _is_alike(log, runner):
        return False
    steps = log.steps
    return bool(
        not np.count_nonzero(steps.k - np.arange(len(steps.k)))
        and not np.count_nonzero(steps.repeats)
        and (runner.infers or steps.mode[0] >= 0)
        and (not model.inputs or np.isfinite(steps.u).all())
    )


def _is_alike(log: Log, runner: Runner) -> bool:
    keys = ("dt", "modes", "states", "outputs", "inputs")
    return all(getattr(log.model, key) == getattr(runner.model, key) for key in keys)


class Together:
    """Filters them at once. In its block, `run` counts them from 0."""

    def __init__(self, runner: Runner, runs: list[Steps]) -> None:
        steps = joined(runs)
        k = steps.k
        is_first = k == 0
        firsts = np.flatnonzero(is_first)
        unstamped = is_first & np.isnan(steps.t)  # Its time would count on from the run before.
        as_one = steps._replace(k=np.arange(size(steps)), t=np.where(unstamped, 0.0, steps.t))

        stream = Stream(runner, LOG_RULES)
        codes = FlagCodes()
        priors = dict.fromkeys(firsts.tolist(), MODELS_PRIOR)
        bulk = Bulk(stream, as_one, HeldCommands(runner.model))
        estimated, track = bulk.take(modes_hold=False, codes=codes, priors=priors)

        if runner.model.dt is None:
            estimated.t[unstamped] = np.nan
        for first in priors:
            track.prior[first] = MODELS_PRIOR
        track.u_prev[firsts] = 0
        run = np.cumsum(is_first) - 1
        self.block = Progressed(estimated._replace(run=run, k=k), track._replace(run=run, k=k))
        self.words = codes.words
        self.counters = stream.counters
