"""The messages: two frames, a topic and a msgpack map. docs/messages.md has the fields."""

from collections.abc import Sequence
from math import isfinite
from typing import Any, NamedTuple

import msgpack

from ...gains_store.errors import InputError, shown, size_text
from ...gains_store.model import Model, checks
from ...gains_store.riccati import Floats
from ..estimator.estimate import ALL, Estimate
from ..estimator.precision import HUGE

MAX_MESSAGE_BYTES = 2**17  # room for a reset with the covariance of 100 states
MAX_STEP = 2**62
INPUT_TOPICS = (b"meas", b"mode", b"reset", b"input")
INPUT, MODE = "input", "mode"  # sources of reports, like the sensors

# Fields that are not ours may hold anything: keys of any type, and text in any encoding.
_LENIENT = {
    "strict_map_key": False,
    "object_pairs_hook": lambda pairs: {key: v for key, v in pairs if type(key) is str},
    "unicode_errors": "backslashreplace",
    "ext_hook": lambda code, data: (code, data),
}

Run = str | int | None


class Measurement(NamedTuple):
    k: int
    y: Sequence[float | None]  # for all the outputs, with None for the missing, and never NaN
    mode: str | None = None
    u_prev: Sequence[float] | None = None
    u: Sequence[float] | None = None
    t: float | None = None
    run: Run = None
    sd: Sequence[float | None] | None = None
    sensor: str | None = None


class ModeReport(NamedTuple):
    k: int
    mode: str
    run: Run = None
    t: float | None = None


class Input(NamedTuple):
    k: int
    u: Sequence[float]
    run: Run = None
    t: float | None = None


class Report(NamedTuple):
    """From a source that keeps its own time. Unless `numbered`, its step is yet to be found."""

    source: str
    message: Measurement | ModeReport | Input
    numbered: bool


class Reset(NamedTuple):
    x: Floats | None = None
    cov: Floats | None = None


class Malformed(NamedTuple):
    reason: str


Message = Measurement | ModeReport | Input | Report | Reset | Malformed


class Revision(NamedTuple):
    """A step that was computed again, because `news` came for it late."""

    measurement: Measurement  # all that the step has now, with the mode and the input that it used
    news: Sequence[Measurement]
    estimate: Estimate
    told: bool  # its mode was reported


class Result(NamedTuple):
    """An estimate with its place in the stream."""

    k: int
    t: float | None
    mode: str
    estimate: Estimate
    flags: tuple[str, ...]  # the estimate's own, then the stream's
    run: Run
    revised: Sequence[Revision] = ()  # since the last result
    companions: tuple[Run, ...] = ()  # the runs of other senders, which fill other outputs


def pack_message(message: Measurement | ModeReport | Input | Report, model: Model) -> list[bytes]:
    """The frames that decode to this message."""
    numbered, body = True, message
    if isinstance(body, Report):
        numbered, body = body.numbered, body.message
    fields = body._asdict() | ({} if numbered else {"k": None})
    if isinstance(body, Measurement) and body.sensor is not None:
        places = model.sensor_outputs(body.sensor)
        fields["y"] = [body.y[i] for i in places]
        fields["sd"] = body.sd and [body.sd[i] for i in places]
    topic = {Measurement: b"meas", ModeReport: b"mode", Input: b"input"}[type(body)]
    return [topic, pack_fields(**fields)]


def topics(model: Model) -> tuple[bytes, ...]:
    return INPUT_TOPICS if model.inputs else INPUT_TOPICS[:-1]


def decode(model: Model, frames: Sequence[bytes]) -> Message:
    """Check a message against the model. Whatever the bytes, this returns and never raises."""
    try:
        if len(frames) != 2:
            raise InputError("a message must have two frames, the topic and a msgpack map")
        topic, payload = frames
        if topic not in INPUT_TOPICS:
            raise InputError(f"unknown topic {shown(topic)}")
        return interpret(model, topic, unpack(payload))
    except InputError as error:
        return Malformed(str(error))


def interpret(model: Model, topic: bytes, fields: dict[str, Any]) -> Message:
    if topic == b"reset":
        return _reset(model, fields)
    k, run = fields.get("k"), fields.get("run")
    if not (numbered := k is not None) and model.dt is None:
        raise InputError("k is missing, and a model without dt cannot go by time")
    if type(k) is not int or not 0 <= k <= MAX_STEP:
        k = step_number(fields) if numbered else 0
    run = None if run is None else _run(run)
    if topic == b"meas":
        message = _measurement(model, fields, k, run)
        if numbered and message.sensor is None:
            return message
        return Report(message.sensor or _sole_sensor(model, message.y), message, numbered)
    t = None if numbered else _stamp(fields.get("t"))
    if topic == b"mode":
        source, told = MODE, ModeReport(k, _mode(model, fields.get("mode")), run, t)
        return Report(source, told, numbered) if model.sensors or not numbered else told
    given = Input(k, input_values(model, fields, "u"), run, t)
    return Report(INPUT, given, numbered) if model.sensors or not numbered else given


def unpack(payload: bytes, limit: int = MAX_MESSAGE_BYTES) -> dict[str, Any]:
    if len(payload) > limit:
        raise InputError(f"a frame is larger than the limit of {size_text(limit)}")
    try:
        try:
            fields = msgpack.unpackb(payload)
        except ValueError:
            fields = msgpack.unpackb(payload, **_LENIENT)
    except (ValueError, OverflowError, msgpack.UnpackException):
        raise InputError(f"the second frame is not msgpack: {shown(payload)}") from None
    if type(fields) is not dict:
        raise InputError(f"the second frame must be a map, found {type(fields).__name__}")
    return fields


def _plain(value: object) -> Any:
    """MATLAB and JavaScript send whole numbers as floats, and some libraries text as bytes."""
    if type(value) is float and value.is_integer() and -(2**63) <= value < 2**64:
        return int(value)
    return value.decode(errors="backslashreplace") if type(value) is bytes else value


def step_number(fields: dict[str, Any]) -> int:
    k = _plain(fields.get("k"))
    if type(k) is not int or not 0 <= k <= MAX_STEP:
        raise InputError(f"k must be a whole number from 0 to 2^62, found {shown(k)}")
    return k


def input_values(model: Model, fields: dict[str, Any], key: str) -> list[float]:
    u = _numbers(fields, key, len(model.inputs), "input")
    if None in u:
        raise InputError(f"{key} must hold finite numbers, found {shown(fields[key])}")
    return u


def _measurement(model: Model, fields: dict[str, Any], k: int, run: Run) -> Measurement:
    get, m = fields.get, len(model.outputs)
    mode, t, sd, sensor = get("mode"), get("t"), get("sd"), None
    if model.sensors:
        sensor = _plain(get("sensor"))
    if sensor is None:
        if sd is not None:
            sd = _numbers(fields, "sd", m, "output") if _is_deviations(model, fields) else None
        y = _numbers(fields, "y", m, "output")
    else:
        places = model.sensor_outputs(sensor)
        y = _spread(_numbers(fields, "y", len(places), f"output of {sensor!r}"), places, m)
        if sd is not None:
            sd = _spread(_numbers(fields, "sd", len(places), f"output of {sensor!r}"), places, m)
    if sd is not None and any(value < 0 for value in sd if value):
        raise InputError(f"sd must not be negative, found {shown(fields['sd'])}")
    return Measurement(
        k,
        y,
        mode if mode is None or mode in model.modes else _mode(model, mode),
        None if get("u_prev") is None else input_values(model, fields, "u_prev"),
        None if get("u") is None else input_values(model, fields, "u"),
        None if t is None else _stamp(t),
        run,
        sd,
        sensor,
    )


def _is_deviations(model: Model, fields: dict[str, Any]) -> bool:
    """A numbered message may have a field `sd` of its sender's own, which is ignored."""
    sd, numbered = fields["sd"], fields.get("k") is not None and not model.sensors
    if type(fields.get("y")) in (int, float):
        sd = sd if type(sd) is list else [sd]
    fits = type(sd) is list and len(sd) == len(model.outputs)
    return not numbered or (
        fits and all(v is None or (type(v) in (int, float) and not v < 0) for v in sd)
    )


def _spread(values: list[Any], places: Sequence[int], size: int) -> list[Any]:
    spread = [None] * size
    for place, value in zip(places, values, strict=True):
        spread[place] = value
    return spread


def _sole_sensor(model: Model, y: Sequence[float | None]) -> str:
    """The source of a stamped measurement that names no sensor."""
    if not model.sensors:
        return ALL
    found = {model.sensors[int(s)] for s, v in zip(model.owners, y, strict=True) if v is not None}
    if len(found) == 1:
        return next(iter(found)).name
    if late := sorted(sensor.name for sensor in found if sensor.delay):
        raise InputError(
            f"{late[0]!r} has a delay, so it needs a message of its own, with `sensor`"
        )
    return ALL


def _stamp(t: Any) -> float | None:
    if type(t) is msgpack.Timestamp:
        return float(t.to_unix())
    if t is None or type(t) is int or (type(t) is float and isfinite(t)):
        return t
    raise InputError(f"t must be a finite number, found {shown(t)}")


def _numbers(fields: dict[str, Any], key: str, length: int, kind: str) -> list[Any]:
    """A list of floats, with None in place of nil, NaN and absurd magnitudes."""
    values = fields.get(key)
    if length == 1 and type(values) in (int, float):
        values = [values]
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
    name = _plain(name)
    if type(name) is not str and type(name) is not int:
        raise InputError(f"mode must be a name or an integer, found {shown(name)}")
    return model.modes[model.mode_index(name)]


def _run(run: object) -> Run:
    run = _plain(run)
    if type(run) is int or (type(run) is str and len(run) <= 200):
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
    k, t, mode, estimate, flags, run = result[:6]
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
    if result.companions:
        fields["runs"] = (run, *result.companions)
    if (chances := estimate.probabilities) is not None:
        fields["probabilities"] = chances.tolist()
    if estimate.sensing.names:
        verdicts = estimate.verdicts()
        fields["sensors"] = [name for name, _, _, rejected in verdicts if not rejected]
        fields["rejected"] = [name for name, _, _, rejected in verdicts if rejected]
    return fields
