"""A sensor's rate and losses, from the steps at which it reported."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...gains_store.model import Model, Sensor
from ...gains_store.riccati import Floats
from ...node.estimator.arguments import with_nones
from ...node.estimator.inputs import Inputs
from ..blocks import Whole
from ..track import Track, reports_of
from .levels import FEW

_MOST_LOSS = 1 - 1e-9  # A model's loss must be below 1.
_SIGMAS = 3  # standard errors, within which a difference may be chance
_LEAST_BURST = 0.2  # the share by which runs of losses must be longer than independent ones
_NEARLY_WHOLE = 0.002  # the share by which a period may always be rounded
_ONE_PERIOD = 1.5  # periods, beyond which a gap hides a loss


class FittedSensor(NamedTuple):
    """A sensor with the rate and the losses that a log shows."""

    sensor: Sensor
    reports: int


def fitted_sensor(model: Model, number: int, track: Track) -> FittedSensor:
    """One with too few reports stays as it is."""
    sensor = model.sensors[number]
    heard = reports_of(model, sensor, track)
    reports = int(heard.sum())
    same_run = np.diff(track.run[heard]) == 0
    gaps = np.sort(np.diff(track.k[heard])[same_run])
    is_averaged = sensor.period(model.dt) < 1  # then the steps do not show its samples
    if len(gaps) < FEW or is_averaged:
        return FittedSensor(sensor, reports)

    period = _period(gaps) if model.dt else 1.0
    rate = None  # which stands for a report at every step
    if model.dt and period > 1:
        rate = float(f"{1 / (period * model.dt):.6g}")
    missed = np.maximum(np.rint(gaps / period) - 1, 0)
    loss = float(missed.sum() / (missed.sum() + len(gaps)))
    burst = _burst(missed[missed > 0], loss)
    fitted = replace(sensor, rate=rate, loss=min(loss, _MOST_LOSS), burst=burst)
    return FittedSensor(fitted, reports)


def with_allowances(model: Model, sensors: tuple[Sensor, ...], track: Track) -> Track:
    """With the allowances for held inputs that these sensors would have had in the model's place.

    At a rate that is too high, each lost sample is a silence, whose allowance would pass for Q.
    """
    pairs = zip(model.sensors, sensors, strict=True)
    if not any(given.inputs and given.rate != fitted.rate for given, fitted in pairs):
        return track
    rules = Inputs(replace(model, sensors=sensors), table_only=False)
    samples = np.where(track.sampled, track.u, np.nan)
    variances = np.zeros(track.u.shape)
    for rows in track.runs():
        holding = rules.unheard
        for row in range(rows.start, rows.stop):
            k = int(track.k[row] - track.k[rows.start])
            fed = rules.feed(holding, k, None, with_nones(samples[row]))
            variances[row] = fed.variances or 0
            holding = fed.after
    return track._replace(held_variances=variances)


def _burst(runs: Floats, loss: float) -> float | None:
    """The mean length of these runs of losses, or None if the losses may be independent.

    Runs of independent losses have a mean of 1 / (1 - loss), and an sd of sqrt(loss) times that.
    """
    if not len(runs):
        return None
    times_independent = runs.mean() * (1 - loss)
    margin = max(_SIGMAS * np.sqrt(loss / len(runs)), _LEAST_BURST)
    return float(runs.mean()) if times_independent > 1 + margin else None


def _period(sorted_gaps: Whole) -> float:
    """The mean of the gaps that hide no loss. If it may be whole it is, for a smaller table."""
    short_gap = sorted_gaps[len(sorted_gaps) // 20]  # not the very shortest, which may be a stray
    rough = float(sorted_gaps[sorted_gaps <= _ONE_PERIOD * short_gap].mean())
    without_loss = sorted_gaps[sorted_gaps < _ONE_PERIOD * rough]
    period = float(without_loss.mean())
    by_chance = _SIGMAS * without_loss.std() / np.sqrt(len(without_loss))
    may_be_whole = abs(period - round(period)) <= max(by_chance, _NEARLY_WHOLE * period)
    return round(period) if may_be_whole else period
