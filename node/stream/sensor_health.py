"""Whether each sensor is heard, accepted and as noisy as the model says."""

from collections import deque
from collections.abc import Sequence
from typing import Any

from ...gains_store.model import Sensor
from ..estimator.estimate import SensorVerdict
from ..estimator.flags import Flag
from ..estimator.gate import chi_square_tail
from ..estimator.sensed import Trace
from ..estimator.silences import FALSE_ALARM, losses_by_chance
from .sources import Source
from .storing import SAMPLES

NIS_CAP = 25.0  # per output, so that one wild point raises no alarm by itself
# The alarm `rejected` needs this many rejections among this many of the last reports.
REJECTIONS = 8
OF_LAST = 10
ADVICE = {
    "silent": "it has stopped reporting",
    "stuck": "it repeats one value, although its noise should show; check its driver",
    "rejected": "the gate rejects nearly all its reports",
    "nis": "its innovations do not fit the model's noise",
    "clock": "its clock differs from the rest; synchronise it, or leave out t",
    "crowded": "two of its reports fall in one step, and one is unused; make dt finer",
    "undefined": "it or its derivative keeps failing to be finite; keep its arguments in range",
}
# The mean NIS per output is 1 if the model is right. Between these two, a misfit does not matter.
_LOWEST_NIS = 0.5
_HIGHEST_NIS = 2.0
_LEAST_FREEDOM = 10  # measured values, before their NIS is tested
_WINDOW = 200  # recent reports that the figures are taken over
_ASTRAY_REPORTS = 3  # in a row, far from the stream, which raise the alarm `clock`
# A sensor is silent only once it has missed this many reports, and for this long.
_MISSED_REPORTS = 4
_SILENT_SECONDS = 0.5
STOPPED_SECONDS = 2  # the least silence by the node's own clock, where no steps show it
_COUNTS = (
    "received",
    Flag.LATE.word,
    Flag.DUPLICATE.word,
    Flag.CROWDED.word,
    Flag.TOO_LATE.word,
    Flag.STRAY.word,
    "restarts",
)


def nis_is_in_band(mean: float) -> bool:
    """Whether a mean NIS per output is too near 1 to matter."""
    return _LOWEST_NIS <= mean <= _HIGHEST_NIS


def nis_misfits(mean: float, freedom: int) -> bool:
    """Whether a mean NIS per output is both beyond chance and far enough from 1 to matter."""
    if nis_is_in_band(mean) or freedom < _LEAST_FREEDOM:
        return False
    tail = chi_square_tail(mean * freedom, freedom)
    return min(tail, 1 - tail) < FALSE_ALARM


def _goes_on(fits: Sequence[float]) -> bool:
    """Whether the newer half of these is at least halfway out of the band, so it was no burst."""
    newer = list(fits)[len(fits) // 2 :]
    return not (1 + _LOWEST_NIS) / 2 <= sum(newer) / len(newer) <= (1 + _HIGHEST_NIS) / 2


def longest_silence(sensor: Sensor, period: float, dt: float | None) -> float:
    """The steps without a report that its losses can explain, and half a second at least."""
    missed = max(_MISSED_REPORTS, losses_by_chance(sensor))
    least_steps = _SILENT_SECONDS / dt if dt else 0
    return max(period * (1 + missed), least_steps)


def source_fields(source: Source, dt: float | None) -> dict[str, Any]:
    """What the messages alone tell."""
    fields: dict[str, Any] = {name: source.counts[name] for name in _COUNTS}
    fields["offset"] = source.offset * dt if dt and source.counts["received"] else None
    fields["alarms"] = _source_alarms(source)
    return fields


def _source_alarms(source: Source) -> list[str]:
    alarms = []
    is_astray = _has_wrong_clock(source) and not source.may_be_right
    if is_astray or source.has_own_clock or source.casts_doubt:
        alarms.append("clock")
    if source.crowded > 0:
        alarms.append("crowded")
    return alarms


def _has_wrong_clock(source: Source) -> bool:
    return source.astray >= _ASTRAY_REPORTS


class InputHealth:
    """The health of a sensor that gives only inputs. No gate judges those."""

    def __init__(self, sensor: Sensor, dt: float | None) -> None:
        self._sensor = sensor
        self._dt = dt

    def fields(self, source: Source, steps: Sequence[int], now: int) -> dict[str, Any]:
        """As those of SensorHealth, from the steps of its latest samples."""
        dt = self._dt
        age = (now - source.heard) / 1e9 if source.counts[SAMPLES] else None
        fields = source_fields(source, dt)
        period = source.period or source.long_gap
        allowed_steps = longest_silence(self._sensor, period, dt)
        if _has_stopped(age, allowed_steps, dt) and not _has_wrong_clock(source):
            fields["alarms"].insert(0, "silent")
        span = max(steps) - min(steps) if steps else 0
        return fields | {
            "used": source.counts[SAMPLES],
            "rejected": 0,
            "rate": (len(steps) - 1) / (span * dt) if span and dt else None,
            "age": age,
            "nis": None,
        }


def input_alarms(
    sensor: Sensor, source: Source, traces: list[Trace], k: int, first: int, dt: float | None
) -> list[str]:
    """From the traces of a sensor's inputs, as they stand at step k."""
    if any(trace.is_stuck and _is_overdue(sensor, source, trace, k, dt) for trace in traces):
        return ["stuck"] if source.is_alive(k) else ["silent"]
    heard = last_heard(source, first)
    traces = [trace._replace(heard=max(trace.heard, heard)) for trace in traces]
    is_silent = any(_is_overdue(sensor, source, trace, k, dt) for trace in traces)
    return ["silent"] if is_silent and not _has_wrong_clock(source) else []


def last_heard(source: Source, first: int) -> int:
    """Where the stream was when the source was last heard, or else the first step that any was.

    So neither the node's own outage nor a stamp that is behind counts as its silence.
    """
    return first if source.last is None else max(source.newest_then, source.last)


def _is_overdue(sensor: Sensor, source: Source, trace: Trace, k: int, dt: float | None) -> bool:
    period = min(source.period or trace.period, trace.period)
    return k - trace.heard > max(longest_silence(sensor, period, dt), 2) + max(source.delay, 0)


def _has_stopped(age: float | None, allowed_steps: float, dt: float | None) -> bool:
    """When all the sources stop, so do the steps, and only the node's own clock shows it."""
    if age is None or dt is None:
        return False
    return age > max(allowed_steps * dt, STOPPED_SECONDS)


class SensorHealth:
    """What the gate has made of one sensor's reports, and the alarms that follow from it."""

    def __init__(self, sensor: Sensor, dt: float | None) -> None:
        self._sensor = sensor
        self._dt = dt
        self._used = 0
        self._rejected = 0
        self._heard: int | None = None  # when a report was last judged, in nanoseconds
        # Of the latest reports: whether each was rejected, and its step in this run.
        self._rejections: deque[bool] = deque(maxlen=OF_LAST)
        self._steps: deque[int] = deque(maxlen=_WINDOW)
        # Of the latest that were used: the NIS per output, and the number of outputs.
        self.fits: deque[float] = deque(maxlen=_WINDOW)
        self._outputs: deque[int] = deque(maxlen=_WINDOW)

    def observe(self, k: int, verdict: SensorVerdict, now: int) -> None:
        self._steps.append(k)
        self._rejections.append(verdict.rejected)
        self._heard = now
        if verdict.rejected:
            self._rejected += 1
        else:
            self._used += 1
            self.fits.append(min(verdict.nis / verdict.outputs, NIS_CAP))
            self._outputs.append(verdict.outputs)

    def forget_fits(self) -> None:
        self.fits.clear()
        self._outputs.clear()

    def restart(self) -> None:
        """A new run counts its steps afresh."""
        self._steps.clear()

    def fields(self, source: Source, first: int, newest: int, now: int) -> dict[str, Any]:
        """The sensor's part of a `status` message, in a run from step `first` to `newest`."""
        gap = self._mean_gap()
        nis = sum(self.fits) / len(self.fits) if self.fits else None
        alarms = []
        # A sensor whose clock is wrong gets no report in, but it has not stopped.
        if self._is_silent(source, first, newest, now) and not _has_wrong_clock(source):
            alarms.append("silent")
        if sum(self._rejections) >= REJECTIONS:
            alarms.append("rejected")
        if nis is not None and nis_misfits(nis, sum(self._outputs)) and _goes_on(self.fits):
            alarms.append("nis")
        return source_fields(source, self._dt) | {
            "used": self._used,
            "rejected": self._rejected,
            "rate": 1 / (gap * self._dt) if gap and self._dt else None,
            "age": self._age(now),
            "nis": nis,
            "alarms": alarms + _source_alarms(source),
        }

    def _mean_gap(self) -> float | None:
        """The steps from one of its latest reports to the next."""
        if len(self._steps) < 2:
            return None
        return (max(self._steps) - min(self._steps)) / (len(self._steps) - 1)

    def _age(self, now: int) -> float | None:
        """The seconds since a report was last judged."""
        return None if self._heard is None else (now - self._heard) / 1e9

    def _is_silent(self, source: Source, first: int, newest: int, now: int) -> bool:
        period = source.period or max(source.long_gap, self._mean_gap() or 1)
        allowed_steps = longest_silence(self._sensor, period, self._dt) + max(source.delay, 0)
        last_judged = max(self._steps, default=first)
        if newest - max(last_judged, last_heard(source, first)) > allowed_steps:
            return True
        return _has_stopped(self._age(now), allowed_steps, self._dt)
