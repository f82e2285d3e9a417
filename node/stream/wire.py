"""The messages: two frames, a topic and a msgpack map. docs/messages.md has the fields.

Each topic that a node reads has a record, whose fields have their names on the wire, and one
function that reads it, such as `Measurement` and `_read_measurement`.

A new field of such a message goes in its record, with a default, and gets a line in that function.
`pack_message` then writes it too. A new field of `est` goes in `estimate_fields`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import isfinite, sqrt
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
# These two are sources of reports, like the sensors.
INPUT = "input"
MODE = "mode"
MAX_RUN_LENGTH = 200  # characters; a stream remembers old runs, and repeats its own in each `est`

# Fields that are not ours may hold anything: keys of any type, and text in any encoding.
_LENIENT = {
    "strict_map_key": False,
    "object_pairs_hook": lambda pairs: {key: value for key, value in pairs if type(key) is str},
    "unicode_errors": "backslashreplace",
    "ext_hook": lambda code, data: (code, data),
}

Run = str | int | None  # names one life of a sender
# For all the inputs. Where sensors give some, None stands for those that a message leaves out.
Values = Sequence[float | None]


# What comes in


class Measurement(NamedTuple):
    """A `meas` message."""

    k: int
    y: Sequence[float | None]  # for all the outputs, with None for the missing, and never NaN
    mode: str | None = None
    u_prev: Values | None = None  # the input from step k - 1 to k
    u: Values | None = None  # the input from step k to k + 1
    t: float | None = None
    run: Run = None
    sd: Sequence[float | None] | None = None  # for all the outputs, in place of the model's noise
    sensor: str | None = None
    commands_held: bool = False  # never sent: the commands in u are a log's copy of the last ones

    def at(self, k: int) -> "Measurement":
        """The same, of step k. Every report is placed, and `_replace` takes three times as long."""
        return Measurement(k, *self[1:])


class ModeReport(NamedTuple):
    """A `mode` message."""

    k: int
    mode: str
    run: Run = None
    t: float | None = None


class Input(NamedTuple):
    """An `input` message, which holds from its step until the next one."""

    k: int
    u: Values
    run: Run = None
    t: float | None = None
    sensor: str | None = None


class Report(NamedTuple):
    """From a source that keeps its own time. Unless `numbered`, its step is yet to be found."""

    source: str
    message: Measurement | ModeReport | Input
    numbered: bool
    vouched: bool = False  # the rest of a log shows that it is no stray, however far it leaps


class Reset(NamedTuple):
    """A `reset` message: a prior, in which None stands for the model's."""

    x: Floats | None = None
    cov: Floats | None = None
    t: float | None = None  # at which it holds; by default, that of the next new report


class Malformed(NamedTuple):
    """A message that could not be read."""

    reason: str


Message = Measurement | ModeReport | Input | Report | Reset | Malformed
_TOPIC_OF = {Measurement: b"meas", ModeReport: b"mode", Input: b"input"}


# What goes out


class Revision(NamedTuple):
    """A step that was computed again, because `news` came for it late."""

    k: int
    news: Sequence[Measurement]
    estimate: Estimate


@dataclass(slots=True)
class Result:
    """An estimate with its place in the stream."""

    k: int
    t: float | None
    mode: str
    estimate: Estimate
    flags: tuple[str, ...]  # the estimate's own, then the stream's
    run: Run
    revised: Sequence[Revision] = ()  # since the last result
    companions: tuple[Run, ...] = ()  # the runs of other senders, which fill other outputs
    restarts: int = 0  # of the stream, before this run
    late_rejected: tuple[str, ...] = ()  # the sensors, among `revised`
    undefined: str | None = None  # the expression behind that flag


# Reading a message


def topics(model: Model) -> tuple[bytes, ...]:
    """Those that a node with this model subscribes to."""
    if model.inputs:
        return INPUT_TOPICS
    return tuple(topic for topic in INPUT_TOPICS if topic != b"input")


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


def unpack(payload: bytes, limit: int = MAX_MESSAGE_BYTES) -> dict[str, Any]:
    """The map in a message's second frame."""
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


def interpret(model: Model, topic: bytes, fields: dict[str, Any]) -> Message:
    """A message's record. It is wrapped in a Report if the rules for sensors apply to it."""
    if topic == b"reset":
        return _read_reset(model, fields)
    numbered = fields.get("k") is not None
    if not numbered and model.dt is None:
        raise InputError("k is missing, and a model without dt cannot go by time")
    k = step_number(fields) if numbered else 0
    run = _run(fields["run"]) if "run" in fields else None
    if topic == b"meas" and not (model.input_sensors and _is_of_inputs_alone(model, fields)):
        measurement = _read_measurement(model, fields, k, run)
        if numbered and measurement.sensor is None:
            return measurement
        source = measurement.sensor or _sole_source(model, measurement.y, measurement.u, ALL)
        return Report(source, measurement, numbered)
    t = None if numbered else _stamp(fields.get("t"))
    is_report = bool(model.sensors) or not numbered
    if topic == b"mode":
        mode = _read_mode(model, fields, k, run, t)
        return Report(MODE, mode, numbered) if is_report else mode
    given = _read_input(model, fields, k, run, t)
    if not is_report:
        return given
    return Report(given.sensor or _sole_source(model, (), given.u, INPUT), given, numbered)


def plain_report(model: Model, sensor: str, y: list[float], t: float) -> Report:
    """What `interpret` makes of these three fields alone, once the caller has checked them."""
    spread = _spread(y, model.sensor_outputs(sensor), len(model.outputs))
    return Report(sensor, Measurement(0, spread, t=t, sensor=sensor), numbered=False)


def _is_of_inputs_alone(model: Model, fields: dict[str, Any]) -> bool:
    """Whether a `meas` names a sensor that has no outputs. It is then read as an `input`."""
    if fields.get("sensor") is None:
        return False
    sensor = _plain(fields["sensor"])
    if model.sensor_outputs(sensor):
        return False
    for key in ("y", "sd", "mode", "u_prev"):
        if fields.get(key) not in (None, []):
            raise InputError(f"{sensor!r} gives only inputs, so its messages have u and no {key}")
    return True


def _read_measurement(model: Model, fields: dict[str, Any], k: int, run: Run) -> Measurement:
    # In a model without sensors, a field `sensor` is the sender's own.
    sensor = _plain(fields.get("sensor")) if model.sensors else None
    y = _outputs(model, fields, "y", sensor)
    sd = _deviations(model, fields, sensor) if "sd" in fields else None
    mode = None if fields.get("mode") is None else _mode(model, fields["mode"])
    u_prev = _inputs_beside(model, fields, "u_prev", sensor) if "u_prev" in fields else None
    u = _inputs_beside(model, fields, "u", sensor) if "u" in fields else None
    t = _stamp(fields["t"]) if "t" in fields else None
    return Measurement(k, y, mode, u_prev, u, t, run, sd, sensor)


def _deviations(model: Model, fields: dict[str, Any], sensor: str | None) -> Values | None:
    if fields["sd"] is None or (sensor is None and not _has_deviations(model, fields)):
        return None
    sd = _outputs(model, fields, "sd", sensor)
    if any(value < 0 for value in sd if value is not None):
        raise InputError(f"sd must not be negative, found {shown(fields['sd'])}")
    return sd


def _inputs_beside(
    model: Model, fields: dict[str, Any], key: str, sensor: str | None
) -> Values | None:
    """Those that come with a measurement. They are its sensor's own, if that gives any."""
    if fields[key] is None:
        return None
    giver = sensor if sensor is not None and model.sensor_inputs(sensor) else None
    return input_values(model, fields, key, giver)


def _read_mode(
    model: Model, fields: dict[str, Any], k: int, run: Run, t: float | None
) -> ModeReport:
    mode = _mode(model, fields.get("mode"))
    return ModeReport(k, mode, run, t)


def _read_input(model: Model, fields: dict[str, Any], k: int, run: Run, t: float | None) -> Input:
    # Where no sensor gives inputs, a field `sensor` is the sender's own.
    sensor = _plain(fields.get("sensor")) if model.input_sensors else None
    if sensor is not None and not model.sensor_inputs(sensor):
        raise InputError(f"{sensor!r} gives no inputs; list them in its [[sensor]]")
    return Input(k, input_values(model, fields, "u", sensor), run, t, sensor)


def _read_reset(model: Model, fields: dict[str, Any]) -> Reset:
    n = len(model.states)
    x = None if fields.get("x") is None else checks.vector("x", fields["x"], n, "states")
    cov = None if fields.get("cov") is None else checks.state_covariance("cov", fields["cov"], n)
    return Reset(x, cov, _stamp(fields.get("t")))


def _has_deviations(model: Model, fields: dict[str, Any]) -> bool:
    """Whether a measurement that names no sensor has an `sd` that is meant for the node.

    A plain numbered message may have an `sd` of its sender's own. So there, one that does not
    look like a deviation for each output is ignored, as any unknown field is.
    """
    sd = fields["sd"]
    if model.sensors or fields.get("k") is None:
        return True
    if type(fields.get("y")) in (int, float) and type(sd) is not list:
        sd = [sd]
    if type(sd) is not list or len(sd) != len(model.outputs):
        return False
    return all(_is_deviation(value) for value in sd)


def _is_deviation(value: Any) -> bool:
    """Nil and NaN are too: they stand for an output that has none."""
    if type(value) in (int, float):
        return not value < 0
    return value is None


def _sole_source(model: Model, y: Values, u: Values | None, otherwise: str) -> str:
    """The source of a message that names no sensor: the one that gives all its values, if any."""
    if not model.sensors:
        return otherwise
    owners = (model.owners[place] for place, value in enumerate(y) if value is not None)
    sensors = {model.sensors[int(owner)] for owner in owners}
    if u is not None:
        for sensor in model.input_sensors:
            if any(u[place] is not None for place in model.sensor_inputs(sensor.name)):
                sensors.add(sensor)
    if len(sensors) == 1:
        return sensors.pop().name
    delayed = [sensor.name for sensor in sensors if sensor.delay]
    if delayed:
        raise InputError(
            f"{min(delayed)!r} has a delay, so it needs a message of its own, with `sensor`"
        )
    return otherwise


# Reading one field


def step_number(fields: dict[str, Any]) -> int:
    k = _plain(fields.get("k"))
    if type(k) is not int or not 0 <= k <= MAX_STEP:
        raise InputError(f"k must be a whole number from 0 to 2^62, found {shown(k)}")
    return k


def input_values(
    model: Model, fields: dict[str, Any], key: str, sensor: str | None = None
) -> Values:
    """Those of this sensor. Without one they are the commands, or else all, by their number."""
    if not model.input_sensors:
        u = _numbers(fields, key, len(model.inputs), "input")
        if None in u:
            raise InputError(f"{key} must hold finite numbers, found {shown(fields[key])}")
        return u
    given = fields.get(key)
    count = len(given) if type(given) is list else 1
    if sensor is not None:
        places = model.sensor_inputs(sensor)
        values = _numbers(fields, key, len(places), "input", sensor)
    elif model.commands and count != len(model.inputs):
        places = model.commands
        values = _numbers(fields, key, len(places), "input that no sensor gives")
    else:
        places = tuple(range(len(model.inputs)))
        values = _numbers(fields, key, len(places), "input")
    if values.count(None) == len(values):
        raise InputError(f"{key} must hold finite numbers, found {shown(given)}")
    return _spread(values, places, len(model.inputs))


def _outputs(
    model: Model, fields: dict[str, Any], key: str, sensor: str | None
) -> list[float | None]:
    """A sensor's values stand at their places among all the outputs, with None at the others."""
    if sensor is None:
        return _numbers(fields, key, len(model.outputs), "output")
    places = model.sensor_outputs(sensor)
    values = _numbers(fields, key, len(places), "output", sensor)
    return _spread(values, places, len(model.outputs))


def _spread(values: Values, places: Sequence[int], length: int) -> list[float | None]:
    spread: list[float | None] = [None] * length
    for i, place in enumerate(places):
        spread[place] = values[i]
    return spread


def _numbers(
    fields: dict[str, Any], key: str, length: int, kind: str, sensor: str | None = None
) -> list[Any]:
    """A list of floats, with None in place of nil, NaN and absurd magnitudes."""
    values = fields.get(key)
    if length == 1 and type(values) in (int, float):
        values = [values]
    if type(values) is not list or len(values) != length:
        each = kind if sensor is None else f"{kind} of {sensor!r}"
        raise InputError(
            f"{key} must be a list of length {length}, one number for each {each}, "
            f"found {shown(values)}"
        )
    for value in values:
        if type(value) is not float or not abs(value) <= HUGE:
            return [_number(key, value) for value in values]
    return values


def _number(key: str, value: object) -> float | None:
    if type(value) is float:
        return value if abs(value) <= HUGE else None
    if type(value) is int:
        return float(value)
    if value is not None:
        raise InputError(f"{key} must hold numbers, found {shown(value)}")
    return None


def _stamp(t: Any) -> float | None:
    if type(t) is float and isfinite(t):
        return t
    if t is None or type(t) is int:
        return t
    if type(t) is msgpack.Timestamp:
        return float(t.to_unix())
    raise InputError(f"t must be a finite number, found {shown(t)}")


def _mode(model: Model, name: object) -> str:
    if type(name) is str and name in model.modes:
        return name
    name = _plain(name)
    if type(name) is not str and type(name) is not int:
        raise InputError(f"mode must be a name or an integer, found {shown(name)}")
    return model.modes[model.mode_index(name)]


def _run(run: object) -> Run:
    if run is None:
        return None
    run = _plain(run)
    if type(run) is int or (type(run) is str and len(run) <= MAX_RUN_LENGTH):
        return run
    raise InputError(f"run must be an integer or short text, found {shown(run)}")


def _plain(value: object) -> Any:
    """MATLAB and JavaScript send whole numbers as floats, and some libraries text as bytes."""
    if type(value) is bytes:
        return value.decode(errors="backslashreplace")
    # The range is that of msgpack's integers, so that the number can be sent on.
    if type(value) is float and value.is_integer() and -(2**63) <= value < 2**64:
        return int(value)
    return value


# Writing a message


def pack_fields(**fields: Any) -> bytes:
    """A msgpack map of the fields that are not None."""
    given = {key: value for key, value in fields.items() if value is not None}
    payload: bytes = msgpack.packb(given)
    return payload


def pack_message(message: Measurement | ModeReport | Input | Report, model: Model) -> list[bytes]:
    """The frames that decode to this message."""
    body = message.message if isinstance(message, Report) else message
    fields = body._asdict()
    if isinstance(message, Report) and not message.numbered:
        del fields["k"]
    fields.pop("commands_held", None)
    sensor = fields.get("sensor")
    for key in ("u", "u_prev"):
        if sensor is not None and model.sensor_inputs(sensor) and fields.get(key):
            fields[key] = [fields[key][place] for place in model.sensor_inputs(sensor)]
    if isinstance(body, Measurement) and body.sensor is not None:
        places = model.sensor_outputs(body.sensor)
        fields["y"] = [body.y[place] for place in places]
        if body.sd:
            fields["sd"] = [body.sd[place] for place in places]
    return [_TOPIC_OF[type(body)], pack_fields(**fields)]


def estimate_fields(result: Result, with_cov: bool) -> dict[str, Any]:
    """The map of an `est` message."""
    estimate = result.estimate
    fields = {
        "k": result.k,
        "t": result.t,
        "mode": result.mode,
        "x": estimate.x.tolist(),
        "x_next": estimate.x_next.tolist(),
        "sd": list(map(sqrt, estimate.variances())),
        "nis": estimate.nis if isfinite(estimate.nis) else None,
        "source": estimate.source,
        "flags": result.flags,
    }
    if with_cov:
        fields["cov"] = estimate.cov.tolist()
    if result.run is not None:
        fields["run"] = result.run
    if result.companions:
        fields["runs"] = (result.run, *result.companions)
    probabilities = estimate.probabilities if estimate.format.inferred else None
    if probabilities is not None:
        fields["probabilities"] = probabilities.tolist()
    if estimate.format.sensors:
        fields["sensors"] = estimate.used_sensors()
        fields["rejected"] = list(estimate.rejected)
        if result.late_rejected:
            fields["late_rejected"] = result.late_rejected
    return fields
