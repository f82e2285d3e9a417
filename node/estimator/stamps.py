"""Times as Python users have them, and the warnings for times that an estimator cannot honour."""

from datetime import UTC, date, datetime, timedelta
from typing import Any

import numpy as np

from ...gains_store.errors import InputError, shown
from ...gains_store.model import Model
from ...gains_store.riccati import Floats
from . import arguments

Time = float | date | timedelta | np.datetime64 | np.timedelta64

_DATES = (date, timedelta, np.datetime64, np.timedelta64)
_SECOND = np.timedelta64(1, "s")
_UNIX_EPOCH = np.datetime64(0, "s")
_RATE_TOLERANCE = 0.01  # by which the mean interval may differ from dt, as clocks drift


def seconds(t: Any, steps: int | None = None) -> Floats:
    """One stamp, or one for each step, in seconds. Dates count from 1970, in UTC by default."""
    if type(t) is not float:
        try:
            t = _without_dates(t)
        except (TypeError, ValueError):
            raise InputError(f"t must hold seconds, dates or durations, found {shown(t)}") from None
    return arguments.inputs("t", t, ["t"], steps).ravel()


def ignored_delays(model: Model) -> str | None:
    """The sensors that have a delay, in words for a warning that it is not applied."""
    delayed = [f"{sensor.name!r} ({sensor.delay:g} s)" for sensor in model.sensors if sensor.delay]
    return f"the delay of {' and '.join(delayed)} is not applied" if delayed else None


def unused_stamps(model: Model, ys: Any) -> str | None:
    """A warning, if `ys` is a DataFrame or a Series whose own stamps are not dt apart."""
    dt = model.dt
    if not dt or not arguments.is_pandas(ys) or len(ys) < 2:
        return None
    columns = ys.columns if arguments.is_frame(ys) else ()
    has_column = "t" in columns and "t" not in (*model.outputs, *model.inputs)
    if not has_column and ys.index.dtype.kind not in "Mm":
        return None
    try:
        t = seconds(ys["t"] if has_column else ys.index, len(ys))
    except InputError:  # they are no stamps, and nobody has said that they were
        return None

    intervals = np.diff(t)
    shortest = intervals.min()
    longest = intervals.max()
    if not has_column and shortest > 1.5 * dt:
        return None  # the model's time may be in days or years, and the index only labels the rows
    expected = dt * len(intervals)
    keeps_the_rate = abs(t[-1] - t[0] - expected) <= max(dt / 2, _RATE_TOLERANCE * expected)
    if keeps_the_rate and shortest > dt / 2 and longest < 1.5 * dt:
        return None
    name = "frame['t']" if has_column else "frame.index"
    return (
        f"each row is taken as one step of {dt:g} s, but the stamps in {name} are {shortest:.6g} "
        f"to {longest:.6g} s apart; to go by them, pass t={name}"
    )


def _without_dates(t: Any) -> Any:
    """Anything that holds no date and no duration stays as it is."""
    dtype: Any = getattr(t, "dtype", None)
    kind = getattr(dtype, "kind", "O")
    if kind in "Mm":
        # pandas gives dates of any time zone in UTC, when it is asked for a type of numpy's.
        plain = dtype if isinstance(dtype, np.dtype) else f"{kind}8[ns]"
        return _in_seconds(np.asarray(t, plain))
    if isinstance(t, _DATES):
        return _one_in_seconds(t)
    is_sequence = isinstance(t, list | tuple) or getattr(t, "ndim", 0) == 1
    if kind == "O" and is_sequence and isinstance(next(iter(t), None), _DATES):
        return [_one_in_seconds(item) for item in t]
    return t


def _in_seconds(times: Any) -> Any:
    """Of numpy's dates or durations."""
    durations = times - _UNIX_EPOCH if times.dtype.kind == "M" else times
    return durations / _SECOND


def _one_in_seconds(t: Any) -> float:
    if isinstance(t, timedelta):
        return t.total_seconds()
    if isinstance(t, datetime):
        return (t if t.tzinfo else t.replace(tzinfo=UTC)).timestamp()
    if not isinstance(t, _DATES):
        raise TypeError
    return float(_in_seconds(np.datetime64(t) if isinstance(t, date) else t))
