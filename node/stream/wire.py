"""The messages: two frames, a topic and a msgpack map. docs/messages.md has the fields."""

from collections.abc import Sequence
from math import isfinite
from typing import Any, NamedTuple

import msgpack

from ...gains_store.errors import InputError, shown, size_text
from ...gains_store.model import Model, checks
from ...gains_store.riccati import Floats
from ..estimator.estimate import Estimate
from ..estimator.precision import HUGE

MAX_MESSAGE_BYTES = 2**17  # room for a reset with the covariance of 100 states
MAX_STEP = 2**62
INPUT_TOPICS = (b"meas", b"mode", b"reset")

Run = str | int | None


class Measurement(NamedTuple):
    k: int
    y: Sequence[float | None]  # None for a missing output, never NaN
    mode: str | None = None
    u_prev: Sequence[float] | None = None
    u: Sequence[float] | None = None
    t: float | None = None
    run: Run = None


class ModeReport(NamedTuple):
    k: int
    mode: str
    run: Run = None


class Reset(NamedTuple):
    x: Floats | None = None
    cov: Floats | None = None


class Malformed(NamedTuple):
    reason: str


Message = Measurement | ModeReport | Reset | Malformed


class Result(NamedTuple):
    """An estimate with its place in the stream."""

    k: int
    t: float | None
    mode: str
    estimate: Estimate
    flags: tuple[str, ...]  # the estimate's own, then the stream's
    run: Run
    y: Sequence[float | None]
    u_prev: Sequence[float] | None
    u: Sequence[float] | None = None  # the step's own input, if its message had one


def decode(model: Model, frames: Sequence[bytes]) -> Message:
    """Check a message against the model. Whatever the bytes, this returns and never raises."""
    try:
        if len(frames) != 2:
            raise InputError("a message must have two frames, the topic and a msgpack map")
        topic, payload = frames
        if topic not in INPUT_TOPICS:
            raise InputError(f"unknown topic {shown(topic)}")
        fields = unpack(payload)
        if topic == b"meas":
            return _measurement(model, fields)
        if topic == b"mode":
            return ModeReport(step_number(fields), _mode(model, fields.get("mode")), _run(fields))
        return _reset(model, fields)
    except InputError as error:
        return Malformed(str(error))


def unpack(payload: bytes) -> dict[str, Any]:
    if len(payload) > MAX_MESSAGE_BYTES:
        raise InputError(f"a frame is larger than the limit of {size_text(MAX_MESSAGE_BYTES)}")
    try:
        fields = msgpack.unpackb(payload)
    except (ValueError, OverflowError, msgpack.UnpackException):
        raise InputError(f"the second frame is not msgpack: {shown(payload)}") from None
    if type(fields) is not dict:
        raise InputError(f"the second frame must be a map, found {type(fields).__name__}")
    return fields


def step_number(fields: dict[str, Any]) -> int:
    k = fields.get("k")
    if type(k) is float and k.is_integer():  # MATLAB and JavaScript have no other numbers
        k = int(k)
    if type(k) is not int or not 0 <= k <= MAX_STEP:
        raise InputError(f"k must be a whole number from 0 to 2^62, found {shown(k)}")
    return k


def input_values(model: Model, fields: dict[str, Any], key: str) -> list[float]:
    u = _numbers(fields, key, len(model.inputs), "input")
    if None in u:
        raise InputError(f"{key} must hold finite numbers, found {shown(fields[key])}")
    return u


def _measurement(model: Model, fields: dict[str, Any]) -> Measurement:
    get = fields.get
    k, mode, t, run = get("k"), get("mode"), get("t"), get("run")
    if t is not None and type(t) is not int and not (type(t) is float and isfinite(t)):
        raise InputError(f"t must be a finite number, found {shown(t)}")
    return Measurement(
        k if type(k) is int and 0 <= k <= MAX_STEP else step_number(fields),
        _numbers(fields, "y", len(model.outputs), "output"),
        mode if mode is None or mode in model.modes else _mode(model, mode),
        None if get("u_prev") is None else input_values(model, fields, "u_prev"),
        None if get("u") is None else input_values(model, fields, "u"),
        t,
        None if run is None else _run(fields),
    )


def _numbers(fields: dict[str, Any], key: str, length: int, kind: str) -> list[Any]:
    """A list of floats, with None in place of nil, NaN and absurd magnitudes."""
    values = fields.get(key)
    if type(values) is not list or len(values) != length:
        raise InputError(
            f"{key} must be a list of length {length}, one number for each {kind}, "
            f"found {shown(values)}"
        )
    for i, value in enumerate(values):
        if type(value) is float:
            if not -HUGE <= value <= HUGE:
                values[i] = None
        elif type(value) is int:
            values[i] = float(value)
        elif value is not None:
            raise InputError(f"{key} must hold numbers, found {shown(value)}")
    return values


def _mode(model: Model, name: object) -> str:
    if type(name) is float and name.is_integer():
        name = int(name)
    if type(name) is not str and type(name) is not int:
        raise InputError(f"mode must be a name or an integer, found {shown(name)}")
    return model.modes[model.mode_index(name)]


def _run(fields: dict[str, Any]) -> Run:
    run = fields.get("run")
    if run is None or type(run) is int or (type(run) is str and len(run) <= 200):
        return run
    raise InputError(f"run must be an integer or short text, found {shown(run)}")


def _reset(model: Model, fields: dict[str, Any]) -> Reset:
    x, cov, n = fields.get("x"), fields.get("cov"), len(model.states)
    return Reset(
        None if x is None else checks.vector("x", x, n, "states"),
        None if cov is None else checks.state_covariance("cov", cov, n),
    )


def pack_fields(**fields: Any) -> bytes:
    """A msgpack map of the fields that are not None."""
    payload: bytes = msgpack.packb({key: v for key, v in fields.items() if v is not None})
    return payload


def estimate_fields(result: Result, with_cov: bool) -> dict[str, Any]:
    k, t, mode, estimate, flags, run, _, _, _ = result
    nis = estimate.nis
    fields = {
        "k": k,
        "t": t,
        "mode": mode,
        "x": estimate.x.tolist(),
        "x_next": estimate.x_next.tolist(),
        "sd": estimate.sd.tolist(),
        "nis": nis if isfinite(nis) else None,
        "source": estimate.source,
        "flags": flags,
    }
    if with_cov:
        fields["cov"] = estimate.cov.tolist()
    if run is not None:
        fields["run"] = run
    return fields
