"""The bounds that depend on the floating-point type."""

from typing import Any, NamedTuple

import numpy as np

from ...gains_store.riccati import Floats


class Precision(NamedTuple):
    """A floating-point type, and the numbers beyond which a filter cannot rely on it."""

    name: str  # in C
    dtype: type[np.floating[Any]]
    huge: float  # an output beyond this counts as missing, so that no square overflows
    overflow: float  # a state beyond this is declared unknown
    absent: float  # stands for a missing output in exported C, where NaN is awkward to write
    tiny: float  # a variance that counts as 0, so that no inverse overflows
    crumb: float  # what rounding can leave of a variance that should be 0, as a share
    headroom: float  # times its usual variance, beyond which an update would drown in rounding

    def ceiling(self, usual: Floats) -> Floats:
        """The variances beyond which states are declared unknown."""
        return np.minimum(usual, self.overflow / self.headroom) * self.headroom


DOUBLE = Precision(
    name="double",
    dtype=np.float64,
    huge=1e100,
    overflow=1e130,
    absent=1e300,
    tiny=1e-200,
    crumb=1e-24,
    headroom=1e20,
)
SINGLE = Precision(
    name="float",
    dtype=np.float32,
    huge=1e15,
    overflow=1e30,
    absent=3e38,
    tiny=1e-36,
    crumb=1e-10,
    headroom=1e12,
)
HUGE = DOUBLE.huge
