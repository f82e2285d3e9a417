"""What a replay shows about the log, and whether the model fits it. Its memory is bounded."""

from collections import Counter
from math import sqrt
from typing import Any

import numpy as np

from ..gains_store.model import Model
from ..gains_store.riccati import Floats
from ..node.estimator.gate import chi_square_tail, make_gate
from ..node.estimator.runner import Runner
from ..node.stream.health import transitions_misfit
from ..node.stream.sensor_health import NIS_CAP
from .blocks import joined, pick, size
from .engine import Engine
from .published import Estimated
from .sensor_report import SensorReport
from .smoother import forward_pass
from .track import Track, rows_of, track_limit, transition_counts

KALMAN_STEPS = 20_000  # the first steps, on which the Kalman filter is run as well
_LAGS = 10
_FEW = 50  # measurements, below which no verdict is given

# A misfit must be both beyond chance and large enough to matter.
_SIGMAS = 4.0
_NIS_BAND = (0.7, 1.4)
_CORRELATION = 0.1
_BIAS = 0.3  # of an innovation's standard deviation
_OUTLIER_SHARE = 0.05
_REPEATS = 0.3  # the share of an output's values that equal the last, which suggests a held one


class Reporter:
    def __init__(self, model: Model, engine: Engine, gating: dict[str, Any]) -> None:
        self._model, self._engine, self._gating = model, engine, gating
        self._first: list[tuple[Estimated, Track]] = []
        self._room = self._kept = min(KALMAN_STEPS, track_limit(model))
        N, S = len(model.modes), len(model.sensors) or 1
        self._modes, self._jumps, self._flags = np.zeros(N, int), np.zeros((N, N)), Counter[int]()
        self._last: list[Track] = []  # the row from which the next jump is made
        self._nis = np.zeros((4, N, S))  # the count, sum and sum of squares, and the outputs
        self._measured, self._outliers, self._online = np.zeros(S, int), np.zeros(S, int), 0
        self._errors = np.zeros((2, len(model.states)))  # the count, and the sum of squares
        self._sensors = [SensorReport(model, s) for s in range(len(model.sensors))]

    def add(self, found: Estimated, track: Track) -> None:
        model = self._model
        if self._room > 0:
            self._first.append((pick(found, slice(2 * self._kept)), pick(track, slice(self._room))))
            self._room -= size(track)
        self._modes += np.bincount(found.mode, minlength=len(model.modes))
        self._flags.update(dict(enumerate(np.bincount(found.flags).tolist())))
        self._online += int(found.online.sum())
        self._errors += _squares(found.x - found.truth)
        if not size(track):
            return
        chain = joined([*self._last, track])
        self._jumps += transition_counts(model, chain, self._engine.sparse)
        self._last = [pick(track, [-1])]
        present = np.isfinite(track.y) & model.measured[track.mode]
        for s in range(len(self._measured)):
            outputs = present[:, model.owners == s].sum(axis=1)
            judged = np.flatnonzero((track.nis[:, s] >= 0) & (outputs > 0))
            ratio, rejected = track.nis[judged, s] / outputs[judged], track.rejected[judged, s]
            self._measured[s] += len(judged)
            self._outliers[s] += np.count_nonzero(rejected | (ratio > NIS_CAP))
            ratio, used = np.minimum(ratio[~rejected], NIS_CAP), judged[~rejected]
            for sums, terms in zip(self._nis, (None, ratio, ratio**2, outputs[used]), strict=True):
                sums[:, s] += np.bincount(track.mode[used], terms, len(sums))
        for sensor in self._sensors:
            sensor.add(track)

    def summary(self) -> dict[str, Any]:
        """The report as plain data. docs/logs.md describes the fields."""
        model, steps, flags = self._model, int(self._modes.sum()), Counter[str]()
        for code, count in self._flags.items():
            flags.update(dict.fromkeys(self._engine.words[code] if count else (), count))
        whiteness, beside = self._beside_kalman()
        (counts, sums, _, _), sensors = self._nis, {}
        for s, (sensor, own) in enumerate(zip(model.sensors, self._sensors, strict=False)):
            nis = sums[:, s].sum() / counts[:, s].sum() if counts[:, s].any() else None
            sensors[sensor.name] = own.fields(
                nis, any(self._is_off(j, s) for j in range(len(counts)))
            )
        found = [*self._noise_misfits(), *self._shape_misfits(whiteness), *self._outlier_misfits()]
        if transitions_misfit(model.transition, self._jumps):
            found.append(("the modes do not switch as the transition matrix says", _FIT))
        advice = [tip for _, tip in found]
        if flags["mode_held"] > max(0.05 * steps, 10):
            advice.append(_INFER.format(flags["mode_held"] / steps))
        by_mode = zip(
            model.modes, counts.sum(axis=1).tolist(), sums.sum(axis=1).tolist(), strict=True
        )
        return {
            "steps": steps,
            "modes": dict(zip(model.modes, self._modes.tolist(), strict=True)),
            "flags": dict(+flags),
            "table_share": 1 - self._online / steps,
            "nis": {mode: total / count for mode, count, total in by_mode if count},
            "outliers": int(self._outliers.sum()),
            "sensors": sensors,
            "whiteness": whiteness,
            "rms": self._roots(self._errors),
            "beside_kalman": beside if beside["rms"] else None,
            "fits": not found if self._measured.sum() >= _FEW or found else None,
            "misfits": [text for text, _ in found],
            "advice": list(dict.fromkeys(advice)),
        }

    def rms(self, errors: Floats) -> dict[str, float]:
        return self._roots(_squares(errors))

    def _roots(self, squares: Floats) -> dict[str, float]:
        found = zip(self._model.states, *squares.tolist(), strict=True)
        return {state: sqrt(total / count) for state, count, total in found if count}

    def _beside_kalman(self) -> tuple[dict[str, Any], dict[str, Any]]:
        model, found = self._model, joined([found for found, _ in self._first])
        track = joined([track for _, track in self._first])
        found = pick(
            found,
            (found.run < track.run[-1]) | ((found.run == track.run[-1]) & (found.k <= track.k[-1])),
        )
        kalman = forward_pass(Runner(model, **self._gating), track)
        columns = zip(model.outputs, kalman.whitened().T, track.y.T, strict=True)
        whiteness = {name: own for name, e, y in columns if (own := _whiteness(e, y))}
        theirs = kalman.x[rows_of(track, found.run, found.k)] - found.truth
        ours = found.x - found.truth
        return whiteness, {
            "steps": size(found),
            "rms": self.rms(ours),
            "kalman_rms": self.rms(theirs),
        }

    def _is_off(self, mode: int, sensor: int) -> bool:
        count, total, squares, outputs = self._nis[:, mode, sensor].tolist()
        if count < 20 or _NIS_BAND[0] <= (mean := total / count) <= _NIS_BAND[1]:
            return False
        spread = max(2 * count / outputs, squares / count - mean**2)
        return bool(abs(mean - 1) * sqrt(count / spread) > _SIGMAS)

    def _whose(self, sensor: int) -> str:
        return f" of sensor {self._model.sensors[sensor].name!r}" if self._model.sensors else ""

    def _noise_misfits(self) -> list[tuple[str, str]]:
        model, found = self._model, []
        for j, s in np.ndindex(self._nis.shape[1:]):
            if self._is_off(j, s):
                mean = self._nis[1, j, s] / self._nis[0, j, s]
                where = f"in mode {model.modes[j]!r} " * (len(model.modes) > 1 or not model.sensors)
                text = (
                    f"{where}the NIS per output{self._whose(s)} is {mean:.3g}, not 1, so the "
                    f"model's noise is too {'small' if mean > 1 else 'large'}"
                )
                wild = (
                    self._gating["gate"] is None and self._outliers[s] > 0.002 * self._measured[s]
                )
                found.append((text, _GATE_OR_FIT if wild and mean > 1 else _FIT))
        return found

    def _shape_misfits(self, whiteness: dict[str, Any]) -> list[tuple[str, str]]:
        found = []
        for output, own in whiteness.items():
            if not own["white"]:
                whose = self._whose(self._model.owners[self._model.outputs.index(output)])
                text = (
                    f"the innovations of {output!r}{whose} are not white: their correlation at "
                    f"lag {own['worst_lag']} is {own['worst']:.2f}"
                )
                tip = _BIASED if abs(own["mean"]) > max(_BIAS, own["limit"]) else _COLOURED
                found.append(
                    (text, (_HELD if own["repeats"] > _REPEATS else tip).format(output, **own))
                )
        return found

    def _outlier_misfits(self) -> list[tuple[str, str]]:
        model, found = self._model, []
        for s, (outliers, measured) in enumerate(zip(self._outliers, self._measured, strict=True)):
            gate = (model.sensors and model.sensors[s].gate) or self._gating["gate"]
            # A tight gate rejects good measurements too, at most this share of them.
            limits = make_gate(gate, 0, len(model.outputs)).limits
            sizes = {1, *model.measured[:, model.owners == s].sum(axis=1).tolist()} - {0}
            by_chance = max(chi_square_tail(limits[d], d) for d in sizes)
            if outliers > max((_OUTLIER_SHARE + 2 * by_chance) * measured, 5):
                text = f"{outliers / measured:.0%} of the measurements{self._whose(s)} are outliers"
                found.append((text, _GATE_OR_FIT if gate is None else _FIT_OR_FAULT))
        return found


_FIT = "`jumpfilter fit` finds the noise levels and the transitions that this log has"
_GATE_OR_FIT = "give --gate 5 to leave out wild values; if the misfit stays, run `jumpfilter fit`"
_FIT_OR_FAULT = "look at the rejected values with --plot: a sensor may be stuck, or in other units"
_HELD = (
    "{repeats:.0%} of the values of {0!r} equal the one before; if the logger repeats them, give "
    "--held {0}"
)
_BIASED = (
    "{0!r} is off by {mean:.2g} sd on average; add a bias state for it, or check its offset, unit "
    "and delay"
)
_COLOURED = (
    "if the innovations stay correlated after `jumpfilter fit`, add a state for the slow part of "
    "the error, such as a bias"
)
_INFER = "{:.0%} of the steps had no mode, and held the last; --infer-mode estimates it instead"


def _squares(errors: Floats) -> Floats:
    known = np.isfinite(errors)
    return np.array(
        [known.sum(axis=0), (np.where(known, errors, 0).clip(-1e150, 1e150) ** 2).sum(axis=0)]
    )


def _whiteness(innovations: Floats, y: Floats) -> dict[str, Any] | None:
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
        "mean": float(e.mean()),
        "repeats": float(np.mean(np.diff(y[np.isfinite(y)]) == 0)),
    }
