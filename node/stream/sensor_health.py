"""Whether each sensor is heard, accepted and as noisy as the model says."""

from collections import deque
from math import ceil, log
from typing import Any

from ...gains_store.model import Sensor
from ..estimator.gate import chi_square_tail
from .sources import Source

NIS_BAND = (0.5, 2.0)  # of the mean NIS per output; 1 if the model is right
NIS_CAP = 25.0  # per output, so that one wild point raises no alarm by itself
FALSE_ALARM = 1e-6
REJECTIONS, OF_LAST = 8, 10  # reports, which raise the alarm `rejected`
ADVICE = {
    "silent": "it has stopped reporting",
    "rejected": "the gate rejects nearly all its reports",
    "nis": "its innovations do not fit the model's noise",
    "clock": "its clock is far from the rest; synchronise it, or leave out t",
    "crowded": "two of its reports fall in one step, and one is unused; make dt finer",
}
_WINDOW = 200  # reports
_COUNTS = ("received", "late", "duplicate", "crowded", "too_late", "stray", "restarts")


def nis_misfits(mean: float, freedom: int) -> bool:
    """Whether a mean NIS per output is both beyond chance and far enough from 1 to matter."""
    if NIS_BAND[0] <= mean <= NIS_BAND[1] or freedom < 10:
        return False
    tail = chi_square_tail(mean * freedom, freedom)
    return min(tail, 1 - tail) < FALSE_ALARM


def longest_silence(sensor: Sensor, period: float, dt: float | None) -> float:
    """The steps without a report that its losses can explain, and half a second at least."""
    again = sensor.chance_of_loss(after_a_loss=True)
    missed = max(4, ceil(log(FALSE_ALARM) / log(again)) if again else 0)
    return max(period * (1 + missed), 0.5 / dt if dt else 0)


def source_fields(source: Source, dt: float | None) -> dict[str, Any]:
    """What the messages alone tell."""
    return {
        **{name: source.counts[name] for name in _COUNTS},
        "offset": source.offset * dt if dt and source.counts["received"] else None,
        "alarms": ["clock"] * (source.astray >= 3) + ["crowded"] * (source.crowded > 0),
    }


class SensorHealth:
    def __init__(self, sensor: Sensor, dt: float | None) -> None:
        self._sensor, self._dt = sensor, dt
        self._used = self._rejected = 0
        self._verdicts: deque[bool] = deque(maxlen=OF_LAST)
        self._steps: deque[int] = deque(maxlen=_WINDOW)
        self._heard: int | None = None
        self.fits: deque[tuple[float, int]] = deque(maxlen=_WINDOW)  # NIS per output, and outputs

    def observe(self, k: int, outputs: int, nis: float, rejected: bool, now: int) -> None:
        self._steps.append(k)
        self._verdicts.append(rejected)
        self._heard = now
        if rejected:
            self._rejected += 1
        else:
            self._used += 1
            self.fits.append((min(nis / outputs, NIS_CAP), outputs))

    def restart(self) -> None:
        self._steps.clear()

    def fields(self, source: Source, first: int, newest: int, now: int) -> dict[str, Any]:
        """`first` and `newest` are the steps that the run has spanned."""
        dt, steps, fits = self._dt, sorted(self._steps), self.fits
        fields = source_fields(source, dt)
        gap = (steps[-1] - steps[0]) / (len(steps) - 1) if steps[1:] else None
        age = None if self._heard is None else (now - self._heard) / 1e9
        nis = sum(ratio for ratio, _ in fits) / len(fits) if fits else None

        period = source.period or max(source.long_gap, gap or 1)
        allowed = longest_silence(self._sensor, period, dt) + source.delay
        quiet = newest - max(steps[-1] if steps else first, source.last or first)
        stopped = dt is not None and age is not None and age > max(allowed * dt, 2)
        alarms = {
            "silent": (quiet > allowed or stopped) and "clock" not in fields["alarms"],
            "rejected": sum(self._verdicts) >= REJECTIONS,
            "nis": nis is not None and nis_misfits(nis, sum(count for _, count in fits)),
        }
        return fields | {
            "used": self._used,
            "rejected": self._rejected,
            "rate": 1 / (gap * dt) if gap and dt else None,
            "age": age,
            "nis": nis,
            "alarms": [name for name, raised in alarms.items() if raised] + fields["alarms"],
        }
