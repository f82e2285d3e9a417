"""A track as it would be if a sensor had another delay, and the delay that makes it likeliest.

A report goes to its nearest step, so only whole steps of delay make a difference.
"""

from collections.abc import Callable
from functools import cache
from math import sqrt
from typing import NamedTuple

import numpy as np

from ..gains_store.model import Model, Sensor
from .blocks import Whole, pick, size
from .passes import known_idle_modes
from .track import Track, measured_only

_LONGEST = 2.0  # seconds either way that are tried, or else so many steps, if that is more
_LEAST_STEPS = 10
_RUN_SHARE = 0.125  # of a run that a delay may be, since reports so near its ends are left out
_CLEARLY_WORSE = 4.5  # the log-likelihood that three standard errors cost
_ROUNDING_VARIANCE = 1 / 12  # of a value that is known only to the nearest whole number


class Delay(NamedTuple):
    """In steps, beyond the delay with which the track was made."""

    steps: int
    error: float | None  # None if the track does not determine it
    gain: float  # in log-likelihood


def delayed(model: Model, track: Track, sensor: Sensor, steps: int) -> Track:
    """With the sensor's values so many steps earlier. Those that would leave their run are lost."""
    if not steps:
        return track
    places = _places(track, abs(steps))
    first, last = _ends_of_runs(track)
    outputs = list(model.sensor_outputs(sensor.name))
    inputs = list(model.sensor_inputs(sensor.name))
    has_values = np.isfinite(track.y[:, outputs]).any(axis=1) | bool(inputs)
    stays_inside = (track.k - steps >= first) & (track.k - steps <= last)
    new_places = np.union1d(places, places[has_values & stays_inside] - steps)
    moved = _with_rows_at(track, places, new_places)

    # Each row's values come from `steps` later, where the track may have no row.
    source = places.searchsorted(new_places + steps, side="right") - 1
    is_in_run = (source >= 0) & (track.run[source] == moved.run)
    source = np.where(is_in_run, source, track.run.searchsorted(moved.run))
    is_exact = (places[source] == new_places + steps)[:, None]
    moved.y[:, outputs] = np.where(is_exact, track.y[source][:, outputs], np.nan)
    moved.sd[:, outputs] = np.where(is_exact, track.sd[source][:, outputs], np.nan)
    if inputs:
        u = track.u[source][:, inputs]
        moved.u[:, inputs] = u
        moved.u_prev[:, inputs] = np.where(is_exact, track.u_prev[source][:, inputs], u)
        moved.held_variances[:, inputs] = is_exact * track.held_variances[source][:, inputs]
        moved.sampled[:, inputs] = is_exact & track.sampled[source][:, inputs]
    return moved._replace(y=measured_only(model, moved.mode, moved.y))


def _places(track: Track, margin: int) -> Whole:
    """The steps on one rising scale, on which runs are more than `margin` apart."""
    places: Whole = np.cumsum(np.where(track.starts, margin + 1, track.waits + 1))
    return places


def _ends_of_runs(track: Track) -> tuple[Whole, Whole]:
    """For each row, the first and the last step of its run."""
    first = track.k[track.run.searchsorted(track.run)]
    last = track.k[track.run.searchsorted(track.run, side="right") - 1]
    return first, last


def _with_rows_at(track: Track, places: Whole, new_places: Whole) -> Track:
    """A copy in which some idle steps have become rows."""
    following = places.searchsorted(new_places)
    is_new = places[following] != new_places
    rows = pick(track, following)
    rows.k[:] -= places[following] - new_places
    rows.mode[is_new] = known_idle_modes(track)[following[is_new]]
    rows.told[is_new] = track.idle_mode[following[is_new]] >= 0
    rows.u[is_new] = rows.u_prev[is_new] = track.u[following[is_new] - 1]
    rows.y[is_new] = rows.sd[is_new] = rows.nis[is_new] = np.nan
    rows.held_variances[is_new] = 0
    rows.sampled[is_new] = rows.rejected[is_new] = False
    return rows


class DelaySearch:
    """Tries delays of one sensor. `total` gives the log-likelihood of a track."""

    def __init__(
        self, model: Model, track: Track, sensor: Sensor, total: Callable[[Track], float]
    ) -> None:
        first, last = _ends_of_runs(track)
        usual_run = np.sort(last - first)[size(track) // 2]
        longest = max(_LONGEST / (model.dt or np.inf), _LEAST_STEPS)
        self.reach = int(min(longest, _RUN_SHARE * usual_run))

        # Every delay must be judged on the same reports, so none of them may leave its run.
        is_near_an_end = (track.k - first < self.reach) | (last - track.k < self.reach)
        y = track.y.copy()
        y[np.ix_(is_near_an_end, np.array(model.sensor_outputs(sensor.name), np.intp))] = np.nan
        inner = track._replace(y=y)

        @cache
        def total_at(steps: int) -> float:
            return float(np.nan_to_num(total(delayed(model, inner, sensor, steps)), nan=-np.inf))

        self.total_at = total_at

    def likeliest(self) -> Delay:
        """Delays that double are tried, and then ever nearer ones around the best."""
        sizes = [*(2**power for power in range(self.reach.bit_length())), self.reach]
        best = max([0, *sizes, *(-steps for steps in sizes)], key=self.total_at)
        stride = max(abs(best) // 2, 1)
        while stride:
            near = [best + side * stride for side in (0, 1, -1)]
            better = max((each for each in near if abs(each) <= self.reach), key=self.total_at)
            if better == best:
                stride //= 2
            best = better
        return Delay(best, self._error(best), self.total_at(best) - self.total_at(0))

    def _error(self, best: int) -> float | None:
        """By a parabola through the nearest delay that is clearly worse, on the flatter side."""
        variances = []
        for side in (1, -1):
            room = self.reach - side * best
            distances = [*(2**power for power in range(room.bit_length())), room]
            for distance in distances:
                loss = self.total_at(best) - self.total_at(best + side * distance)
                if loss > _CLEARLY_WORSE:
                    variances.append(distance**2 / (2 * loss))
                    break
            else:
                return None
        return sqrt(max(variances) + _ROUNDING_VARIANCE)
