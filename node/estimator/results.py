"""What a stepper writes for each step, and how that lies in memory.

The layout is stated here alone. Both steppers are handed the arrays by name.
"""

from math import prod
from struct import Struct, calcsize
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...gains_store.model import Model
from ...gains_store.riccati import Bools, Floats, Indices
from .factors import VECTOR, triangle_size


class Columns(NamedTuple):
    """What every step has, with the step as the first axis."""

    x: Floats
    x_next: Floats
    nis: Floats
    innovation: Floats  # with 0 for absent outputs
    sensor_nis: Floats  # of each sensor that the model lists, against the prior alone
    sensor_rejected: Bools
    entries: Indices  # that served the step, or else the complement of its hindrances
    flags: NDArray[np.uint32]
    # Only where modes are inferred:
    probabilities: Floats | None = None
    log_chance: Floats | None = None  # that the mode was one of the step's candidates
    log_mixture: Floats | None = None  # the mixture's log-likelihood less the likeliest mode's
    # Only on request, for known modes and a measurement that is not affine: (m, n + 1), the C and
    # the innovation of the update's last linearisation, with 0 for the outputs that it did not use.
    tangents: Floats | None = None
    # Only on request, where modes are inferred. A step that had one pair leaves `pairs` at 0.
    priors: Floats | None = None  # (modes, n) the x that each last mode has predicted
    pairs: Floats | None = None  # (modes, motions, ...) its share of the mode, x and a triangle


class Details(NamedTuple):
    """What a table holds for each entry, and so what only a step off the table has to write."""

    pivots: Floats  # each innovation's variance given the outputs before it; 0 if it was absent
    covariances: Floats  # of x, as triangles


class Record(NamedTuple):
    """Room for one step's results, which an Estimate keeps as a copy of the block's bytes."""

    block: NDArray[np.uint8]
    brief_size: int  # of its first part, which is all but the details
    columns: Columns
    details: Details


def exact_source(model: Model) -> str:
    """The `source` of a step that no table served."""
    return "extended" if model.equations else "online"


class Format:
    """How one design's results are stored, and what it takes to read them.

    sensors: the names of those that the model lists.
    owners: for each output, the number of its sensor.
    inferred: the number of modes, if they are inferred, and else 0.
    table: the details of each entry.
    exact_source: the `source` of a step that no table served.
    """

    def __init__(
        self,
        n: int,
        sensors: tuple[str, ...],
        owners: Indices,
        inferred: int,
        table: Details,
        exact_source: str = "online",
    ) -> None:
        self.sensors = sensors
        self.owners = owners
        self.inferred = inferred
        self.table = table
        self.exact_source = exact_source
        self._table_pivots = table.pivots.data
        self._table_covariances = table.covariances.data
        self._n = n
        self._outputs = len(owners)
        self._triangle = triangle_size(n)

        # The wider types come first, so that any number of rows keeps each array aligned.
        columns: list[Any] = [
            ("x", np.float64, (n,)),
            ("x_next", np.float64, (n,)),
            ("nis", np.float64),
            ("innovation", np.float64, (self._outputs,)),
            ("sensor_nis", np.float64, (len(sensors),)),
        ]
        if inferred:
            columns += [
                ("probabilities", np.float64, (inferred,)),
                ("log_chance", np.float64),
                ("log_mixture", np.float64),
            ]
        columns += [
            ("entries", np.int32),
            ("flags", np.uint32),
            ("sensor_rejected", np.bool_, (len(sensors),)),
        ]
        details = [
            ("pivots", np.float64, (self._outputs,)),
            ("covariances", np.float64, (self._triangle,)),
        ]
        self._columns = _places(columns)
        self._fields = _places(columns + details)
        self._row_size = np.dtype(columns).itemsize
        self._record_size = np.dtype(columns + details, align=True).itemsize
        self.brief_size = self._fields["pivots"].offset
        self.owner_numbers: list[int] = owners.tolist()
        self.owner_names = [sensors[owner] for owner in self.owner_numbers] if sensors else []
        self._diagonal = _diagonal_reader(n)

    def __reduce__(self) -> tuple[Any, ...]:
        """So that results can be pickled, which the readers cannot."""
        layout = (self._n, self.sensors, self.owners, self.inferred)
        return Format, (*layout, self.table, self.exact_source)

    @property
    def detail_size(self) -> int:
        """The numbers in one row of details."""
        return self._outputs + self._triangle

    def columns(self, steps: int) -> Columns:
        # Fresh memory costs more than the steps do, and one large block gets huge pages.
        return self._columns_in(np.empty(steps * self._row_size, np.uint8), steps)

    def details(self, rows: int) -> Details:
        """In one block too. The covariances have spare rows, as the kernel writes whole vectors."""
        for_pivots = rows * self._outputs
        block = np.empty(for_pivots + (rows + VECTOR) * self._triangle)
        pivots = block[:for_pivots].reshape(rows, self._outputs)
        return Details(pivots, block[for_pivots:].reshape(-1, self._triangle))

    def record(self) -> Record:
        spare = VECTOR * np.dtype(np.float64).itemsize
        block = np.zeros(self._record_size + spare, np.uint8)
        pivots = self.read(block, "pivots")
        covariances = block[self._fields["covariances"].offset :].view(np.float64)
        details = Details(pivots[None], covariances[None])
        return Record(block, self.brief_size, self._columns_in(block, 1), details)

    def read(self, record: bytes | NDArray[np.uint8], name: str) -> NDArray[Any]:
        """One field of a record."""
        place = self._fields[name]
        return np.ndarray((), place.dtype, record, place.offset)

    # A node reads a few numbers of every estimate. These three do that without numpy, whose calls
    # would add a twentieth to its round trip.

    def numbers(self, record: bytes, name: str) -> tuple[Any, ...]:
        """One field of a record, as Python's numbers."""
        place = self._fields[name]
        return place.reader.unpack_from(record, place.offset)

    def pivots(self, record: bytes, entry: int) -> tuple[float, ...]:
        """A step's own, or else its entry's."""
        if len(record) > self.brief_size:
            return self.numbers(record, "pivots")
        reader = self._fields["pivots"].reader
        return reader.unpack_from(self._table_pivots, entry * reader.size)

    def variances(self, record: bytes, entry: int) -> tuple[float, ...]:
        """A step's own, or else its entry's."""
        if len(record) > self.brief_size:
            return self._diagonal.unpack_from(record, self._fields["covariances"].offset)
        return self._diagonal.unpack_from(self._table_covariances, entry * self._diagonal.size)

    def _columns_in(self, block: NDArray[np.uint8], steps: int) -> Columns:
        arrays: dict[str, Any] = {
            name: np.ndarray(steps, place.dtype, block, place.offset * steps)
            for name, place in self._columns.items()
        }
        return Columns(**arrays)


class _Place(NamedTuple):
    """Of a field in one row."""

    dtype: np.dtype[Any]  # with the field's shape
    offset: int  # in bytes
    reader: Struct


def _places(fields: list[Any]) -> dict[str, _Place]:
    places = {}
    for name, (dtype, offset, *_) in (np.dtype(fields, align=True).fields or {}).items():
        places[name] = _Place(dtype, offset, Struct(f"{prod(dtype.shape)}{dtype.base.char}"))
    return places


def _diagonal_reader(n: int) -> Struct:
    """For a triangle of doubles, whose row a has a numbers before its variance."""
    return Struct("".join(f"{a * calcsize('d')}xd" for a in range(n)))
