"""Choosing a log's grid from its first rows.

In order of preference, the grid follows rows that are about dt apart, or follows steady rows for
whose rate the model can be made, or is fixed. A fixed grid must be fine enough for the rows.
"""

import numpy as np

from ...gains_store.model import Model
from ...gains_store.model.keys import with_dt
from ...gains_store.riccati import Bools, Floats
from .grid import Beat, Grid, misfit_error
from .source import Notes
from .spacing import (
    SEVERAL_STEPS,
    SPACING_SAMPLE,
    is_steady,
    period_near,
    quantile,
    typical_step,
    with_and_without_events,
)

_MIN_BEAT = 5  # Fewer stamps do not show a beat.
_ONE_STEP_TOLERANCE = 0.25  # steps by which an interval may be off, and still be about one step
_REMAKE_TOLERANCE = 0.25  # how far from dt a log's rate may be, for the model to be made for it

# A fixed grid is fine enough for rows that are several steps apart and mostly lie on it anyway.
# Other rows are moved by up to half a step, so they must be further apart.
_ON_GRID_SHARE = 0.75
_ON_GRID_TOLERANCE = 0.1  # steps
_MIN_STEPS_OFF_GRID = 4
_MAX_CROWDING = 0.05  # the share of rows that may fall in another's step


def choose_grid(
    model: Model, times: Floats, outputs: Bools, dt_is_given: bool, notes: Notes
) -> Grid:
    """The first rows are given as their times, and the outputs that they speak for.

    `dt_is_given` says that the user has set dt for this log.
    """
    dt = model.dt
    if dt is None:
        dt = typical_step(times) or 1.0
        notes.add(f"the model has no dt, so the log's own {dt:.6g} s was used")

    # The output that comes most often may keep the beat by itself.
    every_output = np.ones(outputs.shape[1], np.bool_)
    busiest = outputs.sum(axis=0).argmax()
    busiest_times = times[outputs[:, busiest]][:SPACING_SAMPLE]
    if len(busiest_times) >= _MIN_BEAT:
        period = _fitting_period(busiest_times, dt, dt_is_given)
        if period is not None:
            only_busiest = np.arange(len(every_output)) == busiest
            return Grid(model, dt, times, Beat(busiest_times, period, only_busiest))

    # Or the outputs may keep it together.
    moments = _moments(times, outputs, model.dt or 0)
    if len(moments) < _MIN_BEAT:
        moments = times
    period = _fitting_period(moments, dt, dt_is_given)
    if period is None and period_near(moments, dt, lossy=True):
        period = _fitting_period(times, dt, dt_is_given)  # Rows without outputs may fill the gaps.
    if period is not None:
        return Grid(model, dt, times, Beat(moments, period, every_output))

    # No beat fits dt, so either the model is made for the log's own, or the grid is fixed.
    reports = busiest_times if len(busiest_times) >= _MIN_BEAT else moments
    if model.continuous_keys and not dt_is_given:
        period = _steady_period(reports, dt)
        if period:
            notes.add(f"the log has a row every {period:.4g} s, so the model was made for that")
            return Grid(with_dt(model, period), period, times, Beat(reports, period, every_output))
    _check_is_fine(model, dt, reports, dt_is_given)
    if not model.sensors:
        notes.add(
            f"the dt of {dt:g} s is finer than the log, so there are rows only for the "
            "steps at which something arrived"
        )
    return Grid(model, dt, times, beat=None)


def _moments(times: Floats, outputs: Bools, dt: float) -> Floats:
    """Outputs of one step that come in separate rows count as one moment."""
    speaking = outputs.any(axis=1)
    output_sets = (int.from_bytes(bits) for bits in np.packbits(outputs[speaking], axis=1))
    moments: list[float] = []
    seen = 0  # the outputs of the latest moment, one bit for each
    for time, present in zip(times[speaking].tolist(), output_sets, strict=True):
        repeats_an_output = (present & seen) != 0
        if not moments or repeats_an_output or time - moments[-1] > dt / 2:
            moments.append(time)
            seen = 0
        seen |= present
        if len(moments) > SPACING_SAMPLE:
            break
    return np.array(moments)


def _fitting_period(times: Floats, dt: float, dt_is_given: bool) -> float | None:
    for stamps in with_and_without_events(times, dt):
        # A dt that was set for uneven samples must not be mistaken for their beat.
        if dt_is_given and _is_seldom_one_step(np.diff(stamps) / dt):
            return None
        period = period_near(stamps, dt)
        if period:
            return period
    return None


def _is_seldom_one_step(intervals: Floats) -> bool:
    is_one_step = np.abs(intervals - 1) < _ONE_STEP_TOLERANCE
    return len(intervals) > 0 and bool(is_one_step.mean() < 0.5)


def _steady_period(times: Floats, dt: float) -> float | None:
    """The stamps' own period to six digits, if they are steady and it is not far from dt."""
    step = typical_step(times)
    if step is None or abs(step / dt - 1) > _REMAKE_TOLERANCE or not is_steady(times, step):
        return None
    period = period_near(times, step)
    return float(f"{period:.6g}") if period else None


def _check_is_fine(model: Model, dt: float, times: Floats, dt_is_given: bool) -> None:
    intervals = np.diff(times) / dt
    intervals = intervals[intervals > 0]
    if len(intervals) == 0:
        intervals = np.ones(1)
    offsets = np.abs(intervals - np.rint(intervals))
    on_grid = quantile(offsets, _ON_GRID_SHARE) < _ON_GRID_TOLERANCE
    steps_needed = SEVERAL_STEPS if on_grid else _MIN_STEPS_OFF_GRID
    far_apart = quantile(intervals, 0.5) >= steps_needed
    meant_to_be_fine = dt_is_given or bool(model.sensors)

    # Two rows that are a share of a step apart fall in the same step with the remaining chance.
    crowding = np.maximum(1 - intervals, 0).mean()
    if not (far_apart or meant_to_be_fine) or crowding > _MAX_CROWDING:
        raise misfit_error(model, dt, times, rate_changed=False)
