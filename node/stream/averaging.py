"""One step's inputs, from all the messages that bring some."""

from collections.abc import Sequence
from math import fsum

from ...gains_store.model import Model
from .wire import Input, Values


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
            u[place] = fsum(values) / len(values)  # which no order of the values changes
    return u
