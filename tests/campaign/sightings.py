"""Outputs that are not affine: ranges and bearings between a vehicle and beacons.

Each is written twice, as the model's text and with numpy, so the truth owes nothing to the product.
The vehicle's states are in its own units, in which the beacons stand on a ring about the origin.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jumpfilter.gains_store.riccati import Floats

from .machines import Output

RANGE = "range"
BEARING = "bearing"  # of the vehicle, from a station
ASPECT = "aspect"  # the bearing of a landmark, from the vehicle's own heading


class Pose(NamedTuple):
    """As arrays of values or as names of states. The heading is in radians."""

    east: Floats | str
    north: Floats | str
    heading: Floats | str


@dataclass(frozen=True)
class Sighting(Output):
    """Its `row` only marks the states on which it depends."""

    kind: str
    direction: float  # of its beacon from the origin, in radians

    def beacon(self, radius: float) -> tuple[float, float]:
        return radius * float(np.cos(self.direction)), radius * float(np.sin(self.direction))

    def value(self, pose: Pose, radius: float) -> Floats:
        """A distance in the unit of the radius, or an angle in radians."""
        east, north = self.beacon(radius)
        if self.kind == RANGE:
            return np.hypot(pose.east - east, pose.north - north)
        if self.kind == BEARING:
            return np.arctan2(pose.north - north, pose.east - east)
        return np.arctan2(north - pose.north, east - pose.east) - pose.heading

    def text(self, pose: Pose, radius: float) -> str:
        east, north = self.beacon(radius)
        if self.kind == RANGE:
            return f"hypot({pose.east} - {east}, {pose.north} - {north})"
        if self.kind == BEARING:
            return f"atan2({pose.north} - {north}, {pose.east} - {east})"
        return f"atan2({north} - {pose.north}, {east} - {pose.east}) - {pose.heading}"
