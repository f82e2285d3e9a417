"""Putting time stamps on the model's grid of steps.

A log that has about one row a step is followed through jitter and slow clock drift, by a
phase-locked loop. For any other, the grid is fixed, and must be fine enough.
"""

from collections.abc import Iterator
from math import floor, log10

import numpy as np

from ...gains_store.errors import InputError
from ...gains_store.model import Model
from ...gains_store.model.keys import with_dt
from ...gains_store.riccati import Bools, Floats
from ...node.stream import MAX_GAP
from ..blocks import Whole
from .source import Notes
from .units import quantile, typical_step

RATE_TOLERANCE = 0.02  # how far a log's clock may run from the model's dt
_REMADE = 0.25  # or how far, if the model is continuous and can be made for the log's own rate
_CROWDING = 0.05  # the share of rows that may fall in another's step, on a fixed grid
_PHASE_GAIN = 0.1  # of each stamp's error, by which the grid moves toward it
_RECHECK = 1000  # stamps between checks of the rate


class Grid:
    """Chosen from the log's first rows, given as their times and the outputs that they speak for.

    `chosen` says that the user has set dt for this log.
    """

    def __init__(
        self, model: Model, times: Floats, outputs: Bools, chosen: bool, notes: Notes
    ) -> None:
        self.model, self._chosen = model, chosen
        self._dt = dt = model.dt or typical_step(times) or 1.0
        if model.dt is None:
            notes.add(f"the model has no dt, so the log's own {dt:.6g} s was used")
        self._lead = np.arange(outputs.shape[1]) == outputs.sum(axis=0).argmax()
        beat = times[outputs[:, self._lead][:, 0]][:2000]
        if len(beat) <= 4 or (period := self._fit(beat)) is None:
            own, self._lead = beat, np.ones_like(self._lead)
            beat = _moments(times, outputs, model.dt or 0)
            beat = beat if len(beat) > 4 else times
            period = self._fit(beat)
            if period is None and _period(beat, dt, lossy=True):
                period = self._fit(times)
            own = own if len(own) > 4 else beat
            if period is None and (step := self._own_rate(own)):
                notes.add(f"the log has a row every {step:.4g} s, so the model was made for that")
                self.model, self._dt, period, beat = with_dt(model, step), step, step, own
            if period is None:
                self._check_fine(own, notes)
        self.fixed = period is None
        self._period, self._k, self._time = period or dt, 0, float(times[:20].min())
        if period is not None:
            # The first row has jitter like any other, so the phase comes from several.
            turns = np.exp(2j * np.pi * beat[:20] / period)
            phase = float(np.angle(turns.sum())) / (2 * np.pi) * period
            self._time = phase + round((self._time - phase) / period) * period  # of step 0
        self._since = (self._k, self._time)  # the point from which the period is measured
        self._previous, self._recent = 0, np.zeros(0)

    def place(self, times: Floats, outputs: Bools) -> tuple[Whole, Floats]:
        """Each row's step, and by how many steps its stamp is off that."""
        if self.fixed:
            return self._nearest(times)
        followed: Bools = np.asarray(outputs[:, self._lead].any(axis=1))
        parts = [
            self._follow(times[start : start + _RECHECK], followed[start : start + _RECHECK])
            for start in range(0, len(times), _RECHECK)
        ]
        return np.concatenate([k for k, _ in parts]), np.concatenate([off for _, off in parts])

    def _nearest(self, times: Floats) -> tuple[Whole, Floats]:
        steps = np.clip((times - self._time) / self._period, -(2.0**61), 2.0**61)
        return self._k + np.rint(steps).astype(np.int64), steps - np.rint(steps)

    def _follow(self, times: Floats, followed: Bools) -> tuple[Whole, Floats]:
        k, off = self._nearest(times)
        own, steps = off[followed], np.diff(k[followed], prepend=self._previous)
        if (
            np.abs(off).max() < 0.25
            and len(own) > 50
            and 0 <= steps.min() <= steps.max() <= MAX_GAP
        ):
            # The loop would give the same steps, and end up here.
            weights = _PHASE_GAIN * (1 - _PHASE_GAIN) ** np.arange(50)[::-1]
            last = self._previous = int(k[followed][-1])
            self._move(
                last, self._time + (last - self._k + float(weights @ own[-50:])) * self._period
            )
        else:
            for row, (time, follow) in enumerate(
                zip(times.tolist(), followed.tolist(), strict=True)
            ):
                ahead = max(-(2.0**61), min((time - self._time) / self._period, 2.0**61))
                k[row], off[row] = (step := self._k + round(ahead)), ahead - round(ahead)
                if follow:
                    confirmed, self._previous = abs(step - self._previous) <= MAX_GAP, step
                    if step != self._k and confirmed:
                        self._move(
                            step, time - (1 - _PHASE_GAIN) * (ahead - round(ahead)) * self._period
                        )
        first = np.diff(k[followed], prepend=-1) != 0 if self._lead.sum() > 1 else slice(None)
        self._recent = np.append(self._recent, times[followed][first])
        if len(self._recent) >= _RECHECK:
            recent, self._recent = self._recent, np.zeros(0)
            if not any(_period(each, self._dt, lossy=True) for each in _readings(recent, self._dt)):
                raise self._refusal(recent, changed=True)
        return k, off

    def _move(self, k: int, time: float) -> None:
        self._k, self._time = k, time
        if abs(span := k - self._since[0]) >= _RECHECK:
            if span > 0:
                self._period = (time - self._since[1]) / span
            self._since = (k, time)

    def _fit(self, times: Floats) -> float | None:
        for each in _readings(times, self._dt):
            steps = np.diff(each) / self._dt
            # A dt that was set for uneven samples must not be mistaken for their beat.
            if self._chosen and len(steps) and np.mean(np.abs(steps - 1) < 0.25) < 0.5:
                return None
            if period := _period(each, self._dt):
                return period
        return None

    def _own_rate(self, times: Floats) -> float | None:
        step = typical_step(times) or np.inf
        if self._chosen or not self.model.continuous_keys or abs(step / self._dt - 1) > _REMADE:
            return None
        return (
            float(f"{period:.6g}")
            if _is_steady(times, step) and (period := _period(times, step))
            else None
        )

    def _check_fine(self, times: Floats, notes: Notes) -> None:
        steps = np.diff(times) / self._dt
        steps = steps[steps > 0] if (steps > 0).any() else np.ones(1)
        usual, on_grid = quantile(steps, 0.5), quantile(np.abs(steps - np.rint(steps)), 0.75) < 0.1
        fine = self._chosen or self.model.sensors or usual >= (1.5 if on_grid else 4)
        if not fine or np.maximum(1 - steps, 0).mean() > _CROWDING:
            raise self._refusal(times, changed=False)
        if not self.model.sensors:
            notes.add(
                f"the dt of {self._dt:g} s is finer than the log, so there are rows only for the "
                "steps at which something arrived"
            )

    def _refusal(self, times: Floats, changed: bool) -> InputError:
        dt, steps = self._dt, np.diff(times)
        step = typical_step(times) or dt
        if _is_steady(times, step) and not changed:
            better = f"{step:.4g}"
            found = (
                f"the log has a row every {step:.4g} s ({1 / step:.4g} Hz), but the model's dt is "
                f"{dt:g} s ({1 / dt:.4g} Hz)"
            )
        else:
            most = min(quantile(np.append(steps[steps > 0], dt), 0.05), dt) / 5
            power = 10.0 ** floor(log10(most))
            better = f"{max(size * power for size in (1, 2, 5) if size * power <= most * 1.001):g}"
            how = "change their rate" if changed else "are uneven"
            found = (
                f"the log's rows {how}, and at typically {step:.4g} s apart do not fit the "
                f"model's dt of {dt:g} s"
            )
        if self.model.continuous_keys:
            return InputError(f"{found}; give --dt {better}")
        return InputError(
            f"{found}; make the model for a dt of {better}, or give a continuous one and --dt "
            f"{better}"
        )


def _moments(times: Floats, outputs: Bools, dt: float) -> Floats:
    """Outputs of one step that come in separate rows count as one moment."""
    moments, seen, rows = list[float](), 0, outputs.any(axis=1)
    sets = (int.from_bytes(bits) for bits in np.packbits(outputs[rows], axis=1))
    for time, present in zip(times[rows].tolist(), sets, strict=True):
        if not moments or present & seen or time - moments[-1] > dt / 2:
            moments.append(time)
            seen = 0
        seen |= present
        if len(moments) > 2000:
            break
    return np.array(moments)


def _readings(times: Floats, dt: float) -> Iterator[Floats]:
    """The stamps, and then the same without the few extra rows that events have added."""
    yield times
    kept = times[:1].tolist()
    for time in times.tolist():
        kept += [time] * (time - kept[-1] > 0.9 * dt)
    if 3 * len(kept) > 2 * len(times) and _is_steady(np.array(kept), dt, 0.05):
        yield np.array(kept)


def _is_steady(times: Floats, step: float, within: float = 0.15) -> bool:
    steps = np.diff(times) / step
    return (
        bool(len(steps)) and quantile(np.abs(steps - np.maximum(np.rint(steps), 1)), 0.7) < within
    )


def _period(times: Floats, dt: float, lossy: bool = False) -> float | None:
    """The stamps' own period, or None if they do not fit dt. `lossy` allows any share of gaps."""
    steps = np.diff(times) / dt
    steps = steps[steps > 0]
    whole = np.rint(steps)
    if (whole == 0).sum() > max(1, 0.1 * len(steps)) or (len(steps) > 1 and not whole.any()):
        return None
    if not lossy and len(steps) >= 4 and (whole == 1).mean() < 0.1:
        return None
    short = whole <= 3  # a long gap hides how many steps it holds
    if whole[short].sum() < 3:
        return dt
    errors = (steps - whole)[short]
    drift, doubt = errors.sum() / whole[short].sum(), 3 * errors.std() / np.sqrt(len(errors))
    if abs(drift) > RATE_TOLERANCE + min(doubt, 1 / len(errors)):
        return None
    return float(dt * (1 + drift)) if len(errors) >= 30 or abs(drift) > doubt else dt
