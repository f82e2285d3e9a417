"""Which of the reports that a gate rejected are outliers, and which show a filter that lost track.

An outlier is a report that its neighbours disown. While a filter rejects a sensor it only predicts,
so its own error shows as innovations that change smoothly, and that go on into the next report
which it uses. A run of outliers may agree too, but it ends with a leap back to what was predicted.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..gains_store.model import Model
from ..gains_store.riccati import Bools, Floats
from ..node.estimator.flags import Flag
from ..node.estimator.gate import PATIENCE
from ..node.estimator.runner import Runner
from .blocks import Whole
from .passes import Pass
from .track import Track

FAILING = 3  # rejections in a row, which chance does not explain

# A report agrees if it misses the median of its neighbours by less than the sum of these.
_AGREEMENT_NIS = 25
_AGREEMENT_SHARE = 0.0625  # of the median's own NIS
_NEIGHBOURS = 2  # on each side, so that two outliers in a row do not vouch for each other
_ON_LINE = 0.25  # of the NIS of a leap, by which a line may miss it

_BLAMED_NIS = 9  # of one output, above which it is a reason for its report's rejection
_ROUNDS = 3  # of looking for outliers that misled, since one lost run may hide the next
_WIDE = 4  # times its usual variance: such an innovation lets an outlier through the gate
_FAR_NIS = 50  # in a lost run, below which whatever caused it does little harm
_SUSPECTS = 3  # of each sensor's reports before a run, that may have misled the filter
_CURED_SHARE = 0.25  # of a run, that may still be rejected once its cause is left out


class LostRun(NamedTuple):
    """Rejected reports of one sensor in a row, which agree with each other."""

    sensor: int
    rows: Whole


class Rejections(NamedTuple):
    """What a gate made of a track."""

    filtered: Pass
    reported: Bools  # (rows, sensors)
    outliers: Bools  # likewise
    lost: list[LostRun]

    def failures(self) -> list[LostRun]:
        return [run for run in self.lost if len(run.rows) >= FAILING]


def without(model: Model, track: Track, reports: Bools) -> Track:
    """`reports` has a column for each sensor."""
    return track._replace(y=np.where(reports[:, model.owners], np.nan, track.y))


def rejections(runner: Runner, track: Track) -> Rejections:
    """An outlier that the gate let in is one too, if the filter keeps track without it."""
    found = _sorted(runner, track)
    reported = found.reported
    left_out = np.zeros_like(reported)
    for _ in range(_ROUNDS):
        misleading = _misleading(runner, track, found)
        if not misleading.any():
            break
        left_out |= misleading
        track = without(runner.model, track, misleading)
        found = _sorted(runner, track)
    return found._replace(reported=reported, outliers=found.outliers | left_out)


def first_reports(model: Model, track: Track, reported: Bools) -> Bools:
    """Those of each column that come before they can have taught the filter its states."""
    earlier: Whole = np.cumsum(reported, axis=0) - reported
    starts = np.flatnonzero(track.starts)
    before_run = np.repeat(earlier[starts], np.diff(starts, append=len(earlier)), axis=0)
    return reported & (earlier - before_run < len(model.states) + FAILING)


def lost_from_the_start(model: Model, track: Track, found: Rejections) -> list[LostRun]:
    """The lost runs that are the prior's fault."""
    is_first = first_reports(model, track, found.reported)
    return [run for run in found.failures() if is_first[run.rows[0], run.sensor]]


def _sorted(runner: Runner, track: Track) -> Rejections:
    model = runner.model
    filtered = Pass(runner, track)
    verdicts = filtered.verdicts()
    reported = verdicts.nis >= 0
    outliers = verdicts.rejected.copy()
    lost: list[LostRun] = []
    for sensor, rows, outputs, rejected in _views(model, filtered):
        reports = _Reports(
            run=track.run[rows],
            k=track.k[rows],
            y=track.y[rows][:, outputs],
            innovation=np.nan_to_num(filtered.innovation[rows][:, outputs]),
            variances=filtered.pivots[rows][:, outputs],
            rejected=rejected,
            believed=filtered.flagged(Flag.REACQUIRED)[rows],
        )
        runs = _runs_that_go_on(reports)
        members, agrees = _agreeing(reports, runs)
        is_lost = 2 * np.bincount(members.run, agrees) > runs.lasts + 1 - runs.firsts
        kept = agrees & is_lost[members.run]
        kept_rows = rows[members.report[kept]]
        outliers[kept_rows, sensor] = False
        if kept.any():
            ends = np.flatnonzero(np.diff(members.run[kept])) + 1
            lost.extend(LostRun(sensor, each) for each in np.split(kept_rows, ends))
        # After a run that disagrees, only the gate's patience lets a report in.
        following = runs.lasts[runs.is_followed & ~is_lost] + 1
        outliers[rows[following[reports.believed[following]]], sensor] = True
    return Rejections(filtered, reported, outliers, lost)


def _views(model: Model, filtered: Pass) -> Iterator[tuple[int, Whole, Bools, Bools]]:
    """A sensor, the rows of its reports, the outputs to look at, and which reports were rejected.

    An output that is sometimes absent gets a view of its own. The filter may have lost track of
    only that one, and go on accepting the reports that lack it.
    """
    verdicts = filtered.verdicts()
    for sensor in np.flatnonzero(verdicts.rejected.any(axis=0)).tolist():
        rows = np.flatnonzero(verdicts.nis[:, sensor] >= 0)
        outputs = model.owners == sensor
        yield sensor, rows, outputs, verdicts.rejected[rows, sensor]
        for output in np.flatnonzero(outputs):
            own = rows[filtered.pivots[rows, output] > 0]
            if 0 < len(own) < len(rows):
                nis = filtered.innovation[own, output] ** 2 / filtered.pivots[own, output]
                rejected = verdicts.rejected[own, sensor] & (nis > _BLAMED_NIS)
                yield sensor, own, np.arange(len(outputs)) == output, rejected


class _Reports(NamedTuple):
    """One row for each report of one sensor."""

    run: Whole
    k: Whole
    y: Floats
    innovation: Floats  # 0 for an output that is absent
    variances: Floats  # likewise
    rejected: Bools
    believed: Bools  # though it was beyond the gate


class _Runs(NamedTuple):
    """One row for each run of rejected reports."""

    firsts: Whole
    lasts: Whole
    is_followed: Bools  # by a report that was used


class _Members(NamedTuple):
    """One row for each report of those runs."""

    report: Whole
    run: Whole


def _runs_that_go_on(reports: _Reports) -> _Runs:
    """The runs of rejections that do not end with a leap back to the prediction."""
    rejected = reports.rejected
    same_run = np.append(np.diff(reports.run) == 0, False)  # as the next report
    joins_next = rejected & np.roll(rejected, -1) & same_run
    firsts = np.flatnonzero(rejected & ~np.roll(joins_next, 1))
    lasts = np.flatnonzero(rejected & ~joins_next)
    nexts = np.minimum(lasts + 1, len(rejected) - 1)
    lengths = lasts + 1 - firsts

    e = reports.innovation
    k = reports.k
    variances = reports.variances[lasts]
    leap = _nis(e[nexts] - e[lasts], variances)
    stays_away = leap < _nis(e[nexts], variances)
    # The error of a motion that swings passes through 0, on the line of the last two reports.
    ahead = (k[nexts] - k[lasts]) / np.maximum(k[lasts] - k[lasts - 1], 1)
    on_line = e[lasts] + ahead[:, None] * (e[lasts] - e[lasts - 1])
    passes = (lengths >= FAILING) & (_nis(e[nexts] - on_line, variances) < _ON_LINE * leap)
    goes_on = stays_away | passes | reports.believed[nexts]

    # Where the log ends first, only a sensor that is rejected for good is taken to be at fault.
    may_go_on = (lengths >= FAILING) & (lengths <= PATIENCE)
    chosen = np.where(same_run[lasts], goes_on, may_go_on)
    return _Runs(firsts[chosen], lasts[chosen], same_run[lasts[chosen]])


def _agreeing(reports: _Reports, runs: _Runs) -> tuple[_Members, Bools]:
    """Whether each member is near its neighbours. One that only repeats the last is not counted.

    The neighbours before a run are taken to be 0, and those after it to be the next report.
    """
    lengths = runs.lasts + 1 - runs.firsts
    run = np.repeat(np.arange(len(lengths)), lengths)
    first = runs.firsts[run]
    report = first + np.arange(len(run)) - (np.cumsum(lengths) - lengths)[run]

    near = report + np.arange(-_NEIGHBOURS, _NEIGHBOURS + 1)[:, None]
    within = near.clip(first, (runs.lasts + runs.is_followed)[run])
    neighbours = np.where((near >= first)[..., None], reports.innovation[within], 0)
    median = np.sort(neighbours, axis=0)[_NEIGHBOURS]
    variances = reports.variances[first]
    miss = _nis(reports.innovation[report] - median, variances)
    allowed = _AGREEMENT_NIS + _AGREEMENT_SHARE * _nis(median, variances)
    repeats = (report > first) & (reports.y[report] == reports.y[report - 1]).all(axis=1)
    return _Members(report, run), (miss <= allowed) & ~repeats


def _nis(innovation: Floats, variances: Floats) -> Floats:
    nis: Floats = (innovation**2 / np.where(variances > 0, variances, np.inf)).sum(axis=-1)
    return nis


def _misleading(runner: Runner, track: Track, found: Rejections) -> Bools:
    """The reports that passed a wide gate, as at a start or after a gap, and caused a lost run.

    Each pass leaves out one suspect of every run that is not explained yet, and in the end all.
    """
    misleading = np.zeros_like(found.outliers)
    nis = found.filtered.verdicts().nis
    far = [run for run in found.lost if nis[run.rows, run.sensor].max() > _FAR_NIS]
    if not far:
        return misleading
    wide = _through_a_wide_gate(runner.model, found)
    reports = [np.flatnonzero(column) for column in found.reported.T]
    cases = [(run, _suspects(track, reports[run.sensor], wide, run.rows[0])) for run in far]
    while cases := [(run, suspects) for run, suspects in cases if suspects]:
        left_out = misleading.copy()
        for _, suspects in cases:
            left_out[suspects[-1]] = True
        rejected = Pass(runner, without(runner.model, track, left_out)).verdicts().rejected
        for run, suspects in cases:
            suspect = suspects.pop()
            if rejected[run.rows, run.sensor].mean() <= _CURED_SHARE:
                misleading[suspect] = True
                suspects.clear()
    return misleading


def _through_a_wide_gate(model: Model, found: Rejections) -> Bools:
    pivots = found.filtered.pivots
    wide = np.zeros_like(found.outliers)
    for output, sensor in enumerate(model.owners):
        present = np.sort(pivots[pivots[:, output] > 0, output])
        if len(present):
            wide[:, sensor] |= pivots[:, output] > _WIDE * present[len(present) // 2]
    return wide & ~found.filtered.verdicts().rejected


def _suspects(track: Track, reports: Whole, wide: Bools, end: int) -> list[tuple[Whole, Whole]]:
    """Rows and sensors, to be tried from the last. `reports` are the lost sensor's rows."""
    earlier = int(reports.searchsorted(end)) - _SUSPECTS
    first_of_run = int(track.run.searchsorted(track.run[end]))
    start = max(int(reports[earlier]) if earlier >= 0 else 0, first_of_run)
    rows, sensors = np.argwhere(wide[start:end])[-2 * _SUSPECTS :].T
    alone = [(start + rows[[i]], sensors[[i]]) for i in range(len(rows))]
    return [(start + rows, sensors), *alone] if len(alone) > 1 else alone
