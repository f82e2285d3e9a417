"""The bounds that depend on the floating-point type. kernel/algebra.h says what they do."""

from typing import Any, NamedTuple

import numpy as np

from ...gains_store.riccati import Floats


class Precision(NamedTuple):
    name: str
    dtype: type[np.floating[Any]]
    huge: float  # an output beyond this counts as missing, so that no square overflows
    overflow: float  # a state beyond this is declared unknown
    absent: float
    tiny: float
    crumb: float
    headroom: float  # times its usual variance, beyond which an update would drown in rounding

    def ceiling(self, usual: Floats) -> Floats:
        """The variances beyond which states are declared unknown."""
        return np.minimum(usual, self.overflow / self.headroom) * self.headroom


DOUBLE = Precision("double", np.float64, 1e100, 1e130, 1e300, 1e-200, 1e-24, 1e20)
SINGLE = Precision("float", np.float32, 1e15, 1e30, 3e38, 1e-36, 1e-10, 1e12)
HUGE = DOUBLE.huge
