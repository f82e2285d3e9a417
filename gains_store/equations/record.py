"""What an extended model has beside its matrices."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from ..riccati import Floats, Indices
from .program import Program

Programs = tuple[Program, ...]  # one for each mode; modes with the same equations share theirs
Texts = Mapping[str, Mapping[str, Any]]  # the tables constants, define, motion and measurement


@dataclass(frozen=True, eq=False, repr=False)
class Equations:
    """The halves of a model that are not affine. The other half is None, and is the matrices.

        x[k+1] = motion[j](x[k], u[k] + e[k]) + w[k]    cov w = process_noise[j]
        y[k]   = measurement[j](x[k], u[k]) + v[k]      var e = input_variances[j]

    If `continuous`, the motion gives dx/dt, and the two noises are spectral densities.
    """

    motion: Programs | None
    measurement: Programs | None  # An output that the mode does not measure is 0.
    continuous: bool  # False where the motion is None, since the matrices are always discrete
    iterations: int  # the most linearisations in one update
    process_noise: Floats  # (N, n, n), and 0 where the motion is None
    input_variances: Floats  # (N, q), likewise
    texts: Texts  # as written at the top of the model, for files to store
    mode_texts: tuple[Texts, ...]  # and in each mode

    def __post_init__(self) -> None:
        self.process_noise.flags.writeable = False
        self.input_variances.flags.writeable = False

    def of_modes(self, modes: Indices) -> "Equations":
        """For a model whose modes are these of this one's."""
        return replace(
            self,
            motion=self.motion and tuple(self.motion[j] for j in modes),
            measurement=self.measurement and tuple(self.measurement[j] for j in modes),
            process_noise=self.process_noise[modes],
            input_variances=self.input_variances[modes],
            mode_texts=tuple(self.mode_texts[j] for j in modes),
        )
