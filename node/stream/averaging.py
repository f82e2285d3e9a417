"""One step's inputs, from all the messages that bring some."""

from collections.abc import Sequence
from functools import lru_cache
from math import fsum, pi, remainder, tau

from ...gains_store.equations.program import Op
from ...gains_store.model import Model
from .wire import Input, Values

_PERIODIC = (Op.SIN, Op.COS, Op.TAN)


def step_inputs(model: Model, samples: Sequence[Input], reported: Values | None) -> Values:
    """From the step's `input` messages, in the order of their stamps, and from its reports.

    A sensor's samples are averaged, unless its report has one. Of commands the last counts.
    """
    if len(samples) == 1 and reported is None:
        return samples[0].u
    u = list(reported or samples[0].u)
    for place in range(len(u)):
        values = [value for sample in samples if (value := sample.u[place]) is not None]
        if not values:
            continue
        if place in model.commands:
            u[place] = values[-1]
        elif reported is None or reported[place] is None:
            u[place] = _mean(model, place, values)
    return u


def _mean(model: Model, place: int, values: list[float]) -> float:
    """No order of the values changes it."""
    lowest = min(values)
    if max(values) - lowest > pi and place in _angle_inputs(model):
        values = [lowest + remainder(value - lowest, tau) for value in values]
    return fsum(values) / len(values)


@lru_cache(4)
def _angle_inputs(model: Model) -> set[int]:
    """Those that are added into the argument of a sine or its kin, or into an angle output.

    A compass's heading is one. Its samples leap by a whole turn, so their mean is on the circle.
    """
    equations = model.equations
    if equations is None:
        return set()
    registers: set[int] = set()
    for program in {*(equations.motion or ()), *(equations.measurement or ())}:
        angles = [a for op, a, _, _ in program.code.tolist() if op in _PERIODIC]
        if program in (equations.measurement or ()):
            angles += program.values[model.is_angle].tolist()
        registers |= program.summands(*angles)
    return {place for place in range(len(model.inputs)) if len(model.states) + place in registers}
