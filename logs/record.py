"""A log held in memory."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from ..gains_store.errors import extra
from ..gains_store.model import Model
from ..gains_store.riccati import Floats

if TYPE_CHECKING:
    from pandas import DataFrame


@dataclass(frozen=True, eq=False, repr=False)
class Log:
    """Each array has one row a step. `Estimator.run(log.modes, log.y, log.u)` filters it."""

    model: Model
    k: NDArray[np.int64]
    modes: NDArray[np.str_]
    y: Floats  # NaN where nothing was measured
    u: Floats  # acts from its step to the next
    truth: Floats  # the state

    def __len__(self) -> int:
        return len(self.k)

    def __repr__(self) -> str:
        return f"<Log of {len(self):,} steps for {self.model.name!r}>"

    @property
    def t(self) -> Floats | None:
        """In seconds, if the model has a `dt`."""
        return None if self.model.dt is None else self.k.astype(np.float64) * self.model.dt

    def to_frame(self) -> "DataFrame":
        """A pandas DataFrame with the columns of `jumpfilter sim -o`."""
        with extra("pandas", "to_frame"):
            from pandas import DataFrame
        clock = [] if self.t is None else [self.t]
        values = [self.k, *clock, self.modes, *self.y.T, *self.u.T, *self.truth.T]
        return DataFrame(dict(enumerate(values))).set_axis(log_columns(self.model), axis=1)


def log_columns(model: Model) -> list[str]:
    clock, truths = [] if model.dt is None else ["t"], [f"true_{name}" for name in model.states]
    return ["k", *clock, "mode", *model.outputs, *model.inputs, *truths]
