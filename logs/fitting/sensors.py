"""A sensor's rate and losses, from the steps at which it reported."""

from dataclasses import replace

import numpy as np

from ...gains_store.model import Model, Sensor
from ..track import Track
from .unknowns import FEW


def fitted_sensor(model: Model, number: int, track: Track) -> tuple[Sensor, int]:
    """Also its count of reports. One with too few stays as it is."""
    sensor = model.sensors[number]
    heard = np.isfinite(track.y[:, model.owners == number]).any(axis=1)
    gaps = np.sort(np.diff(track.k[heard])[np.diff(track.run[heard]) == 0])
    if len(gaps) < FEW:
        return sensor, int(heard.sum())
    period = _period(gaps) if model.dt else 1.0
    missed = np.maximum(np.rint(gaps / period) - 1, 0)
    loss, runs, burst = float(missed.sum() / (missed.sum() + len(gaps))), missed[missed > 0], None
    # Runs of independent losses have a mean of 1 / (1 - loss), and an sd of sqrt(loss) times that.
    if len(runs) and runs.mean() * (1 - loss) > 1 + max(3 * np.sqrt(loss / len(runs)), 0.2):
        burst = float(runs.mean())
    rate = float(f"{1 / (period * model.dt):.6g}") if model.dt and period > 1 else None
    return replace(sensor, rate=rate, loss=min(loss, 1 - 1e-9), burst=burst), int(heard.sum())


def _period(gaps: np.ndarray) -> float:
    """The mean of the gaps that hide no loss. If it may be whole it is, for a smaller table."""
    shortest = gaps[len(gaps) // 20]
    period = float(gaps[gaps <= max(1.5 * shortest, shortest + (shortest > 1))].mean())
    single = gaps[gaps < 1.5 * period] if shortest > 1 else gaps[gaps == 1]
    period, error = float(single.mean()), 3 * single.std() / np.sqrt(len(single))
    return round(period) if abs(period - round(period)) <= max(error, 0.002 * period) else period
