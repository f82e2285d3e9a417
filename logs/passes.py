"""Another filter over the steps of a track."""

from itertools import pairwise
from typing import cast

import numpy as np

from ..gains_store.riccati import Bools, Floats, Indices
from ..node.estimator.estimates import Verdicts
from ..node.estimator.rows import ANY_MODE, Rows
from ..node.estimator.runner import Runner
from .blocks import Whole, pick
from .track import Track


class Pass:
    """A runner's results over a whole track, each run from its own prior.

    A runner that infers modes does so wherever the track's was not observed. Each field has a row
    for each of the track's, and means what it does in Estimates.
    """

    def __init__(self, runner: Runner, track: Track, with_tangents: bool = False) -> None:
        track = _with_modes_for(runner, track)
        run = runner.run_with_tangents if with_tangents else runner.run
        firsts = np.flatnonzero(track.starts).tolist()
        priors = dict(zip(firsts, track.prior[firsts], strict=True))
        self._estimates = run(_rows(track)._replace(priors=priors))

    @property
    def x(self) -> Floats:
        return self._estimates.x

    @property
    def cov(self) -> Floats:
        return self._estimates.cov

    @property
    def innovation(self) -> Floats:
        return self._estimates.innovation

    @property
    def tangents(self) -> Floats:
        """Only if they were asked for."""
        return cast(Floats, self._estimates.tangents)

    @property
    def pivots(self) -> Floats:
        return self._estimates.pivots

    @property
    def nis(self) -> Floats:
        return self._estimates.nis

    @property
    def log_likelihood(self) -> Floats:
        return self._estimates.log_likelihood

    @property
    def log_chance(self) -> Floats:
        return self._estimates.log_chance

    @property
    def probabilities(self) -> Floats:
        """Only for a runner that infers modes."""
        return cast(Floats, self._estimates.probabilities)

    def flagged(self, flags: int) -> Bools:
        return self._estimates.flagged(flags)

    def verdicts(self) -> Verdicts:
        return self._estimates.verdicts()


def covariances_at(runner: Runner, track: Track, chosen: Whole) -> Floats:
    """Those of a pass at a few rising rows, without holding those of all the rows."""
    track = _with_modes_for(runner, track)
    found = []
    for run in track.runs():
        runner.start(track.prior[run.start])
        rows = _rows(pick(track, run))
        ends = chosen[(chosen >= run.start) & (chosen < run.stop)] - run.start + 1
        for start, end in pairwise([0, *ends.tolist()]):
            if end - start > 1:
                runner.run(_part(rows, slice(start, end - 1)))
            found.append(runner.run(_part(rows, slice(end - 1, end))).cov[0])
    return np.array(found)


def _with_modes_for(runner: Runner, track: Track) -> Track:
    if runner.infers:
        return track._replace(mode=np.where(track.told, track.mode, np.int32(ANY_MODE)))
    if not track.waits.any():
        return track
    return track._replace(idle_mode=known_idle_modes(track))


def _part(rows: Rows, part: slice) -> Rows:
    return Rows._make(field[part] if isinstance(field, np.ndarray) else None for field in rows)


def known_idle_modes(track: Track) -> Indices:
    """Where the mode of idle steps was inferred, that of the row before them stands for it."""
    return np.where(track.idle_mode == ANY_MODE, np.roll(track.mode, 1), track.idle_mode)


def _rows(run: Track) -> Rows:
    """What the track has none of is left out, since the steps are quicker without."""
    rows = Rows(np.ascontiguousarray(run.mode), np.ascontiguousarray(run.y))
    if run.u.size:
        us = np.ascontiguousarray(run.u)
        rows = rows._replace(us=us, u_prevs=np.ascontiguousarray(run.u_prev))
    if run.held_variances.any():
        rows = rows._replace(held_variances=np.ascontiguousarray(run.held_variances))
    if not np.isnan(run.sd).all():
        rows = rows._replace(sds=np.ascontiguousarray(run.sd))
    waits = run.waits
    if waits.any():
        rows = rows._replace(waits=waits, idle_modes=np.ascontiguousarray(run.idle_mode))
    return rows
