"""Short runs that are in order, given to the runner as one stretch of arrays.

A stream for each would cost far more than its steps do. This goes through bulk.py, and a test holds
it to the results of each run alone.
"""

from typing import Any

import numpy as np

from ...node.estimator.runner import MODELS_PRIOR, Runner
from ...node.stream import MAX_GAP, Stream
from ..blocks import joined, size
from ..bulk import Bulk
from ..engine import LOG_RULES
from ..published import FlagCodes, Progressed
from ..record import Log, Steps
from ..row_inputs import HeldCommands


def can_go_together(runner: Runner, log: Any) -> bool:
    """Whether a run goes forward from step 0, and holds nothing over from the run before."""
    model = runner.model
    if not isinstance(log, Log) or log.sparse or model.equations:
        return False
    if log.model is not model and not _is_alike(log, runner):
        return False
    steps = log.steps
    k = steps.k
    lost = int(k[-1]) + 1 - len(k)
    if model.inputs and (lost or not np.isfinite(steps.u).all()):
        return False  # The stream would judge a held input by the rhythm of other runs.
    goes_forward = k[0] == 0 and not np.count_nonzero(k[1:] <= k[:-1])
    tells_first_mode = runner.infers or steps.mode[0] >= 0
    has_few_lost = lost <= min(len(k), MAX_GAP)
    return (
        goes_forward and tells_first_mode and has_few_lost and not np.count_nonzero(steps.repeats)
    )


def _is_alike(log: Log, runner: Runner) -> bool:
    keys = ("dt", "modes", "states", "outputs", "inputs")
    return all(getattr(log.model, key) == getattr(runner.model, key) for key in keys)


class Together:
    """Filters them at once. In its block, `run` counts them from 0."""

    def __init__(self, runner: Runner, runs: list[Steps]) -> None:
        steps = joined(runs)
        lengths = np.array([run.k[-1] + 1 for run in runs])  # with the steps that were lost
        firsts = np.cumsum(lengths) - lengths
        unstamped = (steps.k == 0) & np.isnan(steps.t)  # Its time would count on from another run.
        as_one = steps._replace(
            k=steps.k + np.repeat(firsts, [size(run) for run in runs]),
            t=np.where(unstamped, 0.0, steps.t),
        )

        stream = Stream(runner, LOG_RULES)
        codes = FlagCodes()
        priors = dict.fromkeys(firsts.tolist(), MODELS_PRIOR)
        bulk = Bulk(stream, as_one, HeldCommands(runner.model))
        estimated, track = bulk.take(modes_hold=False, codes=codes, priors=priors)

        if runner.model.dt is None:
            estimated.t[as_one.k[unstamped]] = np.nan
        for first in priors:
            track.prior[first] = MODELS_PRIOR
        track.u_prev[firsts] = 0
        run = np.repeat(np.arange(len(runs)), lengths)
        k = track.k - firsts[run]
        self.block = Progressed(estimated._replace(run=run, k=k), track._replace(run=run, k=k))
        self.words = codes.words
        self.counters = stream.counters
