"""Measurements of one step that came in separate messages. Each is a part of that step."""

from collections.abc import Sequence

from ...gains_store.model import Model
from .wire import Measurement, Values


def filled(message: Measurement) -> set[int]:
    """The outputs for which it has a value."""
    return {output for output, value in enumerate(message.y) if value is not None}


def senders(model: Model, message: Measurement) -> set[str]:
    """The model's sensors that it speaks for."""
    if message.sensor is not None:
        return {message.sensor}
    if not model.sensors:
        return set()
    return {model.sensors[model.owners[output]].name for output in filled(message)}


def rival(parts: Sequence[Measurement], message: Measurement) -> Measurement | None:
    """The first part that speaks for any of the same outputs as the message."""
    for part in parts:
        if _overlap(part, message):
            return part
    return None


def _overlap(one: Measurement, other: Measurement) -> bool:
    if one.sensor is not None and other.sensor is not None:
        return one.sensor == other.sensor
    if _speaks_for_all(one) or _speaks_for_all(other):
        return True
    return not filled(one).isdisjoint(filled(other))


def _speaks_for_all(message: Measurement) -> bool:
    """With no sensor and no value, it says that nothing was measured at its step."""
    return message.sensor is None and not filled(message)


def join(
    model: Model, parts: Sequence[Measurement], told: str | None, held: str | None
) -> Measurement:
    """One measurement, whatever the order of the parts.

    `told` is the mode that was last sent for the step. `held` is the one that the step would have
    without any, or None if that would be inferred.
    """
    y: list[float | None] = [None] * len(model.outputs)
    givers = {}  # of each output that has a value
    for part in parts:
        for output, value in enumerate(part.y):
            if value is not None:
                y[output] = value
                givers[output] = part
    sd = None
    if any(part.sd for part in parts):
        sd = [_sd_of(givers.get(output), output) for output in range(len(y))]
    # Where the parts differ, the one with the lowest output wins, whichever came first.
    leader = givers[min(givers)] if givers else parts[0]
    mode = told if len(model.modes) == 1 else _joint_mode(model, parts, y, told, held)
    u_prev = None
    u = None
    if model.inputs:
        ranked = [givers[output] for output in sorted(givers)] or parts
        if model.input_sensors:  # then a part may bring inputs and no output
            ranked = [*ranked, *sorted(parts, key=lambda part: part.sensor or "")]
        u_prev = _first_of_each([part.u_prev for part in ranked if part.u_prev])
        u = _first_of_each([part.u for part in ranked if part.u])
    return Measurement(leader.k, y, mode, u_prev, u, leader.t, leader.run, sd)


def _sd_of(giver: Measurement | None, output: int) -> float | None:
    return giver.sd[output] if giver is not None and giver.sd else None


def _first_of_each(given: list[Values]) -> Values | None:
    """For each input, the first value that any of these has."""
    if not given or None not in given[0]:
        return given[0] if given else None
    return [
        next((value for value in values if value is not None), None)
        for values in zip(*given, strict=True)
    ]


def _joint_mode(
    model: Model,
    parts: Sequence[Measurement],
    y: list[float | None],
    told: str | None,
    held: str | None,
) -> str | None:
    """Each sender may have named the mode of its own outputs. The step's must measure them all.

    None leaves the step to hold its mode, or to infer it.
    """
    present = [value is not None for value in y]
    sent = {part.mode for part in parts if part.mode}
    if not sent and told is not None:
        sent = {told}
    named = [mode for mode in model.modes if mode in sent]  # in an order that arrival cannot change
    for mode in named:
        if _measures_all(model, mode, present):
            return mode
    if not named and (held is None or _measures_all(model, held, present)):
        return None
    # With sensors, what has arrived says nothing of the mode.
    implied = [] if model.sensors else model.modes_implied(present)
    if implied:
        return implied[0]
    return named[0] if named else None


def _measures_all(model: Model, mode: str, present: list[bool]) -> bool:
    measured = model.measured[model.mode_index(mode)]
    return bool((measured >= present).all())
