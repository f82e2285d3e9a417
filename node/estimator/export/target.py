"""What is exported: a filter's constants, in the precision in which it is to run."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ....gains_store.errors import InputError, size_text
from ....gains_store.model import Model
from ....gains_store.riccati import variances
from ....gains_store.table import Table
from ..design import Design, prepare
from ..factors import diagonal_places
from ..gate import PATIENCE, Gate, make_gate
from ..precision import DOUBLE, Precision
from .kernel import design_fields

MAX_EXPORT_BYTES = 16 * 2**20  # of constant data
_FOR_EXACT_STEPS = (
    "noise",
    "usual",
    "coupled",
    "prior",
    "noise_sd",
    "noticed",
    "bends",
    "widening",
)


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

    @property
    def real_bytes(self) -> int:
        return self.precision.dtype().itemsize

    @property
    def gain_height(self) -> int:
        """An export has no vectors, so its gains need no padding."""
        return 2 * len(self.model.states) + len(self.model.outputs)

    @cached_property
    def limits(self) -> Gate:
        return make_gate(self.gate, self.patience, len(self.model.outputs))

    @cached_property
    def design(self) -> Design:
        """Rounded to the precision."""
        arrays = self._unrounded.arrays().items()
        rounded: dict[str, Any] = {name: self.rounded(name, array) for name, array in arrays}
        return replace(self._unrounded, precision=self.precision, **rounded)

    @cached_property
    def constants(self) -> dict[str, NDArray[Any]]:
        """The arrays that go into flash."""
        names = [field.name for field in design_fields() if field.is_array] + ["prior"]
        arrays = {name: getattr(self.design, name) for name in names if self._needs(name)}
        arrays["shares"] = self.limits.shares
        arrays["nothing"] = np.full(len(self.model.outputs), self.precision.absent)
        if isinstance(self.source, Table):
            diagonal = diagonal_places(len(self.model.states))
            arrays["gains"] = self.design.gains[..., : self.gain_height]
            arrays["sd"] = np.sqrt(self._unrounded.covariances[:, diagonal])
            if self.table_only:
                arrays["prior_sd"] = np.sqrt(variances(self.source.Z))
        rounded = {name: self.rounded(name, array) for name, array in arrays.items() if array.size}
        _check_size(sum(array.nbytes for array in rounded.values()))
        return rounded

    def rounded(self, name: str, array: NDArray[Any]) -> NDArray[Any]:
        if array.dtype.kind != "f":
            return array
        if np.abs(array).max(initial=0) > float(np.finfo(self.precision.dtype).max):
            raise InputError(f"{name} holds numbers too large for --float32")
        return array.astype(self.precision.dtype)

    @cached_property
    def _unrounded(self) -> Design:
        if isinstance(self.source, Table):  # refuse at once what is far too large
            gains = len(self.model.outputs) * self.gain_height
            least_of_an_entry = gains + 2 * len(self.model.states)
            _check_size(self.source.gains * least_of_an_entry * self.real_bytes)
        return prepare(self.source, "table_only" if self.table_only else "both", self.infer_mode)

    def _needs(self, name: str) -> bool:
        if name in _FOR_EXACT_STEPS:
            return not self.table_only
        sizes = self.design.sizes
        optional = {
            "D": sizes.has_D,
            "offsets": sizes.has_offsets,
            "angles": sizes.has_angles,
            "angle_states": sizes.has_angle_states,
            "B": not sizes.nonlinear_motion,
        }
        return optional.get(name, True)


def _check_size(size: int) -> None:
    if size > MAX_EXPORT_BYTES:
        raise InputError(
            f"the constants would take {size_text(size)} of flash or more, past the limit of "
            f"{size_text(MAX_EXPORT_BYTES)}; compile the table with --max-size"
        )
