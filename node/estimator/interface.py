"""The estimator: table steps while the table can be believed, exact Kalman steps otherwise.

It knows nothing of sockets, files or clocks. Two invariants hold between steps:

- The machine is walked at every step, on the table or off it.
- `Memory.P` is None exactly when the last step was served by the table.
"""

from collections.abc import Iterable
from functools import partial
from math import inf, nan
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...gains_store.errors import InputError, shown
from ...gains_store.model import checks
from ...gains_store.riccati import Bools, Floats, at_most, predicted_covariance, variances
from ...gains_store.table import END, REJOIN, Table
from . import arguments, kalman
from .backend import Walker
from .estimate import Estimate, Estimates
from .prepared import prepare
from .walker import HUGE, Memory

# Multiples of a state's usual variance. Past the first, double precision could not hold the next
# update, so the state counts as unknown and gets the second.
_CEILING, _DIFFUSE = 1e12, 1e10


class Estimator(Walker):
    """Estimates the state from modes and measurements. Use one from one thread at a time.

    gate: reject a measurement whose Mahalanobis distance is above this.
    table_only: never leave the table. A step with missing data only predicts.
    online: never enter the table. This is the Kalman filter.
    """

    def __init__(
        self,
        table: Table,
        gate: float | None = None,
        *,
        table_only: bool = False,
        online: bool = False,
    ) -> None:
        if not isinstance(table, Table):
            raise InputError(f"expected a Table, as load_table gives, found {shown(table)}")
        if table_only and online:
            raise InputError("--table-only and --online exclude each other")
        if gate is not None and not (isinstance(gate, Real) and gate > 0):
            raise InputError(f"--gate must be a positive distance such as 5, found {shown(gate)}")
        self.table, self._gate = table, gate
        self._model = model = table.model
        self._table_only, self._online = table_only, online
        self._limit = inf if gate is None else float(gate) * float(gate)
        self._prepared = prepare(table)
        super().__init__(self._prepared, self._limit)
        self._systems = [model.system.mode(j) for j in range(len(model.modes))]
        self._steady_start = 0 if table.finite else table.trie_states
        usual = np.maximum(
            variances(model.initial_covariance), variances(table.Z[self._steady_start]).max(axis=0)
        )
        self._usual = np.where(usual > 0, usual, usual.max() or 1.0)
        self.reset()

    def __reduce__(self) -> tuple[Any, ...]:
        options = {"table_only": self._table_only, "online": self._online}
        return partial(type(self), self.table, self._gate, **options), (), self._memory

    def __setstate__(self, memory: tuple[Any, ...]) -> None:
        self._memory = memory

    def reset(self, x: ArrayLike | None = None, cov: ArrayLike | None = None) -> None:
        """Start again at step 0, from the model's prior or from this state and covariance."""
        model, n = self._model, len(self._model.states)
        x_next = model.initial_state if x is None else checks.vector("x", x, n, "states")
        P = model.initial_covariance if cov is None else checks.state_covariance("cov", cov, n)
        in_trie = self.table.trie_states > 0 and cov is None and not self._online
        own = None if in_trie or self._table_only else P
        self._memory = Memory(x_next, np.zeros(len(model.inputs)), own, 0, -1, -1, 0, 0)

    def run(
        self, modes: Iterable[str | int], ys: ArrayLike, us: ArrayLike | None = None
    ) -> Estimates:
        """Take many steps, going on from the last one, with the same results as `step`.

        modes: the name of each step's mode.
        ys: (steps, outputs), with NaN for missing values.
        us: (steps, inputs). As in a log, row k acts from step k to step k + 1.
        """
        model = self._model
        if (js := self._mode_indices(modes)) is None:
            js = arguments.mode_indices(model, modes)
        ys = arguments.outputs("ys", ys, (len(js), len(model.outputs)))
        shape = (len(js), len(model.inputs))
        us = np.zeros((len(js), 0)) if us is None else arguments.inputs("us", us, shape)
        out = Estimates(len(js), self._prepared.covariances)
        k = 0
        while (k := self._table_run(js, ys, us, out, k)) < len(js):
            u_prev = us[k - 1] if k and us.size else None
            out._store(k, self._careful_step(model.modes[js[k]], ys[k], u_prev))
            k += 1
        if us.size:
            self._memory = Memory(*self._memory)._replace(u=us[-1].copy())
        return out

    def _careful_step(self, mode: str | int, y: Any, u_prev: Any = None) -> Estimate:
        """Any step at all. The walker calls this for those that are not ordinary."""
        model, memory = self._model, Memory(*self._memory)
        j, m = model.mode_index(mode), len(model.outputs)
        y = np.full(m, nan) if y is None else arguments.outputs("y", y, (m,))
        if u_prev is not None:
            memory = memory._replace(u=arguments.inputs("u_prev", u_prev, memory.u.shape))
        if self._table_only and memory.state == END:
            raise InputError(
                f"the table ends after {len(self.table.mse) - 1} steps; compile it without "
                "--finite, or run without --table-only"
            )
        flags, P = self._doubts(memory, j)
        if self._table_only:
            memory, flags = self._bounded(memory, flags)
            self._memory = memory
        if self._table_only or self._can_join(memory, j, P, flags):
            estimate = self._table_step(j, y, memory.u)
            if estimate is not None:
                estimate.flags = flags
                return estimate
        if P is None or self._table_only:
            P = self.table.Z[memory.state, j]
        memory, flags = self._bounded(memory._replace(P=P), flags)
        return self._kalman_step(memory, j, y, flags)

    def _doubts(self, memory: Memory, j: int) -> tuple[tuple[str, ...], Floats | None]:
        """Flags for what the model does not expect of mode j now, and the prior's covariance.

        The covariance is None if the table's holds.
        """
        table, model = self.table, self._model
        flags: tuple[str, ...] = ()
        steady, stay = memory.state >= table.trie_states, _stay(memory, j)
        if memory.mode >= 0:
            flags += ("impossible",) if model.transition[memory.mode, j] == 0 else ()
        elif not steady and memory.P is None:
            flags += ("impossible",) if model.initial_mode[j] == 0 else ()
        if steady and 0 < table.outage_steps[j] <= stay:
            flags += ("outage",)
        if memory.P is not None or self._ordinary(j):
            return flags, memory.P
        if flags == ("outage",) and stay == table.outage_steps[j]:
            return flags, table.outage_covariance[j]
        return flags, self._covariance(memory)

    def _covariance(self, memory: Memory) -> Floats:
        """The covariance of x_next, on the table or off it."""
        if memory.P is not None:
            return memory.P
        if memory.entry < 0:
            return self._model.initial_covariance
        at = divmod(memory.entry, len(self._model.modes))
        return predicted_covariance(self._systems[at[1]], self.table.Z[at], self.table.M[at])

    def _can_join(self, memory: Memory, j: int, P: Floats | None, flags: tuple[str, ...]) -> bool:
        if P is None:
            return True
        if self._online or flags or memory.state == END or not self.table.possible[memory.state, j]:
            return False
        # The floor lets a state without noise count as known before its variance underflows.
        bound = REJOIN * self.table.Z[memory.state, j] + np.diag(1e-20 * self._usual)
        return bool((P.diagonal() <= bound.diagonal()).all() and at_most(P, bound))

    def _bounded(self, memory: Memory, flags: tuple[str, ...]) -> tuple[Memory, tuple[str, ...]]:
        """Declare states unknown whose estimate or variance has grown past any use."""
        known = np.abs(memory.x_next) <= 1e30 * HUGE
        if memory.P is not None:
            known &= memory.P.diagonal() <= _CEILING * self._usual
        if known.all():
            return memory, flags
        return self._forgotten(memory, ~known), (*flags, "diffuse")

    def _forgotten(self, memory: Memory, unknown: Bools) -> Memory:
        x_next = np.where(unknown, self._model.initial_state, memory.x_next)
        P = memory.P
        if P is not None:
            P = np.where(unknown | unknown[:, None], np.diag(_DIFFUSE * self._usual), P)
        return memory._replace(x_next=x_next, P=P, ungated=len(x_next))

    def _kalman_step(self, memory: Memory, j: int, y: Floats, flags: tuple[str, ...]) -> Estimate:
        model, system, P = self._model, self._systems[j], self._covariance(memory)
        x = memory.x_next
        if memory.mode >= 0 and model.inputs:
            x = x + model.B[memory.mode] @ memory.u
        present = model.measured[j] & (np.abs(y) <= HUGE)
        if (present != model.measured[j]).any():
            flags += ("missing",)
            system = system.measuring(present)
        step, nis, ungated = None, nan, memory.ungated
        if present.any() and not (self._table_only and "missing" in flags):
            e = kalman.innovation(system, x, y, present, self._prepared.angles)
            step, nis = kalman.update(system, x, P, e)
            if self._table_only or not (nis <= self._limit or ungated):
                step, flags = None, (*flags, "rejected")
            ungated = max(ungated - 1, 0)
        step = step or kalman.predict(system, x, P)

        state = END if memory.state == END else int(self.table.next[memory.state, j])
        own = None if self._table_only else step.P_next
        stay = _stay(memory, j)
        self._memory = Memory(step.x_next.copy(), memory.u, own, state, -1, j, stay, ungated)
        source = "table" if self._table_only else "online"
        return Estimate(step.x.copy(), step.x_next, nis, source, flags, step.P[None], 0)

    def _start_midstream(self) -> None:
        """Start knowing nothing: the prior is that of step 0, which is long past."""
        self.reset()
        memory = Memory(*self._memory)._replace(state=self._steady_start)
        if not self._table_only:
            memory = memory._replace(P=self._model.initial_covariance)
        self._memory = self._forgotten(memory, np.ones(len(memory.x_next), dtype=np.bool_))

    def _skip(self, mode: str, steps: int) -> None:
        """Predict over steps of which nothing is known, in a time that grows with log(steps)."""
        model, memory = self._model, Memory(*self._memory)
        j = model.mode_index(mode)
        x = memory.x_next + (model.B[memory.mode] @ memory.u if memory.mode >= 0 else 0)
        system, P = self._systems[j], self._covariance(memory)
        x, P = kalman.coast(system, x, P, model.B[j] @ memory.u, steps)
        # x holds the last input already, and with no last mode the next step adds none.
        state = END if self.table.finite else self._steady_start
        memory, _ = self._bounded(Memory(x, memory.u, P, state, -1, -1, 0, 0), ())
        self._memory = memory._replace(P=None) if self._table_only else memory


def _stay(memory: Memory, j: int) -> int:
    return memory.stay % 2**30 + 1 if j == memory.mode else 1
