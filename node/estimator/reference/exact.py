"""The exact step behind the gate, and gaps, in numpy: the reference for kernel/step.h."""

from math import hypot, nan
from typing import Any, NamedTuple

import numpy as np

from ....gains_store.model import wrap
from ....gains_store.riccati import Bools, Floats
from .. import factors
from ..design.prepared import Prepared
from ..design.sensors import Sensed
from ..estimate import DIFFUSE, MISSING, REACQUIRED, REJECTED, as_details
from ..factors import Sum, factor_variances
from ..gate import Gate
from ..memory import (
    BRACKETED,
    ENTRY,
    EXACT,
    FOOTING,
    MODE,
    ON_TABLE,
    REFUSED,
    STATE,
    STAY,
    UNGATED,
    UNKNOWN,
    Memory,
)
from ..precision import Precision


class Step(NamedTuple):
    x: Floats
    x_next: Floats
    nis: float
    e: Floats
    flags: int = 0
    details: Floats | None = None  # the covariance and the pivots, if the entry's do not hold


class Exact:
    def __init__(
        self, prepared: Prepared, gate: Gate, memory: Memory, precision: Precision
    ) -> None:
        self._t, self._gate, self._memory, self._precision = prepared, gate, memory, precision
        self._sizes, self._at = prepared.sizes, memory.counts.data
        n, m = prepared.sizes[:2]
        self._outputs, self.whole = slice(2 * n, 2 * n + m), np.ones(m, np.bool_)
        self._counts = prepared.counts.tolist()
        self.limits = (gate.nis_limit * gate.shares).tolist()
        self.sensed = Sensed(memory.sensed, prepared.owners, prepared.patiences, gate.patience)

    @np.errstate(all="ignore")
    def step(self, j: int, y: Floats, sd: Any) -> Step:
        """The Kalman filter's, from the prior in x_next."""
        memory, n, t = self._memory, self._sizes.n, self._t
        self.leave()
        flags = 0 if self.known(memory.upper.diagonal()).all() else self.forget()
        mean, e, present = self.compare(j, y)
        total, shift, pivots, nis = self._measure(j, memory.upper, present, e, sd)
        judged, alone = np.append(e, np.zeros(self._sizes.sensors, e.dtype)), np.zeros_like(e)
        if self._sizes.sensors:
            counts = np.bincount(t.owners, present)
            for k in np.flatnonzero(counts).tolist():
                *_, own, judged[len(e) + k] = self._measure(
                    j, memory.upper, present & (t.owners == k), e, sd
                )
                alone += own
            flags |= MISSING * bool(
                ((counts > 0) & (counts < np.bincount(t.owners, t.measured[j]))).any()
            )
        elif np.count_nonzero(present) < self._counts[j]:
            flags |= MISSING
        verdict, used, forced = self.judge(present, nis, judged)
        if verdict & REACQUIRED:
            self.widen(j, e * forced)
        if verdict:
            total, shift, kept, again = self._measure(j, memory.upper, used, e, sd)
            if self._sizes.sensors:
                pivots = np.where(used, kept, -alone) if used.any() else alone
                nis = again if used.any() else -float(judged[len(e) :].sum())

        x_next, x = (mean[: 2 * n] + shift[: 2 * n]).reshape(2, n)
        details = as_details(total.covariance(slice(n, 2 * n)), pivots)
        self._predict(j, total, memory.upper)
        if self._at[FOOTING] == BRACKETED:
            self._predict(j, self._measure(j, memory.lower, used, e, sd)[0], memory.lower)
        return Step(x, x_next, nis if present.any() else nan, judged, flags | verdict, details)

    def judge(self, present: Bools, nis: float, e: Floats) -> tuple[int, Bools, Bools]:
        """The gate's flags, the outputs to use, and those that it has no more patience with.

        After the innovation, `e` has each sensor's NIS, which is made negative if it is rejected.
        """
        at, count, nothing = self._at, np.count_nonzero(present), np.zeros_like(present)
        ungated, at[UNGATED] = at[UNGATED], max(at[UNGATED] - bool(count), 0)
        if self._sizes.sensors:
            owners, own, forced = self._t.owners, e[len(present) :], nothing
            own[:] = own if ungated else self.signed(own, np.bincount(owners, present).astype(int))
            self.sensed.accept(present & (own >= 0)[owners])
            for k in np.flatnonzero(own < 0).tolist():
                if self.sensed.refuse(k):
                    own[k], forced = -own[k], forced | (present & (owners == k))
                    self.sensed.accept(forced)
            flags = REJECTED * bool((own < 0).any()) | REACQUIRED * bool(forced.any())
            return flags, present & (own >= 0)[owners], forced
        if not count or ungated or nis <= self.limits[count]:
            at[REFUSED] *= not count
            return 0, present, nothing
        if 0 < self._gate.patience <= at[REFUSED]:
            at[REFUSED] = 0
            return REACQUIRED, present, present
        at[REFUSED] = min(at[REFUSED] + 1, self._gate.patience)
        return REJECTED, nothing, nothing

    @np.errstate(all="ignore")
    def leap(self, j: int, steps: int) -> None:
        """Predict over many steps in one mode, by repeated squaring."""
        t, memory, n = self._t, self._memory, self._sizes.n
        given, count, j = j, steps, self.place(j, np.full(self._sizes.m, nan))
        self.leave()
        if self._sizes.table_only:
            memory.upper[:] = 0
        A, Q, pushed = t.stack[j, :, :n], np.zeros_like(memory.upper), memory.u @ t.B[j]
        blind = np.zeros(self._sizes.m, np.bool_)
        self._predict(j, self._measure(j, Q, blind, np.zeros(len(blind)))[0], Q)
        drive = pushed + t.offsets[j, :n]
        self.push()
        while steps:
            if steps & 1:
                memory.x_next[:] = memory.x_next @ A + drive
                for factor in self.factors():
                    factors.refactorise(
                        factors.transform(A, factor), Q, factor, self._precision.tiny
                    )
            factors.refactorise(factors.transform(A, Q), Q, Q, self._precision.tiny)
            A, drive, steps = A @ A, drive + drive @ A, steps >> 1
        memory.x_next -= pushed  # x_next stands before the last input
        self.skipped(given, count)
        if self._sizes.table_only:  # its steps know no variances
            self.forget()

    def skipped(self, j: int, steps: int) -> None:
        """After a gap, the machine starts again at its steady part."""
        sizes, at, j = self._sizes, self._at, self.place(j, np.full(self._sizes.m, nan))
        self.sensed.age(steps)
        at[STATE] = sizes.trie_states if sizes.trie_states < sizes.states else -1
        at[ENTRY], at[MODE], at[STAY] = -1, j, 0

    def place(self, j: int, y: Floats) -> int:
        """The mode of the table's chain, which also says what has arrived."""
        t = self._t
        if self._sizes.phases == 1:
            return j
        arrived = np.bincount(t.owners, abs(y) <= self._precision.huge) > 0
        return j * self._sizes.phases + int(np.choose(arrived, t.hops[self._at[MODE] + 1].T).sum())

    def push(self) -> None:
        """Turn x_next into this step's prior, with the input that was applied since."""
        if self._sizes.q and self._at[MODE] >= 0:
            self._memory.x_next += self._memory.u @ self._t.B[self._at[MODE]]

    def compare(self, j: int, y: Floats) -> tuple[Floats, Floats, Bools]:
        """The mean of the stack [x_next; x; y], the innovation, and which outputs are present."""
        t, memory, sizes, outputs = self._t, self._memory, self._sizes, self._outputs
        mean = memory.x_next.dot(t.stack[j])
        if sizes.has_offsets:
            mean += t.offsets[j]
        if sizes.has_D:
            mean[outputs] += memory.u.dot(t.D[j])
        e, present = y - mean[outputs], self.whole
        if not (self._counts[j] == sizes.m and hypot(*y.tolist()) <= self._precision.huge):
            present = t.measured[j] & (abs(y) <= self._precision.huge)
            e = np.where(present, e, 0)
        return mean, np.where(t.angles, wrap(e), e) if sizes.has_angles else e, present

    def signed(self, nis: Floats, counts: Any) -> Floats:
        """Each sensor's NIS, made negative if it is beyond that sensor's gate."""
        own = self._t.limits[np.arange(len(nis)), counts]
        limits = np.where(own < 0, np.take(self.limits, counts), own)
        return np.where(nis <= limits, nis, -np.fmin(nis, self._precision.overflow))

    def leave(self) -> None:
        """Turn the bounds into factors. Before the first step, `upper` holds the prior already."""
        memory, at = self._memory, self._at
        if at[FOOTING] == ON_TABLE:
            if at[ENTRY] >= 0:
                memory.upper[:] = self._t.handed[at[ENTRY]]
            memory.lower[:] = memory.upper
            for factor, bound in zip((memory.lower, memory.upper), memory.bounds, strict=True):
                np.fill_diagonal(factor, factor.diagonal() * bound)
            at[FOOTING] = BRACKETED if memory.bounds[0] < memory.bounds[1] else EXACT

    def factors(self) -> list[Floats]:
        return [self._memory.upper, self._memory.lower][: 1 + (self._at[FOOTING] == BRACKETED)]

    def _measure(
        self, j: int, factor: Floats, used: Bools, e: Floats, sd: Any = None
    ) -> tuple[Sum, Floats, Floats, float]:
        t, n = self._t, self._sizes.n
        rows = 2 * n + len(e)
        noise = t.noise[j, n:, :rows]
        r, total = noise.diagonal(2 * n), factors.transform(t.stack[j, :, :rows], factor)
        if sd is not None:
            # These noises are replaced. What the model's own had in common with others stays.
            given, noise = ~np.isnan(sd), noise.copy()
            noise[:, 2 * n :][:, given] = 0
            total = Sum(np.vstack([total.columns, noise[given]]), np.append(total.d, r[given]))
            noise[given], r = 0, np.where(given, sd * sd, r)
        if not r.all():
            # An exact sensor must learn nothing from what rounding leaves of its last report.
            r = np.where(used & (r == 0), self._precision.crumb * self._reach(j, factor), r)
        return factors.measure(total, noise, r, used, e, self._precision.tiny)

    def _predict(self, j: int, total: Sum, factor: Floats) -> None:
        factors.refactorise(total, self._t.noise[j], factor, self._precision.tiny)

    def _reach(self, j: int, factor: Floats) -> Floats:
        """The variance that each output would have from the state, were the states independent."""
        C = self._t.stack[j, :, self._outputs].T
        reach: Floats = (C * factor_variances(factor) * C).sum(axis=1)
        return reach

    def known(self, variances: Floats) -> Bools:
        memory = self._memory
        bounded = abs(memory.x_next) <= self._precision.overflow
        return bounded & (variances <= memory.ceiling)

    def forget(self) -> int:
        """Declare the states unknown whose estimate or variance has grown past any use."""
        t, memory = self._t, self._memory
        known = self.known(factor_variances(memory.upper))
        U, d = factors.as_sum(memory.upper)
        kept = Sum(np.where(known, U, 0), np.where(np.isfinite(d), d, 0))
        fresh = np.where(known, 0, np.minimum(UNKNOWN * t.usual, memory.ceiling / 16))
        factors.refactorise(kept, np.diag(fresh), memory.upper, self._precision.tiny)
        np.copyto(memory.x_next, t.initial_state, where=~known)
        self._at[FOOTING], self._at[UNGATED] = EXACT, len(known)
        return DIFFUSE

    def widen(self, j: int, e: Floats) -> None:
        """Drop the correlations, and scale the variances until each innovation is a usual one."""
        memory, precision = self._memory, self._precision
        reach, variances = self._reach(j, memory.upper), factor_variances(memory.upper)
        scale = min((e / reach * e)[reach > precision.tiny].max(initial=1), precision.overflow)
        memory.upper[:] = 0
        wider = np.minimum(scale * variances, memory.ceiling / 16)
        np.fill_diagonal(memory.upper, np.maximum(variances, wider))
        self._at[FOOTING] = EXACT
