"""One step's result.

Most callers ask only for x. So a step hands over the rest as the bytes of a record, from which each
field is read when it is wanted. results.py lays that record out.
"""

from itertools import compress
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...gains_store.riccati import Bools, Floats, Indices
from .factors import diagonal_places, triangle_places
from .flags import Flag
from .results import Format

ALL = "all"  # the name of the one sensor of a model that lists none
_REJECTED = Flag.REJECTED.word


class SensorVerdict(NamedTuple):
    """How one sensor's report fared at the gate."""

    name: str
    outputs: int  # that were present
    nis: float  # against the prior alone
    rejected: bool


class Estimate:
    """The result of one step. The estimator never touches it again.

    x: the filtered state, given the measurements up to this step.
    x_next: the predicted state of the next step, before its input B u is added.
    cov, sd: the error covariance of x, and the roots of its diagonal.
    innovation: each output less its prediction, or NaN if it was not measured.
    nis: the normalised innovation squared, or NaN if nothing was measured.
    log_likelihood: the log density of the measurement given those before, or 0 if there was none.
    rejected: the names of the sensors that the gate rejected.
    probabilities: of the modes, where they are inferred, and else None.
    source: "table", "online", or "extended" for a model that is not affine.
    flags: words for anything unusual; docs/estimator.md lists them.
    """

    # extension/estimate.h fills these by name.
    __slots__ = ("_entry", "_record", "flags", "format", "nis", "source", "x", "x_next")

    def __init__(
        self,
        x: Floats,
        x_next: Floats,
        nis: float,
        flags: tuple[str, ...],
        entry: int,
        record: bytes,
        format: Format,
    ) -> None:
        """`record` ends before the details, if the table's `entry` holds them."""
        self.x = x
        self.x_next = x_next
        self.nis = nis
        self.source = format.exact_source if entry < 0 else "table"
        self.flags = flags
        self.format = format
        self._entry = entry
        self._record = record

    def __repr__(self) -> str:
        return f"Estimate(x={self.x}, sd={self.sd}, source={self.source!r}, flags={self.flags})"

    @property
    def cov(self) -> Floats:
        return self._detail("covariances")[triangle_places(len(self.x))]

    @property
    def sd(self) -> Floats:
        return np.sqrt(self._detail("covariances")[diagonal_places(len(self.x))])

    @property
    def innovation(self) -> Floats:
        return np.where(self._detail("pivots") != 0, self._read("innovation"), np.nan)

    @property
    def probabilities(self) -> Floats | None:
        return self._read("probabilities") if self.format.inferred else None

    @property
    def log_likelihood(self) -> float:
        pivots = self._detail("pivots")
        if self.format.sensors and self._entry < 0:
            pivots = without_rejected(pivots, self._read("sensor_rejected"), self.format.owners)
        total = float(log_density(pivots, self.nis))
        if self.format.inferred:
            total += float(self._read("log_mixture"))
        return total

    @property
    def rejected(self) -> tuple[str, ...]:
        if _REJECTED not in self.flags:
            return ()
        return rejected_names(self.format, self._read("sensor_rejected"))

    def with_flags(self, flags: tuple[str, ...]) -> "Estimate":
        """The same step with other flags."""
        if flags == self.flags:
            return self
        return Estimate(
            self.x, self.x_next, self.nis, flags, self._entry, self._record, self.format
        )

    def used_sensors(self) -> list[str]:
        """The listed sensors that were present and not rejected."""
        format = self.format
        present = set(compress(format.owner_names, format.pivots(self._record, self._entry)))
        if self.flags:
            present.difference_update(self.rejected)
        return sorted(present, key=format.sensors.index)

    def variances(self) -> tuple[float, ...]:
        """The squares of `sd`, as Python's numbers."""
        return self.format.variances(self._record, self._entry)

    def hindrances(self) -> int:
        """As off_table.py has them, and negative for a step on the table."""
        return ~self._entry

    def verdicts(self) -> list[SensorVerdict]:
        """For each sensor that was present."""
        format = self.format
        pivots = format.pivots(self._record, self._entry)
        if not format.sensors:
            count = len(pivots) - pivots.count(0)
            rejected = _REJECTED in self.flags
            return [SensorVerdict(ALL, count, self.nis, rejected)] if count else []

        present = list(compress(format.owner_numbers, pivots))  # each output's sensor
        nis = format.numbers(self._record, "sensor_nis")
        rejections = format.numbers(self._record, "sensor_rejected")
        return [
            SensorVerdict(name, present.count(sensor), nis[sensor], rejections[sensor])
            for sensor, name in enumerate(format.sensors)
            if sensor in present
        ]

    def _read(self, name: str) -> NDArray[Any]:
        return self.format.read(self._record, name)

    def _detail(self, name: str) -> Floats:
        """A field of Details: the step's own, or else its entry's."""
        if len(self._record) > self.format.brief_size:
            return self.format.read(self._record, name)
        detail: Floats = getattr(self.format.table, name)[self._entry]
        return detail


def rejected_names(format: Format, sensor_rejected: Bools) -> tuple[str, ...]:
    """For a step that is flagged as rejected."""
    if not format.sensors:
        return (ALL,)
    marks = zip(format.sensors, sensor_rejected.tolist(), strict=True)
    return tuple(name for name, rejected in marks if rejected)


def without_rejected(pivots: Floats, sensor_rejected: Bools, owners: Indices) -> Floats:
    """The pivots of the outputs that an exact step's NIS is about, for one step or for many.

    Those are the outputs that were used, or if there were none, the ones that were rejected.
    """
    used = np.where(sensor_rejected[..., owners], 0, pivots)
    return np.where(used.any(axis=-1, keepdims=True), used, pivots)


def log_density(pivots: Floats, nis: Floats | float) -> Floats:
    """-(nis + the sum of log(2 pi pivot)) / 2, or 0 where no output was present."""
    present = pivots > 0
    logs = np.log(np.where(present, 2 * np.pi * pivots, 1)).sum(axis=-1)
    return np.where(present.any(axis=-1), -(logs + nis) / 2, 0.0)
