"""The validated record of a Markov jump linear system."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..errors import unknown
from ..riccati import Bools, Floats, System


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """A system with N modes, n states, m outputs and q inputs.

        x[k+1] = A[j] x[k] + B[j] u[k] + w[k]       cov w = Q[j]
        y[k]   = C[j] x[k] + v[k]                   cov v = R[j], E[w v'] = S[j]

    Get one from `load_model` or `make_model`, which check it. Its arrays are read-only.
    """

    name: str
    modes: tuple[str, ...]
    states: tuple[str, ...]
    outputs: tuple[str, ...]
    inputs: tuple[str, ...]
    angles: tuple[str, ...]  # outputs in radians, whose innovation is wrapped
    A: Floats  # (N, n, n)
    B: Floats  # (N, n, q)
    C: Floats  # (N, m, n)
    Q: Floats  # (N, n, n)
    R: Floats  # (N, m, m)
    S: Floats  # (N, n, m)
    measured: Bools  # (N, m); C, R and S are 0 for the outputs that a mode does not measure
    transition: Floats  # (N, N); [j, i] = Pr(next mode is i | mode is j)
    initial_mode: Floats  # (N,)
    initial_state: Floats  # (n,)
    initial_covariance: Floats  # (n, n)
    missing: str | None  # the mode of a step of which nothing arrived
    dt: float | None

    def __post_init__(self) -> None:
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False

    def __repr__(self) -> str:
        return f"<Model {self.name!r}: modes {self.modes}, states {self.states}>"

    @cached_property
    def system(self) -> System:
        return System(self.A, self.C, self.Q, self.R, self.S).measuring(self.measured)

    @property
    def _is_angle(self) -> Bools:
        """For each output."""
        return np.array([output in self.angles for output in self.outputs])

    @property
    def _output_counts(self) -> dict[str, int]:
        """How many outputs each mode measures."""
        return dict(zip(self.modes, self.measured.sum(axis=1).tolist(), strict=True))

    @cached_property
    def _indices(self) -> dict[str, int]:
        return {name: j for j, name in enumerate(self.modes)}

    def mode_index(self, name: str | int) -> int:
        """Find a mode by name. An integer is matched as text, never used as a position."""
        try:
            return self._indices[str(name)]
        except KeyError:
            raise unknown("mode", name, self.modes) from None


def thresholds(probabilities: Floats) -> Floats:
    """A uniform draw picks the outcome whose number is the count of thresholds at or below it."""
    sums: Floats = np.cumsum(probabilities, axis=-1)
    return sums / sums[..., -1:]
