"""Whether the recent stream fits the model, and how fast it is being served."""

from collections import Counter, deque
from itertools import pairwise
from typing import Any

import numpy as np

from ...gains_store.riccati import Floats
from ..estimator.estimate import Estimate
from .flow import Flow
from .joining import senders
from .sensor_health import ADVICE, NIS_BAND, NIS_CAP, SensorHealth, source_fields
from .wire import Result

_WINDOW = 1000  # recent steps that the figures are taken over
_ENOUGH = 200  # measured steps before the NIS can raise an alarm
_GUESSED = {"mode_held", "inferred"}
_ALARMS = {
    "nis": "the innovations do not fit the model's noise",
    "transitions": "the modes do not switch as the model says",
    "mode_held": "many steps had no mode, and held the last; --infer-mode estimates it instead",
}


def explained(alarm: str) -> str:
    kind, _, sensor = alarm.partition(":")
    return f"{sensor}: {ADVICE.get(kind, kind)}" if sensor else _ALARMS.get(alarm, alarm)


class Health:
    def __init__(self, flow: Flow) -> None:
        self._flow, self._model = flow, flow.model
        self._recent: deque[tuple[int, str, tuple[str, ...]]] = deque(maxlen=_WINDOW)
        self._fits: deque[float] = deque(maxlen=_WINDOW)  # the NIS per output, without sensors
        self._outputs = flow.model.output_counts
        self._latencies: deque[int] = deque(maxlen=_WINDOW)
        self._sensors = {s.name: SensorHealth(s, flow.model.dt) for s in flow.model.sensors}
        self.published = 0
        self._online = 0

    def observe(self, result: Result, nanoseconds: int, now: int = 0) -> None:
        k, _, mode, estimate, flags = result[:5]
        self._recent.append((k, mode, flags))
        self._latencies.append(nanoseconds)
        self.published += 1
        self._online += estimate.source != "table"
        if not (self._sensors or flags):
            if estimate.nis >= 0:
                self._fits.append(estimate.nis / self._outputs[mode])
            return
        for sensor in self._sensors.values() if "reset" in flags else ():
            sensor.restart()
        for measurement, news, revised, _ in result.revised:
            late = {name for part in news for name in senders(self._model, part)}
            self._judge(measurement.k, revised, now, late)
        self._judge(k, estimate, now, None)

    def _judge(self, k: int, estimate: Estimate, now: int, only: set[str] | None) -> None:
        for name, outputs, nis, rejected in estimate.verdicts():
            if not self._sensors:
                self._fits.extend([nis / outputs] * (nis >= 0))
            elif only is None or name in only:
                self._sensors[name].observe(k, outputs, nis, rejected, now)

    def fields(self, now: int = 0) -> dict[str, Any]:
        """The health part of a `status` message."""
        nis, sensors = self._nis_per_output(), self._sensor_fields(now)
        alarms = ["nis"] if nis is not None and not NIS_BAND[0] <= nis <= NIS_BAND[1] else []
        if transitions_misfit(self._model.transition, self._transition_counts()):
            alarms.append("transitions")
        if sum("mode_held" in flags for _, _, flags in self._recent) > max(
            0.1 * len(self._recent), 20
        ):
            alarms.append("mode_held")
        alarms += [f"{alarm}:{name}" for name, own in sensors.items() for alarm in own["alarms"]]
        return {
            "k": self._recent[-1][0] if self._recent else None,
            "published": self.published,
            "table_share": 1 - self._online / self.published if self.published else None,
            "latency_us": self._latency_percentiles(),
            "nis": nis,
            "alarms": alarms,
            "sensors": sensors,
        }

    def _sensor_fields(self, now: int) -> dict[str, dict[str, Any]]:
        flow, found = self._flow, {}
        for name, source in flow.sources.items():
            if name in self._sensors:
                span = flow.timeline.begin or 0, flow.newest
                found[name] = self._sensors[name].fields(source, *span, now)
            elif source.counts["received"]:
                found[name] = source_fields(source, self._model.dt)
        return found

    def _latency_percentiles(self) -> dict[str, float]:
        ordered = sorted(self._latencies)
        shares = {"p50": 0.5, "p90": 0.9, "p99": 0.99, "max": 1.0} if ordered else {}
        return {name: ordered[round(q * (len(ordered) - 1))] / 1e3 for name, q in shares.items()}

    def _nis_per_output(self) -> float | None:
        ratios = [min(ratio, NIS_CAP) for ratio in self._fits]
        ratios += [ratio for sensor in self._sensors.values() for ratio, _ in sensor.fits]
        return sum(ratios) / len(ratios) if len(ratios) >= _ENOUGH else None

    def _transition_counts(self) -> Floats:
        model = self._model
        pairs: list[tuple[str, str]] = []
        stays: Counter[str] = Counter()
        if len(model.modes) == 1:
            return np.zeros((1, 1))
        for (k, before, flags), (later, after, later_flags) in pairwise(self._recent):
            if not _GUESSED.isdisjoint(flags + later_flags):
                continue
            if (lost := later - k - 1) == 0:
                pairs.append((before, after))
            elif 0 < lost <= _WINDOW and model.missing is not None:
                pairs += pairwise([before, *[model.missing] * lost, after])
            elif 0 < lost <= _WINDOW and self._flow.sparse:
                stays[before] += lost
                pairs.append((before, after))
        counts = np.zeros(model.transition.shape)
        jumps = Counter(pairs) + Counter({(mode, mode): count for mode, count in stays.items()})
        for (before_mode, after_mode), count in jumps.items():
            counts[model.mode_index(before_mode), model.mode_index(after_mode)] = count
        return counts


def transitions_misfit(transition: Floats, counts: Floats) -> bool:
    """A likelihood-ratio test of counted jumps, with a false alarm in less than 1 of 10^6."""
    seen = counts > 0
    expected = counts.sum(axis=1, keepdims=True) * np.maximum(transition, 1e-12)
    statistic = 2 * np.sum(counts[seen] * np.log(counts[seen] / expected[seen]))
    freedom = np.sum((transition > 0).sum(axis=1)[seen.any(axis=1)] - 1)
    # Laurent and Massart's bound on the tail of a chi-square, at exp(-14).
    beyond_chance = statistic > freedom + 2 * np.sqrt(14 * freedom) + 28
    return bool(beyond_chance and statistic > 0.005 * counts.sum())  # and large enough to matter
