"""The `[[sensor]]` sections of a model: which values come together, how often, and how late.

Each field of Sensor is a key. `_read_sensor` reads and checks it, and `sensor_keys` writes it back.
"""

from collections.abc import Mapping
from dataclasses import asdict, fields
from typing import Any

import numpy as np

from ..errors import InputError, located, shown, unknown
from ..riccati import Floats
from . import checks
from .matrices import Axes
from .record import Sensor

MAX_DELAY_STEPS = 50_000
MAX_SAMPLES_A_STEP = 1000  # of a sensor that gives only inputs; they are averaged
_MAX_SILENT_SD = 1e30  # so that the variance of a long silence stays finite
_ROUNDED = 1.001  # room for a rate or a dt that was rounded

_KEYS = tuple(field.name for field in fields(Sensor))
_OFTEN_MISPLACED = ("A", "B", "C", "D", "Q", "R", "S", "dt", "transition", "initial_covariance")
_RESERVED_NAMES = ("all", "input", "mode")

Section = Mapping[str, Any]


def read_sensors(value: object, axes: Axes, R: Floats, dt: float | None) -> tuple[Sensor, ...]:
    """Either no sensors, or such that each output belongs to one, and each input to one at most."""
    sections = checks.sections("sensor", value)
    given_names = [section.get("name", number) for number, section in enumerate(sections, 1)]
    names = checks.names("sensor", given_names)
    sensors = []
    owners: dict[str, str] = {}  # from an output to its sensor's name
    givers: dict[str, str] = {}  # the same for an input
    for name, section in zip(names, sections, strict=True):
        with located(f"sensor {name!r}"):
            sensor = _read_sensor(name, section, dt)
            _claim(name, "output", sensor.outputs, axes.outputs, owners)
            _claim(name, "input", sensor.inputs, axes.inputs, givers)
        sensors.append(sensor)
    if sensors:
        _check_all_owned(axes.outputs, owners)
        _check_independent(axes.outputs, owners, R)
    # A sensor with outputs then has the same number in the model as in the filter.
    return tuple(sorted(sensors, key=lambda sensor: not sensor.outputs))


def sensor_keys(sensor: Sensor) -> dict[str, Any]:
    """The sensor's section, without the keys that have their default."""
    defaults = asdict(Sensor(name="", outputs=()))
    return {
        key: list(value) if isinstance(value, tuple) else value
        for key, value in asdict(sensor).items()
        if value != defaults[key]
    }


def _read_sensor(name: str, section: Section, dt: float | None) -> Sensor:
    checks.section_keys("sensor", section, _KEYS, _OFTEN_MISPLACED)
    if name in _RESERVED_NAMES:
        raise InputError("the status uses this name for another source; choose another")
    outputs = checks.names("outputs", section.get("outputs", ()))
    inputs = checks.names("inputs", section.get("inputs", ()))
    if not outputs and not inputs:
        raise InputError("outputs is missing; list the outputs that this sensor gives, or inputs")
    if not outputs:
        _check_ungated(section)

    rate = _number(section, "rate", 1e-12, np.inf, "a positive number of reports a second")
    loss = _number(section, "loss", 0, 1 - 1e-9, "a share, at least 0 and below 1") or 0.0
    burst = _number(section, "burst", 1, 1e12, "the mean number of losses in a row, at least 1")
    delay = _number(section, "delay", -np.inf, np.inf, "a number of seconds") or 0.0
    _check_timing(rate, delay, dt, has_outputs=bool(outputs))
    _check_burst(loss, burst)
    return Sensor(
        name=name,
        outputs=outputs,
        rate=rate,
        loss=loss,
        burst=burst,
        delay=delay,
        gate=_read_gate(section),
        patience=_read_patience(section),
        inputs=inputs,
        silent_sd=_read_silent_sd(section, inputs),
    )


def _number(section: Section, key: str, least: float, most: float, meaning: str) -> float | None:
    """None if the key is not given."""
    if section.get(key) is None:
        return None
    value = checks.numbers(key, section[key])
    if value.ndim != 0 or not least <= value <= most:
        raise InputError(f"{key} must be {meaning}, found {shown(section[key])}")
    return float(value)


def _read_gate(section: Section) -> float | str | None:
    gate = section.get("gate")
    if isinstance(gate, str):
        checks.chance("gate", gate)
        return gate
    meaning = 'a positive distance such as 5, or a chance as "99.9%"'
    return _number(section, "gate", 1e-9, np.inf, meaning)


def _read_patience(section: Section) -> int | None:
    if section.get("patience") is None:
        return None
    return checks.count("patience", section["patience"], checks.MAX_PATIENCE)


def _read_silent_sd(section: Section, inputs: tuple[str, ...]) -> tuple[float, ...] | None:
    """One number serves all the sensor's inputs."""
    given = section.get("silent_sd")
    if given is None:
        return None
    if not inputs:
        raise InputError("silent_sd is for a sensor that gives inputs, and this one lists none")
    values = checks.numbers("silent_sd", given)
    if values.ndim == 0:
        values = np.full(len(inputs), values)
    values = checks.vector("silent_sd", values, len(inputs), "inputs of this sensor")
    if values.min() < 0 or values.max() > _MAX_SILENT_SD:
        raise InputError(f"silent_sd must be 0 to {_MAX_SILENT_SD:g}, found {shown(given)}")
    return tuple(values.tolist())


def _check_ungated(section: Section) -> None:
    for key in ("gate", "patience"):
        if section.get(key) is not None:
            raise InputError(f"{key} is for a sensor with outputs; no gate judges an input")


def _check_timing(rate: float | None, delay: float, dt: float | None, has_outputs: bool) -> None:
    if dt is None:
        if rate is not None or delay:
            raise InputError("rate and delay are in seconds, so the model needs a dt")
        return
    most = 1 if has_outputs else MAX_SAMPLES_A_STEP
    if rate is not None and rate * dt > most * _ROUNDED:
        reports = "one report" if has_outputs else f"{most:,} samples"
        raise InputError(
            f"{rate:g} Hz is more than {reports} in a step of {dt:g} s; make dt at most "
            f"{most / rate:g}"
        )
    if abs(delay) > MAX_DELAY_STEPS * dt:
        raise InputError(f"delay is at most {MAX_DELAY_STEPS:,} steps, found {delay:g} s")


def _check_burst(loss: float, burst: float | None) -> None:
    """A report arrives between any two bursts, so short bursts cannot make up a large loss."""
    if burst is not None and burst * (1 - loss) < loss:
        raise InputError(f"with a loss of {loss:g}, burst is at least {loss / (1 - loss):.3g}")


def _claim(
    sensor: str, kind: str, names: tuple[str, ...], known: tuple[str, ...], owners: dict[str, str]
) -> None:
    """Enter the sensor in `owners`, for these outputs or inputs."""
    for name in names:
        if name not in known:
            raise unknown(kind, name, known)
        if name in owners:
            raise InputError(f"{name!r} already belongs to sensor {owners[name]!r}")
        owners[name] = sensor


def _check_all_owned(outputs: tuple[str, ...], owners: Mapping[str, str]) -> None:
    for output in outputs:
        if output not in owners:
            raise InputError(f"the output {output!r} has no sensor; each output needs one")


def _check_independent(outputs: tuple[str, ...], owners: Mapping[str, str], R: Floats) -> None:
    linked_in_some_mode = R.any(axis=0)
    for row, column in np.argwhere(linked_in_some_mode):
        first = outputs[row]
        second = outputs[column]
        if owners[first] != owners[second]:
            raise InputError(
                f"R links {first!r} with {second!r}, but the noises of different sensors must be "
                "independent; make them one sensor"
            )
