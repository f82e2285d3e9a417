"""Any step, in numpy: the reference for kernel/step.h, and what runs where there is no compiler.

The extension's Stepper has the same methods. Two invariants hold between steps:

- The machine is walked at every step, on the table or off it.
- The memory bounds the covariance of x_next from both sides, as bracket.py explains.
"""

from math import hypot, nan
from typing import Any, NamedTuple

import numpy as np

from ...gains_store.model import wrap
from ...gains_store.riccati import Bools, Floats, Indices
from . import bracket, factors
from .estimate import (
    DIFFUSE,
    FLAG_WORDS,
    IMPOSSIBLE,
    MISSING,
    OUTAGE,
    REACQUIRED,
    REJECTED,
    Columns,
    Estimate,
    as_details,
)
from .factors import Sum, factor_variances
from .gate import Gate
from .memory import (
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
from .precision import DOUBLE, Precision
from .prepared import Prepared
from .sensing import Sensed


class _Step(NamedTuple):
    x: Floats
    x_next: Floats
    nis: float
    e: Floats
    flags: int = 0
    details: Floats | None = None  # the covariance and the pivots, if the entry's do not hold


# The flags, the outputs that were used, what `_measure` gives, and each sensor's NIS.
_Gated = tuple[int, Bools, tuple[Sum, Floats, Floats, float], Floats]


class Stepper:
    def __init__(
        self, prepared: Prepared, gate: Gate, memory: Memory, precision: Precision = DOUBLE
    ) -> None:
        self._t, self._gate, self._memory, self._precision = prepared, gate, memory, precision
        self._sizes, self._at = prepared.sizes, memory.counts.data
        n, m = prepared.sizes[:2]
        self._outputs, self._whole = slice(2 * n, 2 * n + m), np.ones(m, np.bool_)
        self._bounds: Any = memory.bounds.data
        self._counts = prepared.counts.tolist()
        self._limits = (gate.nis_limit * gate.shares).tolist()
        self._sensed = Sensed(memory.sensed, prepared.owners, prepared.patiences, gate.patience)

    def mode_indices(self, modes: object) -> Indices | None:
        """The modes' indices, where there is a quicker way than one by one."""
        return None

    def step(self, mode: Any, y: Any, u_prev: Any, u: Any, sd: Any = None) -> Estimate | None:
        """None if an argument needs converting, or the table has ended. Nothing changes then."""
        sizes, j = self._sizes, self._t.indices.get(mode) if type(mode) is str else None
        y = self._plain(y, sizes.m)
        if j is None or y is None or self._ended():
            return None
        if sd is not None and (sd := self._plain(sd, sizes.m)) is None:
            return None
        for given in (u_prev, u):
            if given is not None and not self._is_input(self._plain(given, sizes.q)):
                return None
        if u_prev is not None:
            self._memory.u[:] = u_prev
        x, x_next, nis, e, flags, details = self._take(j, y, u, sd)
        own, entry = e.tobytes() + (b"" if details is None else details.tobytes()), self._at[ENTRY]
        source = "online" if entry < 0 else "table"
        return Estimate(
            x, x_next, nis, source, FLAG_WORDS[flags], own, self._t.details, entry, self._t.sensing
        )

    def run(
        self,
        js: Indices,
        ys: Floats,
        us: Floats | None,
        out: Columns,
        details: Floats,
        k: int,
        sds: Floats | None = None,
    ) -> tuple[int, int]:
        """Take steps from k on, while `details` has room. Returns the next k, and the rows used."""
        rows = 0
        while k < len(js) and rows < len(details) and not self._ended():
            step = self._take(int(js[k]), ys[k], *(None if X is None else X[k] for X in (us, sds)))
            out.x[k], out.x_next[k], out.nis[k], out.e[k], out.flags[k], _ = step
            out.entries[k], k = self._at[ENTRY], k + 1
            if step.details is not None:
                details[rows], rows = step.details, rows + 1
        return k, rows

    @np.errstate(all="ignore")
    def skip(self, j: int, steps: int) -> None:
        """Predict over many steps in one mode, by repeated squaring."""
        t, memory, at, n = self._t, self._memory, self._at, self._sizes.n
        j = self._place(j, np.full(self._sizes.m, nan))
        self._sensed.age(steps)
        self._leave()
        if self._sizes.table_only:
            memory.upper[:] = 0
        A, Q, pushed = t.stack[j, :, :n], np.zeros_like(memory.upper), memory.u @ t.B[j]
        blind = np.zeros(self._sizes.m, np.bool_)
        self._predict(j, self._measure(j, Q, blind, np.zeros(len(blind)))[0], Q)
        drive = pushed + t.offsets[j, :n]
        self._push()
        while steps:
            if steps & 1:
                memory.x_next[:] = memory.x_next @ A + drive
                for factor in self._factors():
                    factors.refactorise(
                        factors.transform(A, factor), Q, factor, self._precision.tiny
                    )
            factors.refactorise(factors.transform(A, Q), Q, Q, self._precision.tiny)
            A, drive, steps = A @ A, drive + drive @ A, steps >> 1
        memory.x_next -= pushed  # x_next stands before the last input
        steady = self._sizes.trie_states < self._sizes.states
        at[STATE] = self._sizes.trie_states if steady else -1
        at[ENTRY], at[MODE], at[STAY] = -1, j, 0
        if self._sizes.table_only:  # its steps know no variances
            self._forget()

    def _plain(self, values: Any, size: int) -> Any:
        """The values as an array, if they are floats of the right shape already, and else None."""
        if type(values) is list and all(type(value) is float for value in values):
            values = np.array(values)
        is_array = type(values) is np.ndarray and values.dtype == self._precision.dtype
        return values if is_array and values.shape == (size,) else None

    def _is_input(self, u: Any) -> bool:
        return u is not None and all(abs(value) <= self._precision.huge for value in u.tolist())

    def _ended(self) -> bool:
        return self._sizes.table_only and self._at[STATE] < 0

    def _place(self, j: int, y: Floats) -> int:
        """The mode of the table's chain, which also says what has arrived."""
        t = self._t
        if self._sizes.phases == 1:
            return j
        arrived = np.bincount(t.owners, abs(y) <= self._precision.huge) > 0
        return j * self._sizes.phases + int(np.choose(arrived, t.hops[self._at[MODE] + 1].T).sum())

    def _take(self, j: int, y: Floats, u: Any, sd: Any) -> _Step:
        t, memory, at, sizes = self._t, self._memory, self._at, self._sizes
        if sizes.sensors:
            j = self._place(j, y)
            self._sensed.age(not sizes.table_only)
        if sd is not None:
            sd = np.where((sd >= 0) & (sd <= self._precision.huge), sd, nan)
            sd = None if np.isnan(sd).all() else sd
        self._push()
        if u is not None:
            memory.u[:] = u
        state, stay = at[STATE], at[STAY] % 2**30 + 1 if j == at[MODE] else 1
        entry, flags = state * sizes.modes + j, 0
        in_trie = 0 <= state < sizes.trie_states and (sizes.table_only or at[FOOTING] == ON_TABLE)
        if not t.allowed.item(at[MODE] + 1, j) and (at[MODE] >= 0 or in_trie):
            flags |= IMPOSSIBLE
        if state >= sizes.trie_states and 0 < t.outage.item(j) <= stay:
            flags |= OUTAGE

        if sizes.table_only:
            step: _Step | None = self._table_only_step(entry, j, y)
        else:
            unusual = flags or state < 0 or at[UNGATED] or sd is not None
            step = None if unusual else self._watched_step(entry, j, y)
        at_entry = entry if step else -1
        step = step or self._exact_step(j, y, sd)
        memory.x_next[:] = step.x_next
        at[ENTRY], at[MODE], at[STAY] = at_entry, j, stay
        if state >= 0:
            at[STATE] = t.next.item(entry)
        return step._replace(flags=step.flags | flags) if flags else step

    def _push(self) -> None:
        """Turn x_next into this step's prior, with the input that was applied since."""
        if self._sizes.q and self._at[MODE] >= 0:
            self._memory.x_next += self._memory.u @ self._t.B[self._at[MODE]]

    def _compare(self, j: int, y: Floats) -> tuple[Floats, Floats, Bools]:
        """The mean of the stack [x_next; x; y], the innovation, and which outputs are present."""
        t, memory, sizes, outputs = self._t, self._memory, self._sizes, self._outputs
        mean = memory.x_next.dot(t.stack[j])
        if sizes.has_offsets:
            mean += t.offsets[j]
        if sizes.has_D:
            mean[outputs] += memory.u.dot(t.D[j])
        e, present = y - mean[outputs], self._whole
        if not (self._counts[j] == sizes.m and hypot(*y.tolist()) <= self._precision.huge):
            present = t.measured[j] & (abs(y) <= self._precision.huge)
            e = np.where(present, e, 0)
        return mean, np.where(t.angles, wrap(e), e) if sizes.has_angles else e, present

    def _table_update(self, entry: int, j: int, y: Floats) -> _Step:
        """With the entry's gains. A step that is flagged has only predicted."""
        (mean, e, present), n, count = self._compare(j, y), self._sizes.n, self._counts[j]
        shift, nis, flags = e.dot(self._t.gains[entry]), nan, 0
        own = np.zeros(self._sizes.sensors, e.dtype)
        if present is not self._whole and np.count_nonzero(present) < count:
            flags = MISSING
        elif count:
            root = hypot(*shift[self._outputs].tolist())
            flags = 0 if (nis := root * root) <= self._limits[count] else REJECTED
            if len(own):
                squares: Any = np.bincount(self._t.owners, (self._t.marginals[entry] @ e) ** 2)
                own = self._signed(squares, np.bincount(self._t.owners, present).astype(int))
                flags = REJECTED if (own < 0).any() else 0
        if not flags:
            mean += shift
        return _Step(mean[n : 2 * n], mean[:n], nis, np.append(e, own) if len(own) else e, flags)

    def _signed(self, nis: Floats, counts: Any) -> Floats:
        """Each sensor's NIS, made negative if it is beyond that sensor's gate."""
        own = self._t.limits[np.arange(len(nis)), counts]
        limits = np.where(own < 0, np.take(self._limits, counts), own)
        return np.where(nis <= limits, nis, -np.fmin(nis, self._precision.overflow))

    @np.errstate(all="ignore")
    def _table_only_step(self, entry: int, j: int, y: Floats) -> _Step:
        """The paper's filter, which never leaves the table."""
        t, x = self._t, self._memory.x_next
        lost = ~(abs(x) <= self._precision.overflow)
        np.copyto(x, t.initial_state, where=lost)
        step = self._table_update(entry, j, y)
        if step.flags:
            details = t.priors[entry].copy()
            details[-len(y) :] *= step.flags == REJECTED
            step = step._replace(details=details)
        return step._replace(flags=step.flags | DIFFUSE) if lost.any() else step

    def _watched_step(self, entry: int, j: int, y: Floats) -> _Step | None:
        """The table's step, if its covariance can be believed and the measurement is ordinary."""
        bounds = self._stays(entry, j) or self._joins(entry)
        if bounds is None or (step := self._table_update(entry, j, y)).flags:
            return None
        if (steady := entry - self._sizes.trie_states * self._sizes.modes) >= 0:
            for side, bound in enumerate(bounds):
                kept = self._t.fading.item(steady, side)
                self._bounds[side] = (1 - kept) + kept * bound
        self._at[FOOTING] = ON_TABLE
        if self._counts[j]:
            self._at[REFUSED] = 0
        if self._sizes.sensors:
            self._sensed.accept(self._t.measured[j])
        return step

    def _stays(self, entry: int, j: int) -> tuple[float, float] | None:
        """The bounds, carried over to this entry, if the table may go on serving."""
        at, first = self._at, self._sizes.trie_states * self._sizes.modes
        if at[FOOTING] == ON_TABLE and entry < first:
            return (1, 1) if self._t.possible[entry] else None
        if at[FOOTING] != ON_TABLE or at[ENTRY] < first:  # the end of a trie must join afresh
            return None
        down, up = self._t.edges[at[ENTRY] - first, j].tolist()
        low, high = min(self._bounds[0] * down, 1), max(self._bounds[1] * up, 1)
        return (low, high) if high <= bracket.STAY * low else None

    @np.errstate(all="ignore")
    def _joins(self, entry: int) -> tuple[float, float] | None:
        """The bounds as multiples of this entry's Z, if they are close enough to take over."""
        t, sizes, low, high = self._t, self._sizes, 1.0, 1.0
        self._leave()
        steady = entry - sizes.trie_states * sizes.modes
        if not (sizes.watched and steady >= 0 and self._at[MODE] >= 0 and t.possible[entry]):
            return None
        whitener, floor = t.whiteners[steady, : -sizes.n], t.whiteners[steady, -sizes.n :]
        for factor in self._factors():
            X = factors.transform(whitener.reshape(sizes.n, -1), factor).covariance(slice(sizes.n))
            centre = X.diagonal() + floor  # Gershgorin's circles
            radius = abs(X).sum(axis=1) - X.diagonal()
            low, high = min((centre - radius).min(), low), max((centre + radius).max(), high)
            if not high <= bracket.JOIN * low:
                return None
        return (low, high) if self._known(self._memory.upper.diagonal()).all() else None

    def _leave(self) -> None:
        """Turn the bounds into factors. Before the first step, `upper` holds the prior already."""
        memory, at = self._memory, self._at
        if at[FOOTING] == ON_TABLE:
            if at[ENTRY] >= 0:
                memory.upper[:] = self._t.handed[at[ENTRY]]
            memory.lower[:] = memory.upper
            for factor, bound in zip((memory.lower, memory.upper), memory.bounds, strict=True):
                np.fill_diagonal(factor, factor.diagonal() * bound)
            at[FOOTING] = BRACKETED if memory.bounds[0] < memory.bounds[1] else EXACT

    def _factors(self) -> list[Floats]:
        return [self._memory.upper, self._memory.lower][: 1 + (self._at[FOOTING] == BRACKETED)]

    @np.errstate(all="ignore")
    def _exact_step(self, j: int, y: Floats, sd: Any) -> _Step:
        """The Kalman filter's step, behind the gate."""
        memory, at, n = self._memory, self._at, self._sizes.n
        self._leave()
        flags = 0 if self._known(memory.upper.diagonal()).all() else self._forget()
        mean, e, present = self._compare(j, y)
        gated = self._by_sensor if self._sizes.sensors else self._together
        verdict, used, (total, shift, pivots, nis), own = gated(j, present, e, sd)
        if present.any():
            at[UNGATED] = max(at[UNGATED] - 1, 0)

        x_next, x = (mean[: 2 * n] + shift[: 2 * n]).reshape(2, n)
        details = as_details(total.covariance(slice(n, 2 * n)), pivots)
        self._predict(j, total, memory.upper)
        if at[FOOTING] == BRACKETED:
            self._predict(j, self._measure(j, memory.lower, used, e, sd)[0], memory.lower)
        nis = nis if present.any() else nan
        return _Step(x, x_next, nis, np.append(e, own), flags | verdict, details)

    def _together(self, j: int, used: Bools, e: Floats, sd: Any) -> _Gated:
        at, upper, count = self._at, self._memory.upper, np.count_nonzero(used)
        flags = MISSING if count < self._counts[j] else 0
        total, shift, pivots, nis = self._measure(j, upper, used, e, sd)
        if count and not (at[UNGATED] or nis <= self._limits[count]):
            if 0 < self._gate.patience <= at[REFUSED]:
                flags |= self._widen(j, e)
            else:
                used, flags = np.zeros_like(used), flags | REJECTED
            total, shift, _, _ = self._measure(j, upper, used, e, sd)
        if count:
            at[REFUSED] = min(at[REFUSED] + 1, self._gate.patience) if flags & REJECTED else 0
        return flags, used, (total, shift, pivots, nis), e[:0]

    def _by_sensor(self, j: int, present: Bools, e: Floats, sd: Any) -> _Gated:
        t, upper = self._t, self._memory.upper
        own, alone = np.zeros(self._sizes.sensors, e.dtype), np.zeros_like(e)
        counts = np.bincount(t.owners, present).astype(int)
        for k in np.flatnonzero(counts).tolist():
            *_, pivots, own[k] = self._measure(j, upper, present & (t.owners == k), e, sd)
            alone += pivots
        partial = (counts > 0) & (counts < np.bincount(t.owners, t.measured[j]))
        flags, forced = MISSING if partial.any() else 0, np.zeros_like(present)
        own = own if self._at[UNGATED] else self._signed(own, counts)
        self._sensed.accept(present & (own >= 0)[t.owners])
        for k in np.flatnonzero(own < 0).tolist():
            if self._sensed.refuse(k):
                own[k], forced = -own[k], forced | (present & (t.owners == k))
                self._sensed.accept(forced)
        if forced.any():
            flags |= self._widen(j, e * forced)
        used = present & (own >= 0)[t.owners]
        total, shift, pivots, nis = self._measure(j, upper, used, e, sd)
        if (own < 0).any():
            pivots = np.where(used, pivots, -alone) if used.any() else alone
            flags, nis = flags | REJECTED, nis if used.any() else -float(own.sum())
        return flags, used, (total, shift, pivots, nis), own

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

    def _known(self, variances: Floats) -> Bools:
        memory = self._memory
        bounded = abs(memory.x_next) <= self._precision.overflow
        return bounded & (variances <= memory.ceiling)

    def _forget(self) -> int:
        """Declare the states unknown whose estimate or variance has grown past any use."""
        t, memory = self._t, self._memory
        known = self._known(factor_variances(memory.upper))
        U, d = factors.as_sum(memory.upper)
        kept = Sum(np.where(known, U, 0), np.where(np.isfinite(d), d, 0))
        fresh = np.where(known, 0, np.minimum(UNKNOWN * t.usual, memory.ceiling / 16))
        factors.refactorise(kept, np.diag(fresh), memory.upper, self._precision.tiny)
        np.copyto(memory.x_next, t.initial_state, where=~known)
        self._at[FOOTING], self._at[UNGATED] = EXACT, len(known)
        return DIFFUSE

    def _widen(self, j: int, e: Floats) -> int:
        """Drop the correlations, and scale the variances until each innovation is a usual one."""
        memory, precision = self._memory, self._precision
        reach, variances = self._reach(j, memory.upper), factor_variances(memory.upper)
        scale = min((e / reach * e)[reach > precision.tiny].max(initial=1), precision.overflow)
        memory.upper[:] = 0
        wider = np.minimum(scale * variances, memory.ceiling / 16)
        np.fill_diagonal(memory.upper, np.maximum(variances, wider))
        self._at[FOOTING] = EXACT
        return REACQUIRED
