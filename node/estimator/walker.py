"""The ordinary step, in numpy: on the table, with every output present and nothing in doubt.

A walker serves the steps that it can and hands the others to `_careful_step`, which the Estimator
built on it provides. A step that it hands over has changed nothing. kernel/module.c is the same
class in C.
"""

from collections.abc import Sequence
from math import hypot, nan
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ...gains_store.riccati import Floats, Indices
from .estimate import Estimate, Estimates
from .kalman import wrap
from .prepared import Prepared

HUGE = 1e100  # an output beyond this counts as missing, so that no square overflows
Outputs = ArrayLike | Sequence[float | None] | None

_FLOAT = np.dtype(np.float64)


class Memory(NamedTuple):
    """All that an estimator carries from one step to the next. Its arrays are never changed."""

    x_next: Floats
    u: Floats  # the latest input
    P: Floats | None  # the covariance of x_next while off the table; None while on it
    state: int  # of the machine
    entry: int  # that the last step read, or -1
    mode: int  # of the last step, or -1
    stay: int  # how many steps that mode has lasted
    ungated: int  # measurements to accept whatever the gate says, after losing track


class Walker:
    def __init__(self, prepared: Prepared, nis_limit: float) -> None:
        self._n, m, q, self._N, _, self._trie_states, self._settled = prepared.sizes
        self._indices, self._nis_limit = prepared.indices, nis_limit
        self._gains, self._covariances = prepared.gains, prepared.covariances
        self._angles = prepared.angles if prepared.angles.any() else None
        self._next, self._possible = prepared.next.data, prepared.possible.data
        self._allowed = prepared.allowed.tolist()
        self._outage = [steps or np.inf for steps in prepared.outage.tolist()]
        self._y_shape, self._u_shape = (m,), (q,)
        self._B, self._C = list(prepared.B) if q else None, list(prepared.C)
        self._measured = [None if row.all() else row for row in prepared.measured]
        self._blind = np.isnan(prepared.blank).tolist()
        # One product gives the priors of x and x_next, and one more all the corrections.
        eye, zero = np.eye(self._n), np.zeros((m, self._n))
        self._stacked = [np.concatenate([eye, A.T, zero]) for A in prepared.A]
        self._memory: tuple[Any, ...]

    def step(self, mode: str | int, y: Outputs, u_prev: ArrayLike | None = None) -> Estimate:
        """Take one measurement and return the estimate.

        mode: the name of this step's mode.
        y: one number for each output, with None or NaN for those that are missing.
        u_prev: the input applied since the last step. By default the last one is held.
        """
        j = self._indices.get(mode) if type(mode) is str else None
        if j is not None and self._ordinary(j):
            values = y if type(y) is np.ndarray else _floats(y)
            if values.dtype is _FLOAT and values.shape == self._y_shape:
                u = self._memory[1] if u_prev is None else _floats(u_prev)
                if u_prev is None or (u.shape == self._u_shape and hypot(*u.tolist()) <= HUGE):
                    estimate = self._table_step(j, values, u)
                    if estimate is not None:
                        return estimate
        return self._careful_step(mode, y, u_prev)

    def _careful_step(self, mode: str | int, y: Any, u_prev: Any = None) -> Estimate:
        raise NotImplementedError

    def _mode_indices(self, modes: object) -> Indices | None:
        """The modes' indices, where there is a quicker way than one by one."""
        return None

    def _ordinary(self, j: int) -> bool:
        """Whether the table vouches for a step in mode j."""
        _, _, P, state, entry, mode, stay, _ = self._memory
        if P is not None or state < 0 or not self._allowed[mode + 1][j]:
            return False
        if state >= self._trie_states:
            if (stay + 1 if j == mode else 1) >= self._outage[j]:
                return False
            if not self._settled and 0 <= entry < self._trie_states * self._N:
                return False
        return bool(self._possible[state * self._N + j])

    def _table_step(self, j: int, y: Floats, u: Floats) -> Estimate | None:
        """Step with the table's gains, unless an output is missing or the gate rejects it."""
        x, _, _, state, _, mode, stay, _ = self._memory
        entry, n = state * self._N + j, self._n
        if self._B is not None and mode >= 0:
            x = x + u.dot(self._B[mode])
        stacked, nis = self._stacked[j].dot(x), nan
        if not self._blind[j]:
            if (measured := self._measured[j]) is not None:
                y = np.where(measured, y, 0.0)
            if not hypot(*y.tolist()) <= HUGE and not np.abs(y).max() <= HUGE:
                return None
            e = y - self._C[j].dot(x)
            if self._angles is not None:
                e = np.where(self._angles, wrap(e), e)
            stacked += e.dot(self._gains[entry])
            nis = hypot(*stacked[2 * n :].tolist())
            nis *= nis
            if not nis <= self._nis_limit:
                return None
        x_next = stacked[n : 2 * n]
        stay = stay + 1 if j == mode else 1
        self._memory = (x_next.copy(), u, None, self._next[entry], entry, j, stay, 0)
        return Estimate(stacked[:n], x_next, nis, "table", (), self._covariances, entry)

    def _table_run(self, js: Indices, ys: Floats, us: Floats, out: Estimates, start: int) -> int:
        """Serve ordinary steps from `start` on. Returns the first step that was not served."""
        for k in range(start, len(js)):
            j = int(js[k])
            u = us[k - 1] if k and us.size else self._memory[1]
            if not self._ordinary(j) or (estimate := self._table_step(j, ys[k], u)) is None:
                return k
            out._store(k, estimate)
        return len(js)


def _floats(values: object) -> Floats:
    """A new array of floats, or one of a shape that no check accepts."""
    try:
        array = np.array(values)
    except ValueError:
        return np.zeros((0, 0))
    return array if array.dtype is _FLOAT else np.zeros((0, 0))
