"""A logger's copies of a sensor's last report, which --held tells from new reports."""

import numpy as np

from ...gains_store.errors import unknown
from ...gains_store.model import Model
from ...gains_store.riccati import Bools, Floats
from ..blocks import held
from .plan import Plan


class RepeatFinder:
    """Follows one source's outputs from block to block."""

    def __init__(self, plan: Plan) -> None:
        groups = _output_groups(plan.model)
        for name in plan.options.held:
            if name not in groups:
                raise unknown("output in --held", name, groups)
        self._groups = [groups[name] for name in plan.options.held]
        self._latest = np.full(len(plan.model.outputs), np.nan)

    def find(self, y: Floats) -> Bools:
        repeated = np.zeros(y.shape, np.bool_)
        if not self._groups:
            return repeated
        present = np.isfinite(y)
        latest = held(y, present, self._latest)
        before = np.vstack([self._latest, latest[:-1]])
        self._latest = latest[-1]
        changed = present & (y != before)
        for group in self._groups:
            repeated[:, group] = ~changed[:, group].any(axis=1, keepdims=True)
        return repeated


def _output_groups(model: Model) -> dict[str, list[int]]:
    """By an output's or a sensor's name, the outputs of which any change is a report of all."""
    groups = {name: [i] for i, name in enumerate(model.outputs)}
    for sensor in model.sensors:
        for name in (sensor.name, *sensor.outputs):
            groups[name] = list(model.sensor_outputs(sensor.name))
    return groups
