"""Measurements of one step that came in separate messages."""

from collections.abc import Sequence

from ...gains_store.model import Model
from .wire import Measurement


def filled(message: Measurement) -> set[int]:
    return {i for i, value in enumerate(message.y) if value is not None}


def senders(model: Model, message: Measurement) -> set[str]:
    """The model's sensors that it speaks for."""
    if message.sensor is not None:
        return {message.sensor}
    return {model.sensors[model.owners[i]].name for i in filled(message) if model.sensors}


def rival(parts: Sequence[Measurement], message: Measurement) -> Measurement | None:
    """The part that speaks for any of the same outputs. A plain, empty one speaks for all."""
    for part in parts:
        if part.sensor is not None and message.sensor is not None:
            if part.sensor == message.sensor:
                return part
            continue
        ours, theirs = filled(message), filled(part)
        if ours & theirs or not (ours or message.sensor) or not (theirs or part.sensor):
            return part
    return None


def join(
    model: Model, parts: Sequence[Measurement], told: str | None, held: str | None
) -> Measurement:
    """One measurement, whatever the order of the parts. `told` is the mode last sent for it."""
    k, size = parts[0].k, len(model.outputs)
    y: list[float | None] = [None] * size
    sd: list[float | None] = [None] * size
    first = {}
    for part in parts:
        for i, value in enumerate(part.y):
            if value is not None:
                y[i], sd[i] = value, part.sd[i] if part.sd else None
                first[i] = part
    ordered = [first[i] for i in sorted(first)] or parts
    mode = told
    if len(model.modes) > 1:
        mode = _mode(model, y, {part.mode for part in parts if part.mode} or {told}, held)
    u_prev = next((part.u_prev for part in ordered if part.u_prev), None)
    u = next((part.u for part in ordered if part.u), None)
    given = sd if any(part.sd for part in parts) else None
    return Measurement(k, y, mode, u_prev, u, ordered[0].t, ordered[0].run, given)


def _mode(
    model: Model, y: list[float | None], told: set[str | None], held: str | None
) -> str | None:
    """Each sender may have named the mode of its own outputs. The step's must measure them all."""
    present, named = [value is not None for value in y], [m for m in model.modes if m in told]
    if not (choices := named or ([held] if held else [])):
        return None
    for mode in choices:
        if (model.measured[model.mode_index(mode)] >= present).all():
            return mode if named else None
    fitting = [] if model.sensors else model.modes_implied(present)
    return next(iter(fitting + named), None)
