"""Whether the recent stream fits the model, and how fast it is being served."""

from collections import Counter, deque
from itertools import pairwise
from typing import Any

import numpy as np

from ...gains_store.model import Model
from ...gains_store.riccati import Floats
from .wire import Result

_WINDOW = 1000  # recent steps that the figures are taken over
_ENOUGH = 200  # measured steps before the NIS can raise an alarm
NIS_BAND = (0.5, 2.0)  # of the mean NIS per output; 1 if the model is right
NIS_CAP = 25.0  # per output, so that one wild point raises no alarm by itself


class Health:
    def __init__(self, model: Model) -> None:
        self._model = model
        self._recent: deque[Result] = deque(maxlen=_WINDOW)
        self._latencies: deque[int] = deque(maxlen=_WINDOW)
        self._outputs = model.output_counts
        self.published = 0
        self._online = 0

    def observe(self, result: Result, nanoseconds: int) -> None:
        self._recent.append(result)
        self._latencies.append(nanoseconds)
        self.published += 1
        self._online += result.estimate.source != "table"

    def fields(self) -> dict[str, Any]:
        """The health part of a `status` message."""
        nis = self._nis_per_output()
        alarms = ["nis"] if nis is not None and not NIS_BAND[0] <= nis <= NIS_BAND[1] else []
        if transitions_misfit(self._model.transition, self._transition_counts()):
            alarms.append("transitions")
        return {
            "k": self._recent[-1].k if self._recent else None,
            "published": self.published,
            "table_share": 1 - self._online / self.published if self.published else None,
            "latency_us": self._latency_percentiles(),
            "nis": nis,
            "alarms": alarms,
        }

    def _latency_percentiles(self) -> dict[str, float]:
        ordered = sorted(self._latencies)
        shares = {"p50": 0.5, "p90": 0.9, "p99": 0.99, "max": 1.0} if ordered else {}
        return {name: ordered[round(q * (len(ordered) - 1))] / 1e3 for name, q in shares.items()}

    def _nis_per_output(self) -> float | None:
        outputs = self._outputs
        ratios = [
            min(result.estimate.nis / outputs[result.mode], NIS_CAP)
            for result in self._recent
            if result.estimate.nis >= 0 and "missing" not in result.flags
        ]
        return sum(ratios) / len(ratios) if len(ratios) >= _ENOUGH else None

    def _transition_counts(self) -> Floats:
        model = self._model
        pairs: list[tuple[str, str]] = []
        for before, after in pairwise(self._recent):
            lost = after.k - before.k - 1
            if "mode_held" in before.flags or "mode_held" in after.flags:
                continue
            if lost == 0:
                pairs.append((before.mode, after.mode))
            elif 0 < lost <= _WINDOW and model.missing is not None:
                pairs += pairwise([before.mode, *[model.missing] * lost, after.mode])
        counts = np.zeros(model.transition.shape)
        for (before_mode, after_mode), count in Counter(pairs).items():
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
