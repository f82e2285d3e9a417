"""Which of the reports that a gate rejected are outliers, and which show a filter that lost track.

An outlier is a report that its neighbours disown. While a filter rejects a sensor it only predicts,
so its own error shows as innovations that change smoothly, and that go on into the next report
which it uses. A run of outliers may agree too, but it ends with a leap back to what was predicted.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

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

_ROUNDS = 3  # of looking for outliers that misled, since one lost run may hide the next
_WIDE = 4  # times its usual variance: such an innovation lets an outlier through the gate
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


def lost_from_the_start(model: Model, track: Track, found: Rejections) -> list[LostRun]:
    """The lost runs that begin before their sensor can have taught the filter its states."""
    earlier_reports: Whole = np.cumsum(found.reported, axis=0) - found.reported
    first_rows = track.run.searchsorted(track.run)
    earlier_in_run = earlier_reports - earlier_reports[first_rows]
    few = len(model.states) + FAILING
    return [run for run in found.failures() if earlier_in_run[run.rows[0], run.sensor] < few]


def _sorted(runner: Runner, track: Track) -> Rejections:
    model = runner.model
    filtered = Pass(runner, track)
    verdicts = filtered.verdicts()
    reported = verdicts.nis >= 0
    outliers = verdicts.rejected.copy()
    lost = []
    for sensor in np.flatnonzero(outliers.any(axis=0)).tolist():
        rows = np.flatnonzero(reported[:, sensor])
        outputs = model.owners == sensor
        reports = _Reports(
            run=track.run[rows],
            k=track.k[rows],
            y=track.y[rows][:, outputs],
            innovation=np.nan_to_num(filtered.innovation[rows][:, outputs]),
            variances=filtered.pivots[rows][:, outputs],
            rejected=verdicts.rejected[rows, sensor],
            believed=filtered.flagged(Flag.REACQUIRED)[rows],
        )
        for run in _runs_that_go_on(reports):
            agrees = _agreeing(reports, run)
            if 2 * agrees.sum() > len(agrees):
                lost.append(LostRun(sensor, rows[run][agrees]))
                outliers[lost[-1].rows, sensor] = False
            elif _is_followed(reports, run) and reports.believed[run.stop]:
                outliers[rows[run.stop], sensor] = True  # Only the gate's patience let it in.
    return Rejections(filtered, reported, outliers, lost)


class _Reports(NamedTuple):
    """One row for each report of one sensor."""

    run: Whole
    k: Whole
    y: Floats
    innovation: Floats  # 0 for an output that is absent
    variances: Floats  # likewise
    rejected: Bools
    believed: Bools  # though it was beyond the gate


def _runs_that_go_on(reports: _Reports) -> Iterator[slice]:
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
    return map(slice, firsts[chosen].tolist(), (lasts[chosen] + 1).tolist())


def _is_followed(reports: _Reports, run: slice) -> bool:
    return run.stop < len(reports.run) and bool(reports.run[run.stop] == reports.run[run.start])


def _agreeing(reports: _Reports, run: slice) -> Bools:
    """For each report of the run. One that only repeats the last vouches for nothing."""
    e = reports.innovation[run]
    after = reports.innovation[run.stop] if _is_followed(reports, run) else e[-1]
    padded = np.vstack([*[np.zeros_like(after)] * _NEIGHBOURS, e, *[after] * _NEIGHBOURS])
    windows = sliding_window_view(padded, 2 * _NEIGHBOURS + 1, axis=0)
    median = np.sort(windows, axis=-1)[..., _NEIGHBOURS]
    variances = reports.variances[run.start]
    allowed = _AGREEMENT_NIS + _AGREEMENT_SHARE * _nis(median, variances)
    repeats = np.append(False, (np.diff(reports.y[run], axis=0) == 0).all(axis=1))
    agrees: Bools = (_nis(e - median, variances) <= allowed) & ~repeats
    return agrees


def _nis(innovation: Floats, variances: Floats) -> Floats:
    nis: Floats = (innovation**2 / np.where(variances > 0, variances, np.inf)).sum(axis=-1)
    return nis


def _misleading(runner: Runner, track: Track, found: Rejections) -> Bools:
    """The reports that passed a wide gate, as at a start or after a gap, and caused a lost run.

    Each pass leaves out one suspect of every run that is not explained yet.
    """
    misleading = np.zeros_like(found.outliers)
    if not found.lost:
        return misleading
    wide = _through_a_wide_gate(runner.model, found)
    cases = [(run, _suspects(track, found, wide, run)) for run in found.lost]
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


def _suspects(track: Track, found: Rejections, wide: Bools, run: LostRun) -> list[tuple[int, int]]:
    """The row and the sensor of each, with the latest last."""
    end = run.rows[0]
    first_of_run = int(track.run.searchsorted(track.run[end]))
    own = first_of_run + np.flatnonzero(found.reported[first_of_run:end, run.sensor])
    start = own[-_SUSPECTS] if len(own) >= _SUSPECTS else first_of_run
    places = np.argwhere(wide[start:end])[-2 * _SUSPECTS :]
    return [(start + row, sensor) for row, sensor in places.tolist()]
