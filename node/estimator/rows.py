"""What a run of many steps is given."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...gains_store.riccati import Floats, Indices

ANY_MODE = -1  # in place of a mode's number, where it is to be inferred


class Rows(NamedTuple):
    """Checked, contiguous arrays with one row a step. NaN stands for a missing y or sd."""

    modes: Indices  # the model's, by number
    ys: Floats
    us: Floats | None = None  # each step's own input; without them the latest is held
    u_prevs: Floats | None = None  # the input from the step before, in place of the one held
    sds: Floats | None = None
    waits: NDArray[np.int64] | None = None  # idle steps before each row, with the input held
    idle_modes: Indices | None = None  # of those steps
    held_variances: Floats | None = None  # for `Runner.allow_for_held`, just before each row's step
    # Where the rows are of several runs: the Prior of each, by its first row, from row 0 on.
    priors: dict[int, Any] | None = None
