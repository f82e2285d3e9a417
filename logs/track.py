"""A log's steps as the filter finally took them, as arrays. All offline work reads only this."""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..gains_store.errors import InputError
from ..gains_store.model import Model, Sensor
from ..gains_store.riccati import Bools, Floats, Indices
from ..node.estimator.estimate import ALL
from ..node.stream import MAX_GAP
from ..node.stream.journal import TakenStep
from .blocks import Whole, matrix

MAX_TRACK_STEPS = 500_000
_MAX_TRACK_ELEMENTS = 2 * 10**7  # steps times the square of (states + outputs)


class Track(NamedTuple):
    """One row for each TakenStep of the stream's journal, which describes the fields.

    Late reports stand at their own steps. NaN stands for what is missing, and for an output that
    the step's mode does not measure.
    """

    run: Whole  # counts the restarts
    k: Whole
    prior: NDArray[np.object_]  # a Prior at the first row of each run, and else None
    idle_mode: Indices
    mode: Indices
    told: Bools  # the mode was observed, and not guessed
    y: Floats
    sd: Floats
    u_prev: Floats
    u: Floats
    # These two have no columns unless sensors give inputs.
    held_variances: Floats
    sampled: Bools
    nis: Floats  # each sensor's
    rejected: Bools

    @property
    def starts(self) -> Bools:
        """Whether each row is the first of its run."""
        starts = np.ones(len(self.run), np.bool_)
        starts[1:] = self.run[1:] != self.run[:-1]
        return starts

    @property
    def waits(self) -> Whole:
        """The idle steps before each row."""
        waits = np.zeros(len(self.k), np.int64)
        waits[1:] = self.k[1:] - self.k[:-1] - 1
        waits[self.starts] = 0
        return waits

    def runs(self) -> list[slice]:
        return _slices(self.run)


def track_of(model: Model, steps: list[TakenStep], modes_hold: bool) -> Track:
    """`modes_hold` is as for `observed`."""
    m = len(model.outputs)
    q = len(model.inputs)
    followed = q if model.input_sensors else 0
    sensors = [sensor.name for sensor in model.output_sensors] or [ALL]
    priors = np.full(len(steps), None)
    nis = np.full((len(steps), len(sensors)), np.nan)
    rejected = np.zeros(nis.shape, np.bool_)
    for row, step in enumerate(steps):
        priors[row] = step.prior
        for verdict in step.estimate.verdicts() if step.estimate else ():
            sensor = sensors.index(verdict.name)
            nis[row, sensor] = verdict.nis
            rejected[row, sensor] = verdict.rejected

    modes = np.array([step.mode for step in steps], np.int32)
    mode_told = np.array([step.mode_told for step in steps], np.bool_)
    inferred = np.array([step.inferred for step in steps], np.bool_)
    lost = np.array([step.y is None for step in steps], np.bool_)
    return Track(
        run=np.array([step.restarts for step in steps], np.int64),
        k=np.array([step.k for step in steps], np.int64),
        prior=priors,
        idle_mode=np.array([step.idle_mode for step in steps], np.int32),
        mode=modes,
        told=observed(model, modes_hold, mode_told=mode_told, inferred=inferred, lost=lost),
        y=measured_only(model, modes, matrix([step.y for step in steps], m)),
        sd=matrix([step.sd for step in steps], m),
        u_prev=matrix([step.u_prev for step in steps], q),
        u=matrix([step.u for step in steps], q),
        held_variances=np.nan_to_num(matrix([step.held_variances for step in steps], q)),
        sampled=matrix([step.sampled for step in steps], followed) == 1,
        nis=nis,
        rejected=rejected,
    )


def observed(
    model: Model, modes_hold: bool, *, mode_told: Bools, inferred: Bools, lost: Bools
) -> Bools:
    """Whether each step's mode is known, and not guessed.

    It is if it was told, or if the step was lost and the model has a mode for that. Where
    `modes_hold`, a mode is reported only when it changes, so every one is that was not inferred.
    """
    if len(model.modes) == 1:
        return np.ones(len(lost), np.bool_)
    if modes_hold:
        return ~inferred
    return mode_told if model.missing is None else mode_told | lost


def reports_of(model: Model, sensor: Sensor, track: Track) -> Bools:
    """The rows that have any of a sensor's outputs, or else, if it has none, of its inputs."""
    if sensor.outputs:
        return np.asarray(np.isfinite(track.y[:, model.sensor_outputs(sensor.name)]).any(axis=1))
    return np.asarray(track.sampled[:, model.sensor_inputs(sensor.name)].any(axis=1))


def measured_only(model: Model, modes: Indices, y: Floats) -> Floats:
    return np.where(model.measured.take(modes, axis=0), y, np.nan)


def track_limit(model: Model) -> int:
    """The most steps that the smoother and `fit` take."""
    size = len(model.states) + len(model.outputs)
    return min(MAX_TRACK_STEPS, _MAX_TRACK_ELEMENTS // size**2)


def check_length(steps: int, limit: int, purpose: str) -> None:
    if steps > limit:
        raise InputError(
            f"{purpose} holds the log in memory, and this one is past the limit of {limit:,} "
            "steps; give it a part of the log"
        )


def rows_of(track: Track, run: Whole, k: Whole) -> Whole:
    """Where these steps stand in the track."""
    if np.array_equal(track.k, k) and np.array_equal(track.run, run):
        return np.arange(len(k))
    rows = np.zeros(len(k), np.int64)
    for steps in _slices(run):
        number = run[steps.start]
        first, end = np.searchsorted(track.run, [number, number + 1])
        rows[steps] = first + np.searchsorted(track.k[first:end], k[steps])
    return rows


def _slices(run: Whole) -> list[slice]:
    """Of the rows of each run."""
    starts = np.flatnonzero(np.diff(run, prepend=-1)).tolist()
    return [slice(start, end) for start, end in pairwise([*starts, len(run)])]


def transition_counts(model: Model, track: Track, sparse: bool) -> Floats:
    """[j, i] counts the observed jumps from mode j to mode i.

    Lost steps are in the `missing` mode. In a sparse log without one, a mode holds between rows.
    """
    N = len(model.modes)
    both_known = track.told[1:] & track.told[:-1] & ~track.starts[1:]
    before = track.mode[:-1][both_known]
    after = track.mode[1:][both_known]
    waits = track.waits[1:][both_known]

    def count(j: Any, i: Any, times: Any) -> Floats:
        return np.bincount(j * N + i, times, N * N).reshape(N, N).astype(np.float64)

    counts = count(before, after, waits == 0)
    if model.missing is not None:
        lost = np.full(len(waits), model.mode_index(model.missing))
        is_loss = (waits > 0) & (waits <= MAX_GAP)  # a longer gap is a pause of the sender
        counts += count(before, lost, is_loss)
        counts += count(lost, lost, np.where(is_loss, waits - 1, 0))
        counts += count(lost, after, is_loss)
    elif sparse:
        counts += count(before, before, waits)
        counts += count(before, after, waits > 0)
    return counts
