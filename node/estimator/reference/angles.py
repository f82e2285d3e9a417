"""States that are angles. They are kept in [-pi, pi], and differ by the shorter way round."""

import numpy as np

from ....gains_store.model import wrap
from ....gains_store.riccati import Floats
from ..design import Design


def wrapped_states(design: Design, x: Floats) -> Floats:
    """Of states, or of differences between them. With no angles, that is the array itself."""
    if not design.sizes.has_angle_states:
        return x
    return np.where(design.angle_states, wrap(x), x)


def wrapped_outputs(design: Design, difference: Floats) -> Floats:
    if not design.sizes.has_angles:
        return difference
    return np.where(design.angles, wrap(difference), difference)
