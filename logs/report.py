"""What a replay shows about the log, and whether the model fits it."""

from collections import Counter
from math import sqrt
from typing import Any

import numpy as np

from ..gains_store.model import Model
from ..gains_store.riccati import Floats
from ..node.estimator import Estimator
from ..node.estimator.gate import chi_square_tail, make_gate
from ..node.stream.health import transitions_misfit
from ..node.stream.sensor_health import NIS_CAP
from .replaying import Step
from .smoother import forward_pass
from .track import make_track, track_limit

KALMAN_STEPS = 20_000  # the first steps, on which the slower Kalman filter is run as well
_LAGS = 10
_FEW = 50  # measurements, below which no verdict is given

# A misfit must be both beyond chance and large enough to matter.
_SIGMAS = 4.0
_NIS_BAND = (0.7, 1.4)
_CORRELATION = 0.1
_OUTLIER_SHARE = 0.05


class Report:
    """Takes the steps one at a time, in bounded memory."""

    def __init__(self, model: Model, gate: float | str | None, patience: int) -> None:
        self._model, self._kalman = model, Estimator(model, gate, patience=patience)
        self._gate = make_gate(gate, patience, len(model.outputs))
        self._outputs = model.output_counts
        self._first: list[Step] = []
        self._keep = min(KALMAN_STEPS, track_limit(model))
        self._modes: Counter[str] = Counter()
        self._flags: Counter[str] = Counter()
        self._jumps: Counter[tuple[str, str]] = Counter()
        self._previous: str | None = None
        self._nis = {mode: [0, 0.0, 0.0] for mode in model.modes}  # count, sum, sum of squares
        self._online = self._measured = self._outliers = 0
        self._errors = [[0, 0.0] for _ in model.states]  # count, sum of squares

    def add(self, step: Step) -> None:
        (_, _, mode, estimate, flags, *_), truth = step
        if len(self._first) < self._keep:
            self._first.append(step)
        self._modes[mode] += 1
        self._online += estimate.source != "table"
        observed = True
        if flags:
            self._flags.update(flags)
            observed = "mode_held" not in flags and bool("lost" not in flags or self._model.missing)
        if observed and self._previous and "reset" not in flags and "jump" not in flags:
            self._jumps[self._previous, mode] += 1
        self._previous = mode if observed else None
        if estimate.nis >= 0 and "missing" not in flags:
            ratio, sums = estimate.nis / self._outputs[mode], self._nis[mode]
            self._measured += 1
            self._outliers += "rejected" in flags or ratio > NIS_CAP
            if "rejected" not in flags:
                ratio = min(ratio, NIS_CAP)
                sums[:] = sums[0] + 1, sums[1] + ratio, sums[2] + ratio * ratio
        for sums, x, true in zip(self._errors, estimate.x.tolist(), truth or (), strict=False):
            if true is not None:
                sums[:] = sums[0] + 1, sums[1] + (x - true) * (x - true)

    def summary(self) -> dict[str, Any]:
        """The report as plain data. docs/logs.md describes the fields."""
        model, steps = self._model, self._modes.total()
        whiteness: dict[str, Any] = {}
        beside: dict[str, Any] = {}
        if self._first:
            track = make_track(model, self._first)
            kalman = forward_pass(self._kalman, track)
            columns = zip(model.outputs, kalman.whitened().T, strict=True)
            whiteness = {name: found for name, e in columns if (found := _whiteness(e))}
            ours = np.array([step.result.estimate.x for step in self._first])
            beside = {
                "steps": len(self._first),
                "rms": self.rms(ours - track.truth),
                "kalman_rms": self.rms(kalman.x - track.truth),
            }
        errors = zip(model.states, self._errors, strict=True)
        misfits = self._misfits(whiteness)
        return {
            "steps": steps,
            "modes": {mode: self._modes[mode] for mode in model.modes},
            "flags": dict(self._flags),
            "table_share": 1 - self._online / steps if steps else None,
            "nis": {mode: total / count for mode, (count, total, _) in self._nis.items() if count},
            "outliers": self._outliers,
            "whiteness": whiteness,
            "rms": {state: sqrt(total / count) for state, (count, total) in errors if count},
            "beside_kalman": beside if beside.get("rms") else None,
            "fits": not misfits if self._measured >= _FEW or misfits else None,
            "misfits": misfits,
        }

    def rms(self, errors: Floats) -> dict[str, float]:
        return {
            state: float(np.sqrt(np.nanmean(error**2)))
            for state, error in zip(self._model.states, errors.T, strict=True)
            if np.isfinite(error).any()
        }

    def _misfits(self, whiteness: dict[str, Any]) -> list[str]:
        model, misfits = self._model, []
        for mode, (count, total, squares) in self._nis.items():
            mean = total / count if count >= 20 else 1.0
            spread = max(2 / max(self._outputs[mode], 1), squares / max(count, 1) - mean**2)
            beyond_chance = abs(mean - 1) * sqrt(count / spread) > _SIGMAS
            if beyond_chance and not _NIS_BAND[0] <= mean <= _NIS_BAND[1]:
                misfits.append(
                    f"in mode {mode!r} the NIS per output is {mean:.3g}, not 1, so the model's "
                    f"noise is too {'small' if mean > 1 else 'large'}"
                )
        for output, found in whiteness.items():
            if not found["white"]:
                misfits.append(
                    f"the innovations of {output!r} are not white: their correlation at lag "
                    f"{found['worst_lag']} is {found['worst']:.2f}"
                )
        # A tight gate rejects good measurements too, at most this share of them.
        limit, shares, _ = self._gate
        by_chance = max(
            chi_square_tail(limit * shares[d], d) for d in {1, *self._outputs.values()} - {0}
        )
        allowed = (_OUTLIER_SHARE + 2 * by_chance) * self._measured
        if self._outliers > max(allowed, 5):
            misfits.append(
                f"{self._outliers / self._measured:.0%} of the measurements are outliers"
            )
        counts = np.array([[self._jumps[j, i] for i in model.modes] for j in model.modes], float)
        if transitions_misfit(model.transition, counts):
            misfits.append("the modes do not switch as the transition matrix says")
        return misfits


def _whiteness(innovations: Floats) -> dict[str, Any] | None:
    """The autocorrelation of one output's whitened innovations, over the steps that have one."""
    e = np.clip(innovations[np.isfinite(innovations)], -5, 5)
    if len(e) < _FEW or not e.any():
        return None
    # The mean is not removed, because a steady bias is a misfit too.
    correlations = np.array([e[lag:] @ e[:-lag] for lag in range(1, _LAGS + 1)]) / (e @ e)
    worst = int(np.abs(correlations).argmax())
    limit = max(_CORRELATION, _SIGMAS / sqrt(len(e)))
    return {
        "lag1": float(correlations[0]),
        "worst": float(correlations[worst]),
        "worst_lag": worst + 1,
        "limit": limit,
        "white": bool(abs(correlations[worst]) <= limit),
    }
