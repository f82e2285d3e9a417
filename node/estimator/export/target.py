"""What is exported, and the memory that it takes."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ....gains_store.errors import InputError, size_text
from ....gains_store.model import Model
from ....gains_store.riccati import variances
from ....gains_store.table import Table
from ..design.prepared import Prepared, inferring, prepare
from ..estimate import diagonal, triangle
from ..gate import PATIENCE, Gate, make_gate
from ..precision import DOUBLE, Precision

MAX_EXPORT_BYTES = 16 * 2**20  # of constant data

# The arrays of jf_design, in its order.
_MODEL = ("stack", "B", "D", "offsets", "initial_state", "measured", "counts", "angles", "allowed")
_TABLE = ("next", "outage", "possible", "gains")
_EXACT = ("noise", "usual", "coupled", "handed", "fading", "edges", "whiteners")
_SENSORS = ("owners", "limits", "patiences", "hops", "marginals")
DESIGN = (*_MODEL, *_TABLE, *_EXACT, *_SENSORS)


@dataclass(frozen=True)
class Target:
    """An estimator, by its arguments, and the precision in which it is to run."""

    source: Table | Model
    precision: Precision = DOUBLE
    gate: float | str | None = None
    patience: int = PATIENCE
    table_only: bool = False
    infer_mode: bool = False

    @property
    def model(self) -> Model:
        return self.source.model if isinstance(self.source, Table) else self.source

    @cached_property
    def limits(self) -> Gate:
        return make_gate(self.gate, self.patience, len(self.model.outputs))

    @cached_property
    def _unrounded(self) -> Prepared:
        if isinstance(self.source, Table):  # refuse at once what is far too large
            _, m, n = self.model.C.shape
            numbers = self.source.gains * (m * (2 * n + m) + 2 * n)
            _check_size(numbers * self.precision.dtype().itemsize)
        prepared = prepare(self.source, "table_only" if self.table_only else "both")
        return inferring(prepared, self.model) if self.infer_mode else prepared

    @cached_property
    def prepared(self) -> Prepared:
        """Rounded to the precision."""
        prepared = self._unrounded
        arrays = {key: v for key, v in prepared._asdict().items() if isinstance(v, np.ndarray)}
        return prepared._replace(**{key: self.rounded(key, v) for key, v in arrays.items()})  # type: ignore[arg-type]

    @cached_property
    def constants(self) -> dict[str, NDArray[Any]]:
        """The arrays that go into flash."""
        prepared, sizes = self.prepared, self.prepared.sizes
        needed = {"D": sizes.has_D, "offsets": sizes.has_offsets, "angles": sizes.has_angles}
        names = (
            (*_MODEL, *_TABLE, *_SENSORS) if self.table_only else (*DESIGN, "prior", "log_chances")
        )
        arrays = {name: getattr(prepared, name) for name in names if needed.get(name, True)}
        arrays |= {"shares": self.limits.shares, "nothing": np.full(sizes.m, self.precision.absent)}
        if isinstance(self.source, Table):
            arrays["gains"] = prepared.gains[..., : 2 * sizes.n + sizes.m]  # without the padding
            arrays["sd"] = np.sqrt(self._unrounded.details[:, diagonal(sizes.n)])
            if self.table_only:
                arrays["prior_sd"] = np.sqrt(variances(self.source.Z))
        found = {name: self.rounded(name, array) for name, array in arrays.items() if array.size}
        _check_size(sum(array.nbytes for array in found.values()))
        return found

    def rounded(self, name: str, array: NDArray[Any]) -> NDArray[Any]:
        if array.dtype.kind != "f":
            return array
        if np.abs(array).max(initial=0) > float(np.finfo(self.precision.dtype).max):
            raise InputError(f"{name} holds numbers too large for --float32")
        return array.astype(self.precision.dtype)

    @property
    def bank_size(self) -> int:
        """The numbers in the filters and the trials of kernel/bank.h."""
        (n, m, *_), (names, _, N) = self.prepared.sizes, self.prepared.sensing
        return N * (
            2 * (self.prepared.prior.size + n + 1) + n + 2 * m + len(names) + triangle(n) + 4
        )

    def footprint(self) -> dict[str, int]:
        """Bytes. RAM is a filter and an estimate, and the stack is the arrays of a step."""
        (n, m, q, *_), real = self.prepared.sizes, self.precision.dtype().itemsize
        height, factor = self.prepared.stack.shape[-1], self.prepared.prior.size
        ram, stack = (4 * n + max(q, 1) + 2) * real + 16, (4 * height + m) * real + m
        if not self.table_only:
            ram += (2 + n + 2 * factor + (n + m + 1) * height) * real + 16
            stack += (5 * height + 4 * n + 4 * m) * real
            stack += (2 * height + n + 2 * m) * real + m if self.model.sensors else 0
        sensors = self.prepared.sizes.sensors
        ram, stack = ram + sensors * (real + 12) + bool(sensors) * 4, stack + sensors * real
        if N := self.prepared.sensing.chances:
            ram += (self.bank_size + N + 1) * real  # with the likeliest mode, and its padding
            stack += (N * (N + 5) + 2 * (n + m) + 3) * real + 13 * m + 4 * N
        flash = sum(array.nbytes for array in self.constants.values())
        design = 26 + 2 * len(DESIGN)  # jf_design with 16-bit pointers, if it is kept
        return {
            "flash_bytes": flash,
            "ram_bytes": ram,
            "avr_ram_bytes": ram + flash + design,
            "stack_bytes": stack,
        }


def _check_size(size: int) -> None:
    if size > MAX_EXPORT_BYTES:
        raise InputError(
            f"the constants would take {size_text(size)} of flash or more, past the limit of "
            f"{size_text(MAX_EXPORT_BYTES)}; compile the table with --max-size"
        )
