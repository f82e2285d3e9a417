"""Looking for why a model does not fit: a delay, a manoeuvre or a wrong prior."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..gains_store.model import Model, Sensor
from ..gains_store.riccati import Floats
from ..node.estimator.flags import Flag
from .delays import DelaySearch
from .gated import gated_terms, runner_in_use
from .outliers import Rejections, first_reports, lost_from_the_start, rejections
from .passes import Pass
from .published import Estimated
from .track import Track

_PROBE = 0.05  # seconds of delay that are tried first, or else one step
_PROMISING = 1  # the log-likelihood that this must gain, for others to be tried
_PROVEN = 15  # and that the best must gain, for each unit of typical NIS
_AS_GOOD = 0.8  # of the best gain: one sensor that is late looks like all others being early

_WINDOW = 8  # innovations, whose sum shows a filter that falls behind
_BEHIND = 5.5  # sd of such sums
_CALM = 2  # times the expected sd, above which innovations show more than a few manoeuvres
_MEDIAN_SIZE = 0.6745  # of a standard normal value
_LAG_SHARE = 0.8  # of an error's square, that a lag must explain
_FEW_TRUTHS = 20


class Late(NamedTuple):
    """A sensor whose values are older than the model says."""

    sensor: Sensor
    seconds: float
    gain: float  # in log-likelihood


class Lapses(NamedTuple):
    """Where a filter behind the usual gate does not follow measurements that agree."""

    has_wrong_prior: bool
    first_manoeuvre: int | None  # its row


@np.errstate(all="ignore")
def delay(model: Model, track: Track, infers: bool) -> Late | None:
    """The sensor whose delay explains most, if that is beyond chance."""
    has_other_clock = len(model.sensors) > 1 or model.commands
    if not (model.dt and model.sensors and has_other_clock):
        return None
    runner = runner_in_use(model, infers)

    def total(track: Track) -> float:
        return float(gated_terms(model, Pass(runner, track)).sum())

    tried = (_likelier_delay(model, track, sensor, total) for sensor in model.sensors)
    found = [each for each in tried if each]
    if not found:
        return None

    # Where the model's noise is too small, chance gains more too.
    typical_sd = max(_typical_size(scores) for scores in _scores(Pass(runner, track)).T)
    most = max(each.gain for each in found)
    if most < _PROVEN * max(typical_sd, 1) ** 2:
        return None
    as_good = [each for each in found if each.gain >= _AS_GOOD * most]
    return max(as_good, key=lambda each: (each.seconds > 0, each.gain))


def _likelier_delay(
    model: Model, track: Track, sensor: Sensor, total: Callable[[Track], float]
) -> Late | None:
    dt = model.dt or 1
    search = DelaySearch(model, track, sensor, total)
    probe = min(max(round(_PROBE / dt), 1), search.reach)
    if max(search.total_at(probe), search.total_at(-probe)) <= search.total_at(0) + _PROMISING:
        return None
    best = search.likeliest()
    return None if best.error is None else Late(sensor, best.steps * dt, best.gain)


@np.errstate(all="ignore")
def lapses(model: Model, track: Track, infers: bool) -> Lapses:
    """A filter that is behind at most times has too little noise, and no manoeuvre is named."""
    found = rejections(runner_in_use(model, infers), track)
    scores = _scores(found.filtered)
    if max(map(_typical_size, scores.T)) > _CALM:
        return Lapses(has_wrong_prior=False, first_manoeuvre=None)
    astray = lost_from_the_start(model, track, found)
    rows = [*(run.rows[0] for run in found.failures()), *_rows_behind(model, track, found, scores)]
    # What follows a wrong prior may be its echo.
    runs_astray = {track.run[run.rows[0]] for run in astray}
    rows = [row for row in rows if track.run[row] not in runs_astray]
    return Lapses(bool(astray), int(min(rows)) if rows else None)


def _scores(filtered: Pass) -> Floats:
    """Each innovation over its sd, or NaN."""
    pivots = filtered.pivots
    return np.where(pivots > 0, filtered.innovation / np.sqrt(pivots), np.nan)


def _typical_size(values: Floats) -> float:
    """Their sd about 0, by the median, so that a few which are large do not count."""
    sizes = np.sort(np.abs(values[np.isfinite(values)]))
    return float(sizes[len(sizes) // 2]) / _MEDIAN_SIZE if len(sizes) else 0.0


def _rows_behind(model: Model, track: Track, found: Rejections, scores: Floats) -> list[int]:
    """For each output, the first row at which innovations within the gate lean far to one side."""
    filtered = found.filtered
    is_odd = filtered.verdicts().rejected | filtered.flagged(Flag.REACQUIRED)[:, None]
    is_odd |= first_reports(model, track, found.reported)
    firsts = []
    for output, sensor in enumerate(model.owners):
        rows = np.flatnonzero(np.isfinite(scores[:, output]) & ~is_odd[:, sensor])
        if len(rows) <= _WINDOW:
            continue
        sums = np.convolve(scores[rows, output], np.ones(_WINDOW), "valid") / np.sqrt(_WINDOW)
        is_behind = np.abs(sums) > _BEHIND * max(_typical_size(sums), 1)
        if is_behind.any():
            firsts.append(int(rows[is_behind.argmax()]))
    return firsts


@np.errstate(all="ignore")
def lag_behind_truth(model: Model, estimated: Estimated, state: int) -> float | None:
    """In steps, if the state's error is mostly its true rate times a constant."""
    rows = np.flatnonzero(np.isfinite(estimated.truth[:, state]))
    truth = estimated.truth[rows]
    within_run = estimated.run[rows][2:] == estimated.run[rows][:-2]
    if within_run.sum() < _FEW_TRUTHS:
        return None
    k = estimated.k[rows]
    rates = (model.wrapped(truth[2:] - truth[:-2])[:, state] / (k[2:] - k[:-2]))[within_run]
    errors = model.wrapped(estimated.x[rows] - truth)[1:-1, state][within_run]
    product = rates @ errors
    if not product**2 > _LAG_SHARE * (rates @ rates) * (errors @ errors):
        return None
    return float(-product / (rates @ rates))
