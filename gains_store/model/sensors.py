"""The `[[sensor]]` sections of a model: which outputs come together, how often, and how late."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from ..errors import InputError, located, shown, unknown
from ..riccati import Floats
from . import checks
from .record import Sensor

MAX_DELAY_STEPS = 50_000
_KEYS = ("name", "outputs", "rate", "loss", "burst", "delay", "gate", "patience")


def read_sensors(
    sections: Any, outputs: tuple[str, ...], R: Floats, dt: float | None
) -> tuple[Sensor, ...]:
    if not (isinstance(sections, list | tuple) and all(isinstance(s, dict) for s in sections)):
        raise InputError("sensor must be a list of tables: write [[sensor]], with two brackets")
    names = checks.names("sensor", [s.get("name", i) for i, s in enumerate(sections, 1)])
    sensors, owners = [], dict[str, str]()
    for name, section in zip(names, sections, strict=True):
        with located(f"sensor {name!r}"):
            sensors.append(sensor := _sensor(name, section, dt))
            for output in sensor.outputs:
                if output not in outputs:
                    raise unknown("output", output, outputs)
                if owners.setdefault(output, name) != name:
                    raise InputError(f"{output!r} already belongs to sensor {owners[output]!r}")
    if sensors:
        if spare := [output for output in outputs if output not in owners]:
            raise InputError(f"the output {spare[0]!r} has no sensor; each output needs one")
        owner = np.array([names.index(owners[output]) for output in outputs])
        if len(shared := np.argwhere(R.any(axis=0) & (owner != owner[:, None]))):
            a, b = (outputs[i] for i in shared[0])
            raise InputError(
                f"R links {a!r} with {b!r}, but the noises of different sensors must be "
                "independent; make them one sensor"
            )
    return tuple(sensors)


def sensor_keys(sensor: Sensor) -> dict[str, Any]:
    keys = asdict(sensor) | {"outputs": list(sensor.outputs)}
    usual = asdict(Sensor("", ()))
    return {key: value for key, value in keys.items() if value != usual[key]}


def _sensor(name: str, section: Mapping[str, Any], dt: float | None) -> Sensor:
    for key in section:
        if key in ("A", "B", "C", "D", "Q", "R", "S", "dt", "transition", "initial_covariance"):
            raise InputError(f"{key} belongs to the whole model: put it above the first [[sensor]]")
    checks.known_keys(section, _KEYS)
    if name in ("all", "input", "mode"):
        raise InputError("the status uses this name for another source; choose another")

    def number(key: str, least: float, most: float, meaning: str) -> float | None:
        if section.get(key) is None:
            return None
        value = checks.numbers(key, section[key])
        if value.ndim or not least <= value <= most:
            raise InputError(f"{key} must be {meaning}, found {shown(section[key])}")
        return float(value)

    if not (outputs := checks.names("outputs", section.get("outputs", ()))):
        raise InputError("outputs is missing; list the outputs that this sensor gives")
    rate = number("rate", 1e-12, np.inf, "a positive number of reports a second")
    loss = number("loss", 0, 1 - 1e-9, "a share, at least 0 and below 1") or 0.0
    burst = number("burst", 1, 1e12, "the mean number of losses in a row, at least 1")
    delay = number("delay", 0, np.inf, "a number of seconds, at least 0") or 0.0
    if dt is None and (rate or delay):
        raise InputError("rate and delay are in seconds, so the model needs a dt")
    if dt and rate and rate * dt > 1.001:
        raise InputError(
            f"{rate:g} Hz is more than one report in a step of {dt:g} s; make dt at most "
            f"{1 / rate:g}"
        )
    if dt and delay > MAX_DELAY_STEPS * dt:
        raise InputError(f"delay is at most {MAX_DELAY_STEPS:,} steps, found {delay:g} s")
    if burst and burst * (1 - loss) < loss:
        raise InputError(f"with a loss of {loss:g}, burst is at least {loss / (1 - loss):.3g}")
    gate, patience = section.get("gate"), section.get("patience")
    if isinstance(gate, str):
        checks.chance("gate", gate)
    else:
        gate = number("gate", 1e-9, np.inf, 'a positive distance such as 5, or a chance as "99.9%"')
    if patience is not None:
        patience = checks.count("patience", patience, checks.MAX_PATIENCE)
    return Sensor(name, outputs, rate, loss, burst, delay, gate, patience)
