"""Any step, in numpy: the reference for the kernel, and what runs where there is no compiler.

The extension's Stepper has the same methods. Two invariants hold between steps:

- The machine is walked at every step, on the table or off it.
- The memory bounds the covariance of x_next from both sides, as bracket.py explains.
"""

from math import hypot, nan
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ....gains_store.riccati import Floats, Indices
from .. import factors
from ..design import bounds as bracket
from ..design.prepared import NEVER, Prepared
from ..estimate import (
    DIFFUSE,
    FLAG_WORDS,
    IMPOSSIBLE,
    INFERRED,
    MISSING,
    OUTAGE,
    REJECTED,
    Columns,
    Estimate,
)
from ..gate import Gate
from ..memory import (
    ENTRY,
    FOOTING,
    MODE,
    ON_TABLE,
    REFUSED,
    STATE,
    STAY,
    UNGATED,
    Memory,
)
from ..precision import DOUBLE, Precision
from .bank import Bank
from .exact import Exact, Step


class Stepper:
    def __init__(
        self, prepared: Prepared, gate: Gate, memory: Memory, precision: Precision = DOUBLE
    ) -> None:
        self._t, self._memory, self._precision = prepared, memory, precision
        self._sizes, self._at = prepared.sizes, memory.counts.data
        n, m = prepared.sizes[:2]
        self._outputs = slice(2 * n, 2 * n + m)
        self._bounds: Any = memory.bounds.data
        self._counts = prepared.counts.tolist()
        self._exact = exact = Exact(prepared, gate, memory, precision)
        self._bank = (
            Bank(prepared, gate, memory, precision, exact) if prepared.sensing.chances else None
        )

    def mode_indices(self, modes: object) -> Indices | None:
        """The modes' indices, where there is a quicker way than one by one."""
        return None

    def step(self, mode: Any, y: Any, u_prev: Any, u: Any, sd: Any = None) -> Estimate | None:
        """None if an argument needs converting, or the table has ended. Nothing changes then."""
        sizes, j = self._sizes, self._t.indices.get(mode) if type(mode) is str else None
        j, y = -1 if mode is None and self._bank else j, self._plain(y, sizes.m)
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
        waits: NDArray[np.int64] | None = None,
        missing: int = -1,
    ) -> tuple[int, int]:
        """Take steps from k on, while `details` has room. Returns the next k, and the rows used.

        Before each step, `waits` are idle: in the mode `missing`, or the last one if that is -1.
        """
        rows = 0
        while k < len(js) and rows < len(details) and not self._ended():
            if waits is not None and waits[k] > 0 and self._at[MODE] >= 0:
                last = -1 if self._bank else self._at[MODE] // self._sizes.phases
                self.skip(last if missing < 0 else missing, int(waits[k]), True)
                if self._ended():
                    break
            step = self._take(int(js[k]), ys[k], *(None if X is None else X[k] for X in (us, sds)))
            out.x[k], out.x_next[k], out.nis[k], out.e[k], out.flags[k], _ = step
            out.entries[k], k = self._at[ENTRY], k + 1
            if step.details is not None:
                details[rows], rows = step.details, rows + 1
        return k, rows

    def skip(self, j: int, steps: int, may_walk: bool = False) -> None:
        """Pass over steps with nothing measured. If they are walked, a table keeps its place.

        Where the mode is -1, the first are walked in any case, so that the modes' chances settle.
        """
        sizes = self._sizes
        on_table = sizes.table_only or (sizes.watched and sizes.trie_states < sizes.states)
        longest = 1000 if on_table or j < 0 else 16
        walked = min(steps, longest) if may_walk and (j < 0 or steps <= longest) else 0
        for _ in range(walked):
            if not self._ended():
                self._take(j, np.full(sizes.m, nan), None, None)
        if steps > walked:
            (self._bank or self._exact).leap(j, steps - walked)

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

    def _take(self, j: int, y: Floats, u: Any, sd: Any) -> Step:
        memory, bank = self._memory, self._bank
        if self._sizes.sensors:
            self._exact.sensed.age(not self._sizes.table_only)
        if sd is not None:
            sd = np.where((sd >= 0) & (sd <= self._precision.huge), sd, nan)
            sd = None if np.isnan(sd).all() else sd
        self._exact.push()
        if bank:
            bank.push()
        if u is not None:
            memory.u[:] = u
        if bank is None:
            return self._in_mode(j, y, sd)
        (priors, flags, chance), inferred = bank.choose(j, y), INFERRED * (j < 0)
        if np.count_nonzero(priors != NEVER) > 1:
            step, j = bank.step(priors, chance, y, sd)
            self._advance(self._exact.place(j, y), step, False)
            return step._replace(flags=step.flags | flags | inferred)
        bank.collapse(j := int(priors.argmax()) if j < 0 else j)
        step, tail = self._in_mode(j, y, sd), [*np.eye(len(priors))[j], chance, 0]
        return step._replace(e=np.append(step.e, tail), flags=step.flags | inferred)

    def _in_mode(self, j: int, y: Floats, sd: Any) -> Step:
        t, at, sizes, j = self._t, self._at, self._sizes, self._exact.place(j, y)
        state, stay = at[STATE], at[STAY] % 2**30 + 1 if j == at[MODE] else 1
        entry, flags = state * sizes.modes + j, 0
        in_trie = 0 <= state < sizes.trie_states and (sizes.table_only or at[FOOTING] == ON_TABLE)
        if not t.allowed.item(at[MODE] + 1, j) and (at[MODE] >= 0 or in_trie):
            flags |= IMPOSSIBLE
        if state >= sizes.trie_states and 0 < t.outage.item(j) <= stay:
            flags |= OUTAGE

        if sizes.table_only:
            step: Step | None = self._table_only_step(entry, j, y)
        else:
            unusual = flags or state < 0 or at[UNGATED] or sd is not None
            step = None if unusual else self._watched_step(entry, j, y)
        on_table = step is not None
        self._advance(j, step := step or self._exact.step(j, y, sd), on_table)
        return step._replace(flags=step.flags | flags) if flags else step

    def _advance(self, j: int, step: Step, on_table: bool) -> None:
        at = self._at
        entry, self._memory.x_next[:] = at[STATE] * self._sizes.modes + j, step.x_next
        at[STAY] = at[STAY] % 2**30 + 1 if j == at[MODE] else 1
        at[ENTRY], at[MODE] = entry if on_table else -1, j
        if at[STATE] >= 0:
            at[STATE] = self._t.next.item(entry)

    def _table_update(self, entry: int, j: int, y: Floats) -> Step:
        """With the entry's gains. A step that is flagged has only predicted."""
        (mean, e, present), n, count = self._exact.compare(j, y), self._sizes.n, self._counts[j]
        shift, nis, flags = e.dot(self._t.gains[entry]), nan, 0
        own = np.zeros(self._sizes.sensors, e.dtype)
        if present is not self._exact.whole and np.count_nonzero(present) < count:
            flags = MISSING
        elif count:
            root = hypot(*shift[self._outputs].tolist())
            flags = 0 if (nis := root * root) <= self._exact.limits[count] else REJECTED
            if len(own):
                squares: Any = np.bincount(self._t.owners, (self._t.marginals[entry] @ e) ** 2)
                own = self._exact.signed(squares, np.bincount(self._t.owners, present).astype(int))
                flags = REJECTED if (own < 0).any() else 0
        if not flags:
            mean += shift
        return Step(mean[n : 2 * n], mean[:n], nis, np.append(e, own) if len(own) else e, flags)

    @np.errstate(all="ignore")
    def _table_only_step(self, entry: int, j: int, y: Floats) -> Step:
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

    def _watched_step(self, entry: int, j: int, y: Floats) -> Step | None:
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
            self._exact.sensed.accept(self._t.measured[j])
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
        self._exact.leave()
        steady = entry - sizes.trie_states * sizes.modes
        if not (sizes.watched and steady >= 0 and self._at[MODE] >= 0 and t.possible[entry]):
            return None
        whitener, floor = t.whiteners[steady, : -sizes.n], t.whiteners[steady, -sizes.n :]
        for factor in self._exact.factors():
            X = factors.transform(whitener.reshape(sizes.n, -1), factor).covariance(slice(sizes.n))
            centre = X.diagonal() + floor  # Gershgorin's circles
            radius = abs(X).sum(axis=1) - X.diagonal()
            low, high = min((centre - radius).min(), low), max((centre + radius).max(), high)
            if not high <= bracket.JOIN * low:
                return None
        return (low, high) if self._exact.known(self._memory.upper.diagonal()).all() else None
