"""The estimator as users meet it. It checks and converts their arguments for a stepper.

It knows nothing of sockets, files or clocks.
"""

from collections.abc import Iterable, Mapping, Sequence
from enum import Enum
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ...gains_store.errors import InputError, shown
from ...gains_store.model import Model, checks
from ...gains_store.riccati import Bools, Floats, Indices, predicted_covariance
from ...gains_store.table import Table
from . import arguments, backend
from .clock import Clock, place
from .design.prepared import inferring, prepare
from .estimate import MODE_HELD, SPARE_ROWS, Estimate, Estimates, empty_columns, triangle
from .factors import as_sum, factorise, padded
from .forecast import Forecast, forecast
from .gate import PATIENCE, make_gate
from .memory import BANKED, ENTRY, FOOTING, MODE, Memory

Mode = str | int | float | Enum | None
Values = ArrayLike | Sequence[float | None] | Mapping[str, Any] | None

MAX_SKIP = 2**63 - 1
_MAX_FORECAST = 10**7  # steps times the square of the states
_BLOCK = 2**22  # numbers that a run reserves at a time, for the covariances of its exact steps


class Estimator:
    """Estimates the state from modes and measurements. Use one from one thread at a time.

    table: a gain table, or a model, with which every step is the Kalman filter's.
    gate: reject a measurement whose Mahalanobis distance is above this. A chance, such as "99.9%",
        is the share of healthy measurements that pass, however many outputs they have.
    patience: after so many rejections in a row, believe the measurements again. 0 is never.
    infer_mode: where a step's mode is None, weigh all that it may be. This filter is approximate.
    table_only: never leave the table. A step with missing data only predicts.
    online: never enter the table. This is the Kalman filter.
    """

    def __init__(
        self,
        table: Table | Model,
        gate: float | str | None = None,
        *,
        patience: int = PATIENCE,
        infer_mode: bool = False,
        table_only: bool = False,
        online: bool = False,
    ) -> None:
        if not isinstance(table, Table | Model):
            raise InputError(
                f"expected a Table or a Model, such as load_table gives, found {shown(table)}"
            )
        if table_only and online:
            raise InputError("--table-only and --online exclude each other")
        self.table = table if isinstance(table, Table) else None
        self.model = table.model if isinstance(table, Table) else table
        self._options: dict[str, Any] = {
            "gate": gate,
            "patience": patience,
            "table_only": table_only,
            "online": online,
            "infer_mode": infer_mode,
        }
        self.table_only, self.infers = table_only, bool(infer_mode)
        limits = make_gate(gate, patience, len(self.model.outputs))
        self._prepared = prepare(
            table, "table_only" if table_only else "online" if online else "both"
        )
        if infer_mode:
            self._prepared = inferring(self._prepared, self.model)
        self.memory = Memory(self._prepared)
        self._stepper = backend.Stepper(self._prepared, limits, self.memory)
        self.memory.start()
        self._clock: Clock | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return (
            partial(type(self), self.table or self.model, **self._options),
            (),
            (*self.memory.save(), self._clock),
        )

    def __setstate__(self, saved: tuple[Any, ...]) -> None:
        self.memory.restore(saved[:2])
        self._clock = saved[2] if len(saved) > 2 else None

    def reset(self, x: ArrayLike | None = None, cov: ArrayLike | None = None) -> None:
        """Start again at step 0, from the model's prior or from this state and covariance."""
        n = len(self.model.states)
        self.memory.start(
            None if x is None else checks.vector("x", x, n, "states"),
            None if cov is None else padded(factorise(checks.state_covariance("cov", cov, n))),
        )
        self._clock = None

    def step(
        self,
        mode: Mode,
        y: Values,
        u_prev: Values = None,
        *,
        u: Values = None,
        t: float | None = None,
        sd: Values = None,
    ) -> Estimate:
        """Take one measurement and return the estimate.

        mode: this step's mode. None is inferred, or implied by the outputs, or the last one.
        y: one number for each output, in order or by name, with None or NaN for the missing.
        u_prev: the input applied since the last call. By default the latest one is held.
        u: the input from this step on, if it is known already. D acts on it.
        t: the time in seconds. It goes to the nearest step, and those before it are predicted.
        sd: standard deviations, given like y, that replace R for this step.
        """
        if t is None and sd is None and self._clock is None:
            return self._stepper.step(mode, y, u_prev, u) or self._step(mode, y, u_prev, u)
        return self._step(mode, y, u_prev, u, t, sd)

    def _step(
        self, mode: Mode, y: Values, u_prev: Any, u: Any, t: Any = None, sd: Any = None
    ) -> Estimate:
        model, js = self.model, arguments.mode_indices(self.model, [mode])
        values = arguments.outputs("y", {} if y is None else y, model.outputs)
        u_prev = None if u_prev is None else arguments.inputs("u_prev", u_prev, model.inputs)
        u = None if u is None else arguments.inputs("u", u, model.inputs)
        sd = self._deviations(sd, None)
        held = (
            js[0] < 0
            and not self.infers
            and arguments.imply_modes(model, js, values[None], self.last_mode)[0]
        )
        if t is not None:
            self._clock, (k,) = place(self._clock, arguments.inputs("t", t, ["t"]), model.dt)
            if u_prev is not None:
                self.memory.u[:] = u_prev
            last = None if self.infers else model.modes[self.last_mode]
            self.idle(model.missing or last, int(k) - self._clock.k - 1)
        estimate = self._stepper.step(
            None if js[0] < 0 else model.modes[js[0]], values, u_prev, u, sd
        )
        if estimate is None:
            raise self._ended()
        self._count(1)
        if held:
            estimate.flags += ("mode_held",)
        return estimate

    def run(
        self,
        modes: Iterable[Mode] | None,
        ys: Values,
        us: Values = None,
        *,
        t: Values = None,
        sd: Values = None,
    ) -> Estimates:
        """Take many steps, going on from the last one, with the same results as `step`.

        modes: each step's mode, or None as in `step`.
        ys: (steps, outputs), with NaN for missing values. A DataFrame is read by its columns'
            names, and may bring the `mode` and the inputs too.
        us: (steps, inputs). As in a log, a row acts from its step to the next row's.
        t, sd: for each row, as in `step`.
        """
        model = self.model
        modes, us = arguments.log_parts(model, modes, ys, us)
        js = found = self._stepper.mode_indices(modes)
        if js is None:
            js = arguments.mode_indices(model, modes)
        values = arguments.outputs("ys", ys, model.outputs, len(js))
        inputs = None if us is None else arguments.inputs("us", us, model.inputs, len(js))
        sds, grid, waits = self._deviations(sd, len(js)), None, None
        held = (
            None
            if found is not None or self.infers
            else arguments.imply_modes(model, js, values, self.last_mode)
        )
        if t is not None and len(stamps := arguments.inputs("t", t, ["t"], len(js))[:, 0]):
            self._clock, k = place(self._clock, stamps, model.dt)
            grid, waits = (k, self._clock.origin), np.diff(k, prepend=self._clock.k) - 1
        return self.run_arrays(js, values, inputs, sds, waits, held, grid)

    def run_arrays(
        self,
        js: Indices,
        ys: Floats,
        us: Floats | None,
        sds: Floats | None,
        waits: NDArray[np.int64] | None,
        held: Bools | None = None,
        grid: tuple[NDArray[np.int64], float] | None = None,
    ) -> Estimates:
        """`run` for arrays that are in the stepper's form already. Not public.

        `waits` are the idle steps before each row.
        """
        model, sizes, own, k = self.model, self._prepared.sizes, list[Floats](), 0
        out = empty_columns(len(js), sizes.n, self._prepared.sensing.width)
        width = triangle(sizes.n) + sizes.m
        missing = -1 if model.missing is None else model.mode_index(model.missing)
        while not own or k < len(js):
            room = min(len(js) - k, _BLOCK // width)
            block = np.empty((room + SPARE_ROWS, width))
            k, rows = self._stepper.run(js, ys, us, out, block, k, sds, waits, missing)
            if k < len(js) and rows < room:
                raise self._ended()
            own.append(block[:rows] if 2 * rows > room else block[:rows].copy())
        self._count(len(js) + (0 if waits is None else int(waits.sum())))
        if held is not None:
            out.flags[held] |= MODE_HELD
        return Estimates(model, js, out, self._prepared.details, own, grid)

    def _deviations(self, sd: Values, steps: int | None) -> Floats | None:
        if sd is not None and self.table_only:
            raise InputError("sd needs exact steps, so it does not go with --table-only")
        return None if sd is None else arguments.deviations(sd, self.model.outputs, steps)

    def _count(self, steps: int) -> None:
        if self._clock is not None:
            self._clock = self._clock._replace(k=self._clock.k + steps)

    def idle(self, mode: str | None, steps: int) -> None:
        """Like `skip`, but a short gap is walked, so that a table keeps its place. Not public."""
        if steps:
            self._stepper.skip(-1 if mode is None else self.model.mode_index(mode), steps, True)
            self._count(steps)

    def skip(self, mode: Mode, steps: int) -> None:
        """Pass over steps in which nothing was measured, in a time that grows with log(steps)."""
        j = -1 if mode is None and self.infers else self.model.mode_index(mode)
        if steps := checks.count("steps", steps, MAX_SKIP):
            self._stepper.skip(j, steps, j < 0)
            self._count(steps)

    def forecast(self, steps: int) -> Forecast:
        """Predict the next steps, over all the modes that they may have. This changes nothing."""
        model, memory, j = self.model, self.memory, self.last_mode
        steps = checks.count("steps", steps, min(_MAX_FORECAST // len(model.states) ** 2, 10**6))
        P, entry = memory.prediction().covariance(slice(None)), int(memory.counts[ENTRY])
        if self.table_only and self.table and entry >= 0:
            at = divmod(entry, len(self.table.chain.modes))
            P = predicted_covariance(
                self.table.chain.system.mode(at[1]), self.table.Z[at], self.table.M[at]
            )
        if memory.counts[FOOTING] == BANKED:
            live = np.flatnonzero(weights := np.exp(memory.weights))
            xs = memory.bank_x[live] + model.B[live] @ memory.u
            Ps = np.array([as_sum(memory.bank_factors[j]).covariance(slice(None)) for j in live])
            return forecast(
                model, xs, Ps, weights[live, None] * model.transition[live], memory.u, steps
            )
        x = memory.x_next + model.B[j] @ memory.u * (j >= 0)
        ways = model.transition[j] if j >= 0 else model.initial_mode
        return forecast(model, x[None], P[None], ways[None], memory.u, steps)

    @property
    def last_mode(self) -> int:
        """The number of the last step's, or of its likeliest, or -1. Not public."""
        return int(self.memory.counts[MODE]) // self._prepared.sizes.phases

    def _ended(self) -> InputError:
        steps = len(self.table.mse) - 1 if self.table else 0
        return InputError(
            f"the table ends after {steps} steps; compile it without --finite, or run without "
            "--table-only"
        )
