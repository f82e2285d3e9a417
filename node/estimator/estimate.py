"""What the estimator returns: one step's result, or a whole log's."""

from functools import cached_property
from math import sqrt

import numpy as np
from numpy.typing import NDArray

from ...gains_store.riccati import Floats, Indices, variances


class Estimate:
    """The result of one step. The estimator never touches it again.

    x: the filtered state, given the measurements up to this step.
    x_next: the predicted state of the next step, before its input B u is added.
    cov, sd: the error covariance of x, and the roots of its diagonal.
    nis: the normalised innovation squared, or NaN if nothing was measured.
    source: "table" or "online".
    flags: words for anything unusual; docs/estimator.md lists them.
    """

    __slots__ = ("_covariances", "_index", "flags", "nis", "source", "x", "x_next")

    def __init__(
        self,
        x: Floats,
        x_next: Floats,
        nis: float,
        source: str,
        flags: tuple[str, ...],
        covariances: Floats,
        index: int,
    ) -> None:
        self.x = x
        self.x_next = x_next
        self.nis = nis
        self.source = source
        self.flags = flags
        # Most callers never ask for the covariance, so a step only notes where it stands.
        self._covariances = covariances
        self._index = index

    @property
    def cov(self) -> Floats:
        cov: Floats = self._covariances[self._index]
        return cov

    @property
    def sd(self) -> Floats:
        return np.sqrt(self.cov.diagonal())

    def _sd_list(self) -> list[float]:
        """`sd`, without numpy's overhead, for the paths that need a list at every step."""
        item, at = self._covariances.item, self._index
        return [sqrt(item(at, a, a)) for a in range(len(self.x))]

    def __repr__(self) -> str:
        return f"Estimate(x={self.x}, sd={self.sd}, source={self.source!r}, flags={self.flags})"


class Estimates:
    """The results of many steps: the fields of Estimate, with the step as the first axis."""

    def __init__(self, steps: int, covariances: Floats) -> None:
        n = covariances.shape[-1]
        # Fresh memory costs more than the steps do. One large block gets huge pages.
        block = np.empty(steps * (2 * n + 2))
        self.x: Floats = block[: steps * n].reshape(steps, n)
        self.x_next: Floats = block[steps * n : 2 * steps * n].reshape(steps, n)
        self.nis: Floats = block[2 * steps * n : steps * (2 * n + 1)]
        self._covariances = covariances
        self._entries: Indices = block[steps * (2 * n + 1) :].view(np.int32)[:steps]
        self._unusual: dict[int, Estimate] = {}  # the steps that a table entry does not describe

    def _store(self, k: int, estimate: Estimate) -> None:
        self.x[k], self.x_next[k], self.nis[k] = estimate.x, estimate.x_next, estimate.nis
        self._entries[k] = estimate._index
        if estimate.flags or estimate._covariances is not self._covariances:
            self._unusual[k] = estimate

    def __len__(self) -> int:
        return len(self.x)

    @cached_property
    def cov(self) -> Floats:
        cov = self._covariances[self._entries]
        for k, estimate in self._unusual.items():
            cov[k] = estimate.cov
        return cov

    @cached_property
    def sd(self) -> Floats:
        sd = np.sqrt(variances(self._covariances)[self._entries])
        for k, estimate in self._unusual.items():
            sd[k] = estimate.sd
        return sd

    @cached_property
    def source(self) -> NDArray[np.str_]:
        source = np.full(len(self), "table", dtype="U6")
        source[list(self._unusual)] = [estimate.source for estimate in self._unusual.values()]
        return source

    @cached_property
    def flags(self) -> list[tuple[str, ...]]:
        return [self._unusual[k].flags if k in self._unusual else () for k in range(len(self))]
