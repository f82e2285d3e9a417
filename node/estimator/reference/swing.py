"""What the motion's tangent leaves out, while an angle is so uncertain that it may point anywhere.

A vehicle whose heading is unknown may end anywhere on a circle. The tangent spreads it only across
its supposed track. Every report would then be rejected, and none could correct the heading. So, as
in curvature.py, the bend counts as noise. It is the same at each step until a report comes, so over
j steps it adds up to j^2 times one step's variance.
"""

from math import pi

import numpy as np

from ....gains_store.riccati import Floats
from ..design import Design
from .angles import wrapped_states
from .curvature import MEAN_SQUARE
from .integrate import Integrated, Start, follow

WIDE_ANGLE = 0.0625  # a variance; at this sd, the bend is 3% of the way
WIDEST_SWING = pi / 2  # radians, for a probe; a longer tangent would be no measure of a circle


def swing_variances(design: Design, start: Start, steps: int, integrated: Integrated) -> Floats:
    """For each state, to add to the noise of this motion over so many steps."""
    motion, parts = integrated
    variances = np.zeros_like(start.x)
    for angle in np.flatnonzero((design.blind_steps > 0) & (start.variances > WIDE_ANGLE)).tolist():
        weight = MEAN_SQUARE * design.blind_steps[angle] / steps
        sd = min(np.sqrt(start.variances[angle]), WIDEST_SWING)
        for swing in (sd, -sd):
            swung = start.x.copy()
            swung[angle] += swing
            end = follow(design, start._replace(x=swung), steps, parts)
            miss = wrapped_states(design, end - (motion.x + swing * motion.A[:, angle]))
            variances += np.where(abs(miss) <= design.precision.huge, weight / 2 * miss * miss, 0)
    return variances
