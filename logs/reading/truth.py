"""Truth that has its own clock, interpolated to the steps."""

from collections.abc import Iterable, Iterator

import numpy as np

from ...gains_store.model import Model, wrap
from ...gains_store.riccati import Floats
from ..blocks import Whole, joined, pick, size
from ..record import Steps
from .roles import layout_of
from .spacing import quantile
from .steps import Placed

_GAP = 2.5  # times the usual interval; so one sample may be missing, but not two
_SAME_TIME = 1e-6  # of a step
_NEAR = 0.1  # of a step; a sample that is so near one is its truth, even at the edge of a gap
_REMEMBERED = 1000  # samples, from which the usual interval is known
_MOST_WAITING = 2**16  # steps, for the sample that follows them


class _Samples:
    """Those of one state. Their places are in steps, and rise."""

    def __init__(self, is_angle: bool) -> None:
        self._is_angle = is_angle
        self.places = np.zeros(0)
        self._values = np.zeros(0)

    def add(self, places: Floats, values: Floats) -> None:
        places = np.append(self.places, places)
        values = np.append(self._values, values)
        self.places, first = np.unique(places, return_index=True)
        self._values = values[first]

    def forget_before(self, k: int) -> None:
        first = max(int(self.places.searchsorted(k)) - _REMEMBERED, 0)
        self.places = self.places[first:]
        self._values = self._values[first:]

    def at(self, k: Whole) -> Floats:
        """NaN in a gap, and beyond the ends."""
        places = self.places
        values = self._values
        following = places.searchsorted(k)
        after = np.minimum(following, len(places) - 1)
        before = np.maximum(following - 1, 0)
        nearest = np.where(places[after] - k < k - places[before], after, before)
        distance = abs(places[nearest] - k)
        truth = np.where(distance <= _NEAR, values[nearest], np.nan)
        if len(places) == 1:
            return truth

        span = places[after] - places[before]
        usual = quantile(np.diff(places), 0.5)
        between = (span > 0) & (span <= _GAP * usual) & (distance > _SAME_TIME)
        change = values[after] - values[before]
        if self._is_angle:
            change = wrap(change)
        share = (k - places[before])[between] / span[between]
        truth[between] = values[before][between] + share * change[between]
        return truth


class TruthFollower:
    """Takes samples from the rows before they are joined, and gives the steps their truth after.

    The truth has its own clock in a source that holds nothing else; `apart` has their numbers. On a
    `fine_grid` it has in any row of its own, too. Truth beside a measurement stays as it is.
    """

    def __init__(self, model: Model, apart: list[int], fine_grid: bool) -> None:
        self._columns = layout_of(model).truth
        self._apart = apart
        self._fine_grid = fine_grid
        self._states = [_Samples(state in model.angle_states) for state in model.states]
        self._newest = -1  # of the steps that were given out

    def sampling(self, blocks: Iterable[Placed]) -> Iterator[Placed]:
        for placed in blocks:
            rows, offsets = placed
            truth = rows.values[:, self._columns]
            is_apart = np.isin(rows.source, self._apart)
            is_sample = is_apart
            if self._fine_grid:
                is_sample = np.asarray(np.isnan(rows.values[:, : self._columns.start]).all(axis=1))
            for samples, values in zip(self._states, truth.T, strict=True):
                given = is_sample & np.isfinite(values)
                if given.any():
                    samples.add(rows.k[given] + offsets[given], values[given])
            truth[is_apart] = np.nan
            yield placed

    def filling(self, blocks: Iterable[Steps]) -> Iterator[Steps]:
        """Steps that lack a truth wait for the sample that follows them."""
        waiting: list[Steps] = []
        for block in blocks:
            steps = joined([*waiting, block])
            ready = self._ready(steps)
            waiting = [pick(steps, slice(ready, None))] if ready < size(steps) else []
            if ready:
                yield self._filled(pick(steps, slice(ready)))
        yield from map(self._filled, waiting)

    def _ready(self, steps: Steps) -> int:
        waits = np.zeros(size(steps), np.bool_)
        for samples, truth in zip(self._states, steps.truth.T, strict=True):
            if len(samples.places):
                waits |= np.isnan(truth) & (steps.k > samples.places[-1])
        first_waiting = int(waits.argmax()) if waits.any() else size(steps)
        return max(first_waiting, size(steps) - _MOST_WAITING)

    def _filled(self, steps: Steps) -> Steps:
        """Once the clock has gone back, the samples may be those of another time round."""
        reached = np.maximum.accumulate(np.append(self._newest, steps.k))
        self._newest = int(reached[-1])
        is_new = steps.k > reached[:-1]
        truth = steps.truth.copy(order="K")
        for samples, column in zip(self._states, truth.T, strict=True):
            if len(samples.places):
                lacking = is_new & np.isnan(column)
                column[lacking] = samples.at(steps.k[lacking])
                samples.forget_before(int(steps.k[-1]))
        return steps._replace(truth=truth)
