"""A log's steps: a block of them, and a whole log in memory."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..gains_store.files import FilePath
from ..gains_store.model import Model
from ..gains_store.riccati import Floats, Indices
from ..node.estimator.frames import frame
from . import plots
from .blocks import Whole, held

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame


class Steps(NamedTuple):
    """One row for each step that the log has, in the log's order. NaN stands for what it lacks."""

    k: Whole
    t: Floats
    mode: Indices  # or -1
    y: Floats
    sd: Floats
    u: Floats  # acts from its step until a later row has another
    truth: Floats
    repeats: Whole  # further rows of the step, which were not used


@dataclass(frozen=True, eq=False, repr=False)
class Log:
    """Each array has one row a step. Steps of which the log has nothing have no row."""

    model: Model
    steps: Steps
    sparse: bool = False  # such steps are usual, not lost
    notes: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.k)

    def __repr__(self) -> str:
        return f"<Log of {len(self):,} steps for {self.model.name!r}>"

    @property
    def k(self) -> Whole:
        return self.steps.k

    @property
    def t(self) -> Floats | None:
        """In seconds: as stamped, or else from the model's `dt`, if it has one."""
        if not np.isnan(self.steps.t).all():
            return self.steps.t
        return None if self.model.dt is None else self.k.astype(np.float64) * self.model.dt

    @property
    def modes(self) -> NDArray[Any]:
        """Their names, with None where the log does not tell."""
        return np.array([*self.model.modes, None])[self.steps.mode]

    @property
    def y(self) -> Floats:
        return self.steps.y

    @property
    def sd(self) -> Floats:
        return self.steps.sd

    @property
    def u(self) -> Floats:
        """Where the log has none, the last is held, and at first 0."""
        u = self.steps.u
        return held(u, np.isfinite(u), 0.0)

    @property
    def truth(self) -> Floats:
        return self.steps.truth

    def to_frame(self) -> "DataFrame":
        """A pandas DataFrame with the columns of `jumpfilter sim -o`, and any `sd_<output>`."""
        t = self.t
        names = log_columns(self.model, timed=t is not None)
        clock = [] if t is None else [t]
        # A copy of a sensor's last sample would pass for a new one.
        u = self.steps.u if self.model.input_sensors else self.u
        values = [self.k, *clock, self.modes, *self.y.T, *u.T, *self.truth.T]
        if not np.isnan(self.sd).all():
            names.extend(f"sd_{name}" for name in self.model.outputs)
            values.extend(self.sd.T)
        return frame(names, values)

    def plot(self, path: FilePath | None = None) -> "Figure":
        """Draw the outputs, the inputs and the modes, and save the picture if `path` is given."""
        return plots.draw("log", path, self)


def log_columns(model: Model, timed: bool) -> list[str]:
    clock = ["t"] if timed else []
    truths = [f"true_{name}" for name in model.states]
    return ["k", *clock, "mode", *model.outputs, *model.inputs, *truths]
