"""From latitude, longitude and height on WGS 84 to metres east, north and up."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...gains_store.riccati import Floats
from .source import RowError

AXES = ("east", "north", "up")
_EQUATORIAL_RADIUS = 6_378_137.0  # metres
_FLATTENING = 1 / 298.257223563
_MAX_DEGREES = (90, 360)  # of a latitude and a longitude, which some count from 0 to 360


class Position(NamedTuple):
    """A point in degrees and metres, or with arrays many points."""

    latitude: Any
    longitude: Any
    height: Any


class LocalFrame:
    """Axes east, north and up. Their origin is the one given, or else the first fix."""

    def __init__(self, origin: Sequence[float]) -> None:
        self._given = list(origin)
        self.origin: Position | None = None  # until the first fix

    def metres(self, fixes: Floats) -> Floats:
        """From rows of degrees, with or without a height. One that lacks anything is no fix."""
        degrees = fixes[:, :2]
        _check_degrees(degrees)
        # Receivers write 0, 0 until they have a fix.
        is_fix = np.asarray(np.isfinite(fixes).all(axis=1) & degrees.any(axis=1))
        if not is_fix.any():
            return np.full((len(fixes), len(AXES)), np.nan)
        if self.origin is None:
            self.origin = self._origin_for(fixes[is_fix][0])

        latitude, longitude = degrees.T
        has_height = fixes.shape[1] == 3
        height = fixes[:, 2] if has_height else self.origin.height
        moved = _earth_fixed(Position(latitude, longitude, height)) - _earth_fixed(self.origin)
        return np.where(is_fix[:, None], moved @ _local_axes(self.origin).T, np.nan)

    def _origin_for(self, first_fix: Floats) -> Position:
        """What the user has not given comes from the first fix. A height that neither has is 0."""
        coordinates = [*first_fix, 0]
        coordinates[: len(self._given)] = self._given
        latitude, longitude, height, *_ = np.array(coordinates)
        return Position(latitude, longitude, height)


def _check_degrees(degrees: Floats) -> None:
    too_large = (np.abs(degrees) > _MAX_DEGREES).any(axis=1)
    if too_large.any():
        row = int(too_large.argmax())
        latitude, longitude = degrees[row]
        raise RowError(
            f"--geodetic needs degrees, found {latitude:g}, {longitude:g}; convert a column with "
            "--scale",
            row,
        )


def _local_axes(origin: Position) -> Floats:
    """As rows of earth-fixed coordinates."""
    angles = np.radians([origin.latitude, origin.longitude])
    sin_lat, sin_lon = np.sin(angles)
    cos_lat, cos_lon = np.cos(angles)
    east = [-sin_lon, cos_lon, 0]
    north = [-sin_lat * cos_lon, -sin_lat * sin_lon, cos_lat]
    up = [cos_lat * cos_lon, cos_lat * sin_lon, sin_lat]
    return np.array([east, north, up])


def _earth_fixed(position: Position) -> Floats:
    """x, y and z from the centre of the earth, with e2 the squared eccentricity:

    N = radius / sqrt(1 - e2 sin(lat)^2)
    x = (N + h) cos(lat) cos(lon),  y = (N + h) cos(lat) sin(lon),  z = (N (1 - e2) + h) sin(lat)
    """
    latitude = np.radians(position.latitude)
    longitude = np.radians(position.longitude)
    e2 = _FLATTENING * (2 - _FLATTENING)
    N = _EQUATORIAL_RADIUS / np.sqrt(1 - e2 * np.sin(latitude) ** 2)
    from_axis = (N + position.height) * np.cos(latitude)
    x = from_axis * np.cos(longitude)
    y = from_axis * np.sin(longitude)
    z = (N * (1 - e2) + position.height) * np.sin(latitude)
    return np.stack([x, y, z], axis=-1)
