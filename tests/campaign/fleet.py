"""A vehicle from a seed: how it moves, and the sensors that find its place and its heading."""

from dataclasses import replace

import numpy as np

from .axes import Shape, draw_axis
from .chance import Chance
from .machines import (
    DT_SHARES,
    INPUT_SHARES,
    Output,
    Source,
    draw_givers,
    draw_sensor,
    draw_switching,
    draw_unit,
)
from .sightings import ASPECT, BEARING, RANGE, Sighting
from .vehicles import EAST, HEADING, NORTH, Vehicle

_ROVER_SHARE = 0.6
_TAG_FIXES = ("ranges", "anchors", "radar")
_ROVER_FIXES = (*_TAG_FIXES, "gnss", "gnss", "landmarks")
# A rover with no sensor of its heading must be quick, and begin with some idea of that.
_BLIND_SHARE = 0.5  # of those that can be so quick
_BLIND_PACE = (2.0, 4.0)  # noises a step
_BLIND_PRIOR = 0.3  # radians
_CRUISE = 1.2  # times the most that its input adds to that, or takes away


def draw_vehicle(seed: int, must_run_freely: bool) -> Vehicle:
    chance = Chance(seed, "vehicle")
    triggered = not must_run_freely and chance.happens(0.6)
    is_rover = chance.happens(_ROVER_SHARE)
    dt = chance.weighted(DT_SHARES)
    inputs_from = chance.weighted(INPUT_SHARES)
    shapes = _draw_shapes(chance, is_rover, has_inputs=inputs_from != "none")
    givers = draw_givers(chance, shapes, inputs_from, dt, triggered)

    outfit = _Outfit(chance, shapes, dt)
    kinds = _ROVER_FIXES if is_rover else _TAG_FIXES
    outfit.add_fix(chance.pick(kinds))
    if len(outfit.sensors) == 1 and chance.happens(0.35):
        outfit.add_fix(chance.pick([kind for kind in kinds if kind != "anchors"]))
    is_blind = is_rover and not outfit.sees_heading
    if is_blind and not (triggered and chance.happens(_BLIND_SHARE)):
        outfit.add_compass()
        is_blind = False

    period = max(sensor.period for sensor in outfit.fixes[0])
    axes = [draw_axis(chance, shape, period, dt, triggered) for shape in shapes]
    is_badly_scaled = chance.happens(0.3)
    units = [draw_unit(chance, axis, is_badly_scaled) for axis in axes]
    units[NORTH] = units[EAST]
    cruise = _CRUISE * axes[EAST].speed if is_rover else 0.0
    if is_blind:
        cruise += chance.between(*_BLIND_PACE) / dt
        axes[HEADING] = replace(axes[HEADING], reach=_BLIND_PRIOR / units[HEADING])
    return Vehicle(
        dt,
        triggered,
        axes,
        outfit.sensors + givers,
        outfit.outputs,
        units,
        draw_switching(chance, dt, outfit.sensors[0]),
        has_table=False,
        fixes=outfit.fixes,
        cruise=cruise,
        is_continuous=is_rover and chance.happens(0.5),
        clearance=chance.between(1.3, 3),
    )


def _draw_shapes(chance: Chance, is_rover: bool, has_inputs: bool) -> list[Shape]:
    if not is_rover:
        states = chance.pick((2, 2, 3) if has_inputs else (1, 2, 2, 3))
        return [Shape(states, driven=1 if has_inputs else None)] * 2
    if not has_inputs:
        return [Shape(1), Shape(1), Shape(2, is_angle=True)]
    gyro = Shape(chance.pick((1, 2)), driven=0, is_angle=True)
    return [Shape(1, driven=0), Shape(1), gyro]


class _Outfit:
    """The sensors that have outputs, as they are drawn."""

    def __init__(self, chance: Chance, shapes: list[Shape], dt: float) -> None:
        self._chance = chance
        self._dt = dt
        counts = [shape.states for shape in shapes]
        self._rows = np.eye(sum(counts))[np.cumsum([0, *counts[:-1]])]  # for each axis
        self.sensors: list[Source] = []
        self.outputs: list[Output] = []
        self.fixes: list[list[Source]] = []

    @property
    def sees_heading(self) -> bool:
        return any(output.axis == HEADING for output in self.outputs)

    def add_fix(self, kind: str) -> None:
        beacons = self._chance.pick((3, 4))
        first = self._chance.between(0, 2 * np.pi)
        directions = first + 2 * np.pi * np.arange(beacons) / beacons
        ranges = [self._sighting(RANGE, direction) for direction in directions]
        reports = {
            "gnss": [[Output(self._rows[axis], 1.0, axis) for axis in (EAST, NORTH)]],
            "ranges": [ranges],
            "anchors": [[each] for each in ranges],
            "radar": [[ranges[0], self._sighting(BEARING, first)]],
            "landmarks": [[*ranges[:3], self._sighting(ASPECT, first)]],
        }[kind]
        self.fixes.append([self._add_sensor(outputs) for outputs in reports])

    def add_compass(self) -> None:
        self._add_sensor([Output(self._rows[HEADING], 1.0, HEADING)])

    def _sighting(self, kind: str, direction: float) -> Sighting:
        axes = HEADING + (kind == ASPECT)
        return Sighting(self._rows[:axes].sum(axis=0), 1.0, axes - 1, kind, float(direction))

    def _add_sensor(self, outputs: list[Output]) -> Source:
        sensor = draw_sensor(self._chance, f"sensor{len(self.sensors)}", self._dt)
        sensor.outputs = [len(self.outputs) + i for i in range(len(outputs))]
        self.outputs += outputs
        self.sensors.append(sensor)
        return sensor
