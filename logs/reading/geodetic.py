"""From latitude, longitude and height on WGS 84 to metres east, north and up."""

from collections.abc import Sequence

import numpy as np

from ...gains_store.riccati import Floats
from .source import RowError

AXES = ("east", "north", "up")
_RADIUS, _FLATTENING = 6_378_137.0, 1 / 298.257223563


class LocalFrame:
    """Its origin is the one given, or else the first fix."""

    def __init__(self, origin: Sequence[float]) -> None:
        self._given = list(origin)
        self.origin: Floats | None = None

    def __call__(self, fixes: Floats) -> Floats:
        """Rows of degrees, with or without a height. One that lacks anything is no fix."""
        if (wrong := (np.abs(fixes[:, :2]) > (90, 360)).any(axis=1)).any():
            raise RowError(
                "--geodetic needs degrees, found {:g}, {:g}; convert a column with --scale".format(
                    *fixes[wrong][0]
                ),
                int(wrong.argmax()),
            )
        # Receivers write 0, 0 until they have a fix.
        good = np.asarray(np.isfinite(fixes).all(axis=1) & fixes[:, :2].any(axis=1))
        if not good.any():
            return np.full((len(fixes), 3), np.nan)
        if self.origin is None:
            self.origin = np.array([*self._given, *[*fixes[good][0], 0][len(self._given) :]])[:3]
        heights = fixes[:, 2] if fixes.shape[1] == 3 else self.origin[2]
        moved = _earth_fixed(fixes[:, 0], fixes[:, 1], heights) - _earth_fixed(*self.origin)
        (sin_lat, sin_lon), (cos_lat, cos_lon) = (
            f(np.radians(self.origin[:2])) for f in (np.sin, np.cos)
        )
        axes = [
            [-sin_lon, cos_lon, 0],
            [-sin_lat * cos_lon, -sin_lat * sin_lon, cos_lat],
            [cos_lat * cos_lon, cos_lat * sin_lon, sin_lat],
        ]
        return np.where(good[:, None], moved @ np.transpose(axes), np.nan)


def _earth_fixed(latitude: Floats, longitude: Floats, height: Floats) -> Floats:
    latitude = np.radians(latitude)
    longitude = np.radians(longitude)
    squared = _FLATTENING * (2 - _FLATTENING)
    normal = _RADIUS / np.sqrt(1 - squared * np.sin(latitude) ** 2)
    across = (normal + height) * np.cos(latitude)
    up = (normal * (1 - squared) + height) * np.sin(latitude)
    return np.stack([across * np.cos(longitude), across * np.sin(longitude), up], axis=-1)
