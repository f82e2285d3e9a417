"""The messages of a healthy machine, with ordinary jitter and latency."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jumpfilter.gains_store.riccati import Floats

from .chance import Chance
from .machines import COMMAND, MODES, Machine, Source
from .truth import Truth

TIME_OF_DAY = 1.8e9  # what the senders' clocks show at time 0
LONGEST_LATENCY = 0.06  # seconds
_CRYSTAL = 0.005  # the share by which the rate of a free sensor may be off
# The sd of a stamp's error, in steps.
_TRIGGERED_JITTER = 0.001
_FREE_JITTER = 0.05


@dataclass(slots=True)
class Message:
    """One message on its way. Its times are true ones, and faults change it in place."""

    source: str
    topic: bytes
    fields: dict[str, Any]
    sampled: float  # when its values held
    sent: float
    arrival: float
    clock_error: float = 0.0  # that is added to its stamp
    is_true: bool = True  # its values are
    is_prompt: bool = True  # it is neither a copy nor held up
    has_own_clock: bool = False  # and not that of the other sources

    @property
    def is_sound(self) -> bool:
        return self.is_true and not self.has_own_clock


def healthy_messages(seed: int, machine: Machine, truth: Truth, seconds: float) -> list[Message]:
    """Those that are sampled in the first `seconds`, source by source."""
    chance = Chance(seed, "sending")
    names_runs = chance.happens(0.5)
    messages = []
    for source in machine.sources:
        sampled = _sampling_times(chance, machine, source, seconds)
        sent = sampled + max(source.delay, 0)
        arrivals = _arrivals(chance, sent)
        jitter = _TRIGGERED_JITTER if machine.triggered else _FREE_JITTER
        stamp_errors = jitter * machine.dt * chance.normal(len(sampled))
        stamps = TIME_OF_DAY + sampled + source.delay + stamp_errors
        topic = b"meas" if source.outputs else b"input"
        for i, fields in enumerate(_values(chance, machine, truth, source, sampled)):
            fields["t"] = float(stamps[i])
            if source.name != COMMAND:
                fields["sensor"] = source.name
            if names_runs:
                fields["run"] = source.name
            if not (source.loss and chance.happens(source.loss)):
                times = (float(sampled[i]), float(sent[i]), float(arrivals[i]))
                messages.append(Message(source.name, topic, fields, *times))
    return messages


def _sampling_times(chance: Chance, machine: Machine, source: Source, seconds: float) -> Floats:
    if machine.triggered:
        first = chance.pick(range(round(source.period / machine.dt))) * machine.dt
        return np.arange(first, seconds, source.period)
    period = source.period * (1 + chance.between(-_CRYSTAL, _CRYSTAL))
    return np.arange(chance.between(0, period), seconds, period)


def _arrivals(chance: Chance, sent: Floats) -> Floats:
    """One connection keeps its order."""
    least = chance.magnitude(0.0002, LONGEST_LATENCY / 2)
    jitter = chance.magnitude(0.0001, 0.003)
    latencies = np.minimum([least + chance.wait(jitter) for _ in sent], LONGEST_LATENCY)
    return np.maximum.accumulate(sent + latencies)


def _values(
    chance: Chance, machine: Machine, truth: Truth, source: Source, sampled: Floats
) -> list[dict[str, Any]]:
    """The fields `y`, `u` and `mode` of each report, in the model's units."""
    columns = {}
    if source.outputs:
        floating = truth.floating[truth.steps_at(sampled + machine.dt / 2)]
        noise = np.where(floating[:, None], machine.noise(True), machine.noise(False))
        y = machine.measure(truth.states_at(sampled)) + noise * chance.normal(noise.shape)
        y *= machine.output_units
        y[:, machine.is_angle_output] = wrapped(y[:, machine.is_angle_output])
        columns["y"] = y[:, source.outputs].tolist()
        if machine.switching and source is machine.sources[0]:
            columns["mode"] = [MODES[mode] for mode in floating.tolist()]
    if source.inputs:
        noise = machine.input_noise * (machine.dt / source.period) ** 0.5
        steps = truth.steps_at(sampled + source.period / 2)  # a sample stands for its period
        u = truth.u[steps] + noise * chance.normal((len(steps), len(noise)))
        columns["u"] = (u * machine.input_units)[:, source.inputs].tolist()
    rows = zip(*columns.values(), strict=True)
    return [dict(zip(columns, row, strict=True)) for row in rows]


def wrapped(angles: Floats) -> Floats:
    return (angles + np.pi) % (2 * np.pi) - np.pi
