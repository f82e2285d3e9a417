"""Putting time stamps on the model's grid of steps, through jitter and slow clock drift."""

from collections.abc import Sequence
from decimal import Decimal
from itertools import pairwise
from math import log

import numpy as np

from ...gains_store.errors import InputError
from ...node.stream import MAX_GAP

RATE_TOLERANCE = 0.02  # how far a log's clock may run from the model's dt
_SECONDS = {"s": Decimal(1), "ms": Decimal("1e-3"), "us": Decimal("1e-6"), "ns": Decimal("1e-9")}
_UNIT_NAMES = {"sec": "s", "seconds": "s", "msec": "ms", "usec": "us", "µs": "us", "μs": "us"}
_PHASE_GAIN = 0.1  # of each stamp's error, by which the grid moves toward it
_RECHECK = 1000  # stamps between checks of the rate


def stated_unit(text: str) -> Decimal | None:
    """Seconds per unit, if `text` names a unit of time."""
    return _SECONDS.get(_UNIT_NAMES.get(text.lower(), text.lower()))


def implied_unit(stamps: Sequence[Decimal], dt: float | None) -> Decimal:
    """Seconds, unless the stamps are whole numbers whose spacing is nearer dt in a finer unit."""
    step = _typical_step([float(stamp - stamps[0]) for stamp in stamps])
    if dt is None or step is None or any(stamp != stamp.to_integral() for stamp in stamps):
        return _SECONDS["s"]
    return min(_SECONDS.values(), key=lambda unit: abs(log(step * float(unit) / dt)))


def _typical_step(times: Sequence[float]) -> float | None:
    steps = [after - before for before, after in pairwise(times) if after > before]
    if not steps:
        return None
    longest = 1.9 * np.percentile(steps, 30)  # longer steps have rows missing
    return float(np.mean([step for step in steps if step <= longest]))


def _period(times: Sequence[float], dt: float, lossy: bool = False) -> float | None:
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


def _rate_error(times: Sequence[float], dt: float) -> InputError:
    step = _typical_step(times) or dt
    if abs(step / dt - 1) <= RATE_TOLERANCE:
        return InputError(
            f"the log's rows are typically {step:.4g} s apart, as the model's dt of {dt:g} s "
            "says, but too unevenly to be put on that grid; resample it, or give it a k column"
        )
    return InputError(
        f"the log has a row every {step:.4g} s ({1 / step:.4g} Hz), but the model's dt is {dt:g} s "
        f"({1 / dt:.4g} Hz); make the model for the log's rate"
    )


class Grid:
    """A phase-locked loop. Times are seconds since the log's first row.

    `measured` are the first times at which outputs were measured, and `all_times` those of all the
    first rows. Without dt, the grid takes their typical spacing.
    """

    def __init__(self, dt: float | None, measured: list[float], all_times: list[float]) -> None:
        self.dt = dt = dt or _typical_step(all_times) or 1.0
        measured = measured if len(measured) > 4 else all_times
        period = _period(measured, dt)
        if period is None and _period(measured, dt, lossy=True):
            period = _period(all_times, dt)
        if period is None:
            raise _rate_error(measured, dt)
        self._period = period
        # The first row has jitter like any other, so the phase comes from several.
        turns = np.exp(2j * np.pi * np.array(measured[:20]) / period)
        phase = float(np.angle(turns.sum())) / (2 * np.pi) * period
        earliest = round((min(all_times[:20]) - phase) / period)
        self._k, self._time = 0, phase + earliest * period  # a point of the grid
        self._since = (self._k, self._time)  # the point from which the period is measured
        self._previous = 0
        self._recent: list[float] = []

    def place(self, time: float, follow: bool) -> int:
        """The step nearest to `time`. With `follow`, the grid adapts to this stamp."""
        steps = round((time - self._time) / self._period)
        k = self._k + steps
        if k < 0:
            raise InputError(
                "the time goes back to before the log's first row; split the log where its "
                "clock was reset"
            )
        if follow:
            confirmed, self._previous = abs(k - self._previous) <= MAX_GAP, k
            if steps and confirmed:
                self._follow(k, time, self._time + steps * self._period)
            self._recent.append(time)
            if len(self._recent) == _RECHECK:
                if _period(self._recent, self.dt, lossy=True) is None:
                    raise _rate_error(self._recent, self.dt)
                self._recent.clear()
        return k

    def _follow(self, k: int, time: float, expected: float) -> None:
        self._k, self._time = k, expected + _PHASE_GAIN * (time - expected)
        if abs(span := k - self._since[0]) >= _RECHECK:
            if span > 0:
                self._period = (self._time - self._since[1]) / span
            self._since = (k, self._time)
