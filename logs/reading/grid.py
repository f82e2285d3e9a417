"""Putting time stamps on the model's grid of steps.

A log that has about one row a step is followed through jitter and slow clock drift, by a
phase-locked loop. For any other, the grid is fixed.
"""

from math import floor, log10
from typing import NamedTuple

import numpy as np

from ...gains_store.errors import InputError
from ...gains_store.model import Model
from ...gains_store.riccati import Bools, Floats
from ...node.stream import MAX_GAP
from ..blocks import Whole
from .spacing import (
    RATE_TOLERANCE,
    forward_steps,
    is_steady,
    period_near,
    quantile,
    typical_step,
    with_and_without_events,
)

_START_ROWS = 20  # The first row has jitter like any other, so step 0 is placed by several.
_PHASE_GAIN = 0.1  # the share of each stamp's error by which the grid moves toward it
_RECHECK = 1000  # stamps between checks of the rate, and steps between measurements of the period
_MAX_STEPS_AWAY = 2.0**61  # keeps the step of a wild stamp within an int64

# Stamps that all lie this close to the grid cannot move it so far that one changes its step.
_CLOSE = 0.25  # steps
# The loop forgets: stamps before its last 50 have 0.9^50, or half a percent, of the weight.
_MEMORY = 50
_MEMORY_WEIGHTS = _PHASE_GAIN * (1 - _PHASE_GAIN) ** np.arange(_MEMORY)[::-1]

# The dt that is suggested for uneven rows puts several steps into even a short interval.
_SHORT_QUANTILE = 0.05
_STEPS_IN_SHORT_INTERVAL = 5


class Beat(NamedTuple):
    """The regular rows of a log that has about one a step."""

    times: Floats  # of the first of them
    period: float  # by the log's own clock
    outputs: Bools  # A row keeps the beat if it speaks for any of these.


class Placement(NamedTuple):
    """Where stamps fall on the grid."""

    k: Whole
    offsets: Floats  # how far each stamp is off its step, in steps


class Grid:
    """Gives each stamp its step. Blocks must come in order, since the grid moves with them.

    Step `_k` is at `_time`, and the other steps are whole periods from there. Without a beat,
    these three never change.
    """

    def __init__(self, model: Model, dt: float, first_times: Floats, beat: Beat | None) -> None:
        self.model = model
        self.fixed = beat is None
        self._dt = dt
        self._beat = beat

        self._k = 0
        self._time = float(first_times[:_START_ROWS].min())
        self._period = dt
        if beat is not None:
            self._time = _nearest_on_beat(self._time, beat)
            self._period = beat.period

        # The point from which the period will next be measured.
        self._mark_k = self._k
        self._mark_time = self._time
        self._previous_k = 0  # of the last row that kept the beat
        self._unchecked = np.zeros(0)  # such rows' stamps since the rate was last checked

    def place(self, times: Floats, outputs: Bools) -> Placement:
        """For rows that are given as their times, and the outputs that they speak for."""
        if self._beat is None:
            return self._nearest(times)
        on_beat = np.asarray(outputs[:, self._beat.outputs].any(axis=1))
        rows_may_share_step = self._beat.outputs.sum() > 1
        parts = []
        for start in range(0, len(times), _RECHECK):
            rows = slice(start, start + _RECHECK)
            part = self._follow(times[rows], on_beat[rows])
            beat_times = times[rows][on_beat[rows]]
            if rows_may_share_step:
                begins_step = np.diff(part.k[on_beat[rows]], prepend=-1) != 0
                beat_times = beat_times[begins_step]
            self._check_rate(beat_times)
            parts.append(part)
        k = np.concatenate([part.k for part in parts])
        offsets = np.concatenate([part.offsets for part in parts])
        return Placement(k, offsets)

    def _nearest(self, times: Floats) -> Placement:
        ahead = np.clip((times - self._time) / self._period, -_MAX_STEPS_AWAY, _MAX_STEPS_AWAY)
        whole_steps = np.rint(ahead)
        return Placement(self._k + whole_steps.astype(np.int64), ahead - whole_steps)

    def _follow(self, times: Floats, on_beat: Bools) -> Placement:
        nearest = self._nearest(times)
        beat_k = nearest.k[on_beat]
        if len(beat_k) <= _MEMORY or not self._is_calm(nearest.offsets, beat_k):
            return self._follow_row_by_row(times, on_beat)
        # The loop would give the same steps, and end up here.
        last_k = int(beat_k[-1])
        phase = float(_MEMORY_WEIGHTS @ nearest.offsets[on_beat][-_MEMORY:])
        self._move(last_k, self._time + (last_k - self._k + phase) * self._period)
        self._previous_k = last_k
        return nearest

    def _is_calm(self, offsets: Floats, beat_k: Whole) -> bool:
        """Whether all stamps are close to the grid, and the beat goes forward with no long gap."""
        advances = np.diff(beat_k, prepend=self._previous_k)
        goes_forward = advances.min() >= 0 and advances.max() <= MAX_GAP
        return bool(goes_forward and np.abs(offsets).max() < _CLOSE)

    def _follow_row_by_row(self, times: Floats, on_beat: Bools) -> Placement:
        """The phase-locked loop itself."""
        steps = []
        offsets = []
        for time, keeps_beat in zip(times.tolist(), on_beat.tolist(), strict=True):
            ahead = (time - self._time) / self._period
            ahead = max(-_MAX_STEPS_AWAY, min(ahead, _MAX_STEPS_AWAY))
            whole_steps = round(ahead)
            k = self._k + whole_steps
            offset = ahead - whole_steps
            steps.append(k)
            offsets.append(offset)
            if keeps_beat:
                # A stamp far from the last may be wild. It moves nothing until another is near it.
                is_confirmed = abs(k - self._previous_k) <= MAX_GAP
                self._previous_k = k
                if is_confirmed and k != self._k:
                    self._move(k, time - (1 - _PHASE_GAIN) * offset * self._period)
        return Placement(np.array(steps, np.int64), np.array(offsets))

    def _move(self, k: int, time: float) -> None:
        self._k = k
        self._time = time
        span = k - self._mark_k
        if abs(span) >= _RECHECK:
            if span > 0:
                self._period = (time - self._mark_time) / span
            self._mark_k = k
            self._mark_time = time

    def _check_rate(self, beat_times: Floats) -> None:
        self._unchecked = np.append(self._unchecked, beat_times)
        if len(self._unchecked) < _RECHECK:
            return
        times = self._unchecked
        self._unchecked = np.zeros(0)
        if np.abs(np.diff(times) / self._dt - 1).max() < RATE_TOLERANCE:  # as is usual
            return
        candidates = with_and_without_events(times, self._dt)
        if not any(period_near(stamps, self._dt, lossy=True) for stamps in candidates):
            raise misfit_error(self.model, self._dt, times, rate_changed=True)


def _nearest_on_beat(time: float, beat: Beat) -> float:
    """The beat's phase is the mean, on the circle, of the phases of its first stamps."""
    turns = np.exp(2j * np.pi * beat.times[:_START_ROWS] / beat.period)
    phase = float(np.angle(turns.sum())) / (2 * np.pi) * beat.period
    return phase + round((time - phase) / beat.period) * beat.period


def misfit_error(model: Model, dt: float, times: Floats, rate_changed: bool) -> InputError:
    """Says how the stamps fail to fit dt, and names a dt that would do."""
    step = typical_step(times) or dt
    if is_steady(times, step) and not rate_changed:
        better = f"{step:.4g}"
        problem = (
            f"the log has a row every {step:.4g} s ({1 / step:.4g} Hz), but the model's dt is "
            f"{dt:g} s ({1 / dt:.4g} Hz)"
        )
    else:
        better = f"{_fine_dt(times, dt):g}"
        how = "change their rate" if rate_changed else "are uneven"
        problem = (
            f"the log's rows {how}, and at typically {step:.4g} s apart do not fit the "
            f"model's dt of {dt:g} s"
        )
    if model.continuous_keys:
        return InputError(f"{problem}; give --dt {better}")
    return InputError(
        f"{problem}; make the model for a dt of {better}, or give a continuous one and --dt "
        f"{better}"
    )


def _fine_dt(times: Floats, dt: float) -> float:
    """1, 2 or 5 times a power of ten."""
    short_interval = quantile(np.append(forward_steps(times), dt), _SHORT_QUANTILE)
    most = min(short_interval, dt) / _STEPS_IN_SHORT_INTERVAL
    power = 10.0 ** floor(log10(most))
    despite_rounding = most * 1.001
    return max(digit * power for digit in (1, 2, 5) if digit * power <= despite_rounding)
