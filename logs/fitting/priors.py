"""Keeping a wrong prior out of the noise levels, which would grow to explain a far first report."""

import numpy as np

from ...gains_store.model import Model
from ...gains_store.riccati import Bools
from ...node.estimator.design import prepare
from ...node.estimator.runner import MIDSTREAM, Prior, Runner
from ..blocks import pick
from ..outliers import LostRun, Rejections
from ..passes import Pass
from ..track import Track

_VAGUE = 1e8  # times a state's usual variance: it tells nothing, and costs few digits
_OPENING_ROWS = 2000  # of a run, within which each output is looked for
_SETTLING = 50  # reports, for which an extended filter that began again may be too sure of itself
_PRIORS_SHARE = 0.5  # of an innovation's variance, above which its row tells only of the prior


def needs_its_prior(model: Model) -> bool:
    """From nothing, a filter that is not linear might settle on a false solution."""
    return bool(model.equations or model.angles)


def with_vague_priors(model: Model, track: Track) -> Track:
    """Each run starts from next to no knowledge, about the place that its first reports show."""
    if needs_its_prior(model):
        return track
    cov = np.diag(_VAGUE * prepare(model).usual)
    runner = Runner(model)
    priors = track.prior.copy()
    for rows in track.runs():
        opening = pick(track, np.arange(rows.start, min(rows.stop, rows.start + _OPENING_ROWS)))
        all_heard = int(np.isfinite(opening.y).argmax(axis=0).max())
        opening.prior[0] = MIDSTREAM
        x = Pass(runner, pick(opening, slice(all_heard + 1))).x[-1]
        priors[rows.start] = Prior(np.nan_to_num(x), cov)
    return track._replace(prior=priors)


def rows_of_the_prior(model: Model, track: Track) -> Bools:
    """Those whose likelihood depends on how vague the priors are.

    It depends on A and C as well, by an amount that says nothing of them.
    """
    if needs_its_prior(model):
        return np.zeros(len(track.k), np.bool_)
    priors = track.prior.copy()
    for row in np.flatnonzero(track.starts):
        priors[row] = priors[row]._replace(cov=2 * priors[row].cov)
    pivots = Pass(Runner(model), track).pivots
    wider = Pass(Runner(model), track._replace(prior=priors)).pivots
    return np.asarray((wider > (1 + _PRIORS_SHARE) * pivots).any(axis=1))


def restarted(track: Track, found: Rejections, lost: list[LostRun]) -> Track:
    """Each run that has one of these lost runs goes on from the estimate that came after it.

    The reports up to there are left out, since that estimate has used them.
    """
    y = track.y.copy()
    priors = track.prior.copy()
    is_restart = np.zeros(len(y), np.bool_)
    for run in lost:
        number = track.run[run.rows[0]]
        first, end = track.run.searchsorted([number, number + 1])
        reports = first + np.flatnonzero(found.reported[first:end, run.sensor])
        row = reports[reports > run.rows[-1]][:_SETTLING].max(initial=run.rows[-1])
        y[first : row + 1] = np.nan
        priors[row] = Prior(found.filtered.x[row], found.filtered.cov[row])
        is_restart[row] = True
    return track._replace(y=y, run=track.run + np.cumsum(is_restart), prior=priors)
