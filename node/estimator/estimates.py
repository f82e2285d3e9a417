"""The results of a run. Each field is gathered from the stepper's arrays when it is first read."""

from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...gains_store.model import Model
from ...gains_store.riccati import Bools, Floats, Indices
from .clock import Grid
from .estimate import log_density, rejected_names, without_rejected
from .factors import diagonal_places, triangle_places
from .flags import Flag, flag_words
from .frames import column_names, frame
from .results import Columns, Details, Format

if TYPE_CHECKING:
    from pandas import DataFrame


class Verdicts(NamedTuple):
    """(steps, sensors): how each one fared at the gate. A model that lists none has one."""

    nis: Floats  # NaN where it was absent
    rejected: Bools


class Estimates:
    """The results of many steps: the fields of Estimate, with the step as the first axis."""

    def __init__(
        self,
        model: Model,
        format: Format,
        modes: Indices,
        columns: Columns,
        details: list[Details],
        grid: Grid | None = None,
    ) -> None:
        """`details` are those that the steps wrote, in blocks. `grid` is for a run with stamps."""
        self.x = columns.x
        self.x_next = columns.x_next
        self.nis = columns.nis
        self.probabilities = columns.probabilities
        self.tangents = columns.tangents
        self.priors = columns.priors
        self.pairs = columns.pairs
        self.entries = columns.entries
        self.flag_bits = columns.flags
        self._model = model
        self._format = format
        self._modes = modes
        self._columns = columns
        self._details = details
        self._grid = grid

    def __len__(self) -> int:
        return len(self.x)

    @cached_property
    def cov(self) -> Floats:
        return self._gather("covariances")[:, triangle_places(len(self._model.states))]

    @cached_property
    def sd(self) -> Floats:
        return np.sqrt(self._gather("covariances", diagonal_places(len(self._model.states))))

    @cached_property
    def pivots(self) -> Floats:
        return self._gather("pivots")

    @cached_property
    def innovation(self) -> Floats:
        return np.where(self.pivots != 0, self._columns.innovation, np.nan)

    @cached_property
    def log_likelihood(self) -> Floats:
        pivots = self.pivots
        if self._format.sensors:
            left_out = self._columns.sensor_rejected & (self.entries < 0)[:, None]
            pivots = without_rejected(pivots, left_out, self._format.owners)
        total = log_density(pivots, self.nis)
        if self._columns.log_mixture is not None:
            total += self._columns.log_mixture
        return total

    @property
    def log_chance(self) -> Floats:
        """With inference: that the mode was the one reported, or one of the candidates. Else 0."""
        if self._columns.log_chance is None:
            return np.zeros(len(self))
        return self._columns.log_chance

    @cached_property
    def rejected(self) -> list[tuple[str, ...]]:
        names: list[tuple[str, ...]] = [()] * len(self)
        for k in np.flatnonzero(self.flagged(Flag.REJECTED)):
            names[k] = rejected_names(self._format, self._columns.sensor_rejected[k])
        return names

    @cached_property
    def mode_numbers(self) -> Indices:
        """Each step's mode, or its likeliest."""
        if self.probabilities is None:
            return self._modes
        likeliest: Indices = self.probabilities.argmax(axis=1).astype(np.int32)
        return likeliest

    @cached_property
    def source(self) -> NDArray[np.str_]:
        return np.where(self.entries < 0, self._format.exact_source, "table")

    @cached_property
    def flags(self) -> list[tuple[str, ...]]:
        return list(map(flag_words, self.flag_bits.tolist()))

    def flagged(self, flags: int) -> Bools:
        """Whether each step has any of these flags."""
        return self.flag_bits & np.uint32(flags) > 0

    def verdicts(self) -> Verdicts:
        if not self._format.sensors:
            return Verdicts(self.nis[:, None], self.flagged(Flag.REJECTED)[:, None])
        owned = self._format.owners[:, None] == np.arange(len(self._format.sensors))
        present = (self.pivots != 0) @ owned
        nis = np.where(present, self._columns.sensor_nis, np.nan)
        return Verdicts(nis, self._columns.sensor_rejected)

    def to_frame(self) -> "DataFrame":
        """A pandas DataFrame with the columns of `replay`. k counts from this run's start, or
        from the first stamp."""
        model = self._model
        grid = self._grid or Grid(np.arange(len(self)), 0.0)
        columns = [
            grid.k,
            grid.origin + grid.k * (model.dt or np.nan),
            np.array(model.modes)[self.mode_numbers],
            *self.x.T,
            *self.x_next.T,
            *self.sd.T,
            self.nis,
            self.source,
            self._flag_texts(),
        ]
        if self.probabilities is not None:
            columns += list(self.probabilities.T)
        return frame(column_names(model, self.probabilities is not None), columns)

    def _flag_texts(self) -> NDArray[np.object_]:
        distinct, codes = np.unique(self.flag_bits, return_inverse=True)
        texts = [" ".join(flag_words(bits)) for bits in distinct.tolist()]
        return np.array(texts, dtype=object)[codes]

    def _gather(self, name: str, part: slice | Indices = slice(None)) -> Floats:
        """Some columns of a field of Details, for every step: its own, or else its entry's."""
        written: Floats = np.concatenate([getattr(block, name)[:, part] for block in self._details])
        if len(written) == len(self):
            return written
        # The table alone writes details too, for a step on which it only predicts.
        has_own_details = (self.entries < 0) | self.flagged(Flag.MISSING | Flag.REJECTED)
        # A step off the table reads its first row, which the step's own then replaces.
        rows: Floats = getattr(self._format.table, name)[:, part][np.maximum(self.entries, 0)]
        rows[has_own_details] = written
        return rows
