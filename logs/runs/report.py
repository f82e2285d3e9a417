"""Each run's own figures, by which one that the model does not fit stands out."""

from typing import Any

import numpy as np

from ...gains_store.model import Model
from ...gains_store.riccati import Floats, Indices
from ...node.stream.sensor_health import NIS_CAP
from ..blocks import Whole
from .batches import Filtered

_LARGEST_ERROR = 1e150  # so that its square does not overflow


def run_numbers(firsts: list[int], run: Whole) -> Indices:
    """For each value of a block's `run`, the place of its name. `firsts` is as in Filtered."""
    counts = np.diff(run.searchsorted(firsts), append=len(run))
    return np.repeat(np.arange(len(counts), dtype=np.int32), counts)


def run_fields(model: Model, part: Filtered) -> dict[str, dict[str, Any]]:
    """By name. The fields mean what those of the whole report do."""
    estimated, track = part.block
    count = len(part.names)
    of_estimate = run_numbers(part.firsts, estimated.run)
    of_step = run_numbers(part.firsts, track.run)

    reports = np.zeros(count)
    total = np.zeros(count)
    outliers = np.zeros(count)
    for sensor, nis in enumerate(track.nis.T):
        outputs = np.isfinite(track.y[:, model.owners == sensor]).sum(axis=1)
        per_output = nis / np.where(outputs > 0, outputs, np.nan)
        rejected = track.rejected[:, sensor]
        used = (per_output >= 0) & ~rejected
        reports += np.bincount(of_step, used, count)
        total += np.bincount(of_step[used], np.minimum(per_output[used], NIS_CAP), count)
        outliers += np.bincount(of_step, rejected | (per_output > NIS_CAP), count)

    errors = _rms(model, estimated.x - estimated.truth, of_estimate, count)
    steps = np.bincount(of_estimate, minlength=count)
    return {
        name: {
            "steps": int(steps[run]),
            "nis": float(total[run] / reports[run]) if reports[run] else None,
            "outliers": int(outliers[run]),
            "rms": errors[run],
        }
        for run, name in enumerate(part.names)
    }


def _rms(model: Model, errors: Floats, runs: Indices, count: int) -> list[dict[str, float]]:
    by_run: list[dict[str, float]] = [{} for _ in range(count)]
    if np.isnan(errors).all():
        return by_run
    for state, column in zip(model.states, model.wrapped(errors).T, strict=True):
        known = np.isfinite(column)
        rows = np.bincount(runs[known], minlength=count)
        squares = np.bincount(runs[known], column[known].clip(-_LARGEST_ERROR, _LARGEST_ERROR) ** 2)
        for run in np.flatnonzero(rows).tolist():
            by_run[run][state] = float(np.sqrt(squares[run] / rows[run]))
    return by_run
