"""The estimator as users meet it. It checks and converts their arguments for a runner.

It knows nothing of sockets, files or clocks.
"""

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from enum import Enum
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...gains_store.errors import InputError
from ...gains_store.model import Model, checks
from ...gains_store.riccati import Bools, Floats, Indices
from ...gains_store.table import Table
from . import arguments, stamps
from .clock import Clock, Grid, place
from .estimate import Estimate
from .estimates import Estimates
from .flags import Flag
from .following import FollowingRunner
from .forecast import Forecast
from .gate import PATIENCE
from .modes import imply_modes, mode_indices
from .rows import ANY_MODE
from .runner import Prior, Runner

Mode = str | int | float | Enum | None
Values = ArrayLike | Sequence[float | None] | Mapping[str, Any] | None

MAX_SKIP = 2**63 - 1
_MAX_FORECAST_STEPS = 10**6
_MAX_FORECAST_NUMBERS = 10**7  # in its covariances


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
        self._options: dict[str, Any] = {
            "gate": gate,
            "patience": patience,
            "table_only": table_only,
            "online": online,
            "infer_mode": infer_mode,
        }
        self._runner = Runner(table, **self._options)
        if self._runner.model.input_sensors:
            self._runner = FollowingRunner(table, **self._options)
        self._step_if_plain: Callable[..., Estimate | None] = self._runner.step_if_plain
        self._clock: Clock | None = None  # once a stamp has been given
        self.table = self._runner.table
        self.model = self._runner.model
        self.table_only = self._runner.table_only
        self.infers = self._runner.infers

    def __reduce__(self) -> tuple[Any, ...]:
        make = partial(type(self), self.table or self.model, **self._options)
        runner = self._runner
        state: tuple[Any, ...] = (*runner.checkpoint(), self._clock)
        if isinstance(runner, FollowingRunner):
            state += (runner.followed.save(),)
        return make, (), state

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        integers, reals, *rest = state
        runner = self._runner
        runner.restore((integers, reals))
        self._clock = rest[0] if rest else None
        if isinstance(runner, FollowingRunner):
            runner.followed.restore(rest[1])

    def reset(self, x: ArrayLike | None = None, cov: ArrayLike | None = None) -> None:
        """Start again at step 0, from the model's prior or from this state and covariance."""
        n = len(self.model.states)
        prior = Prior(
            x=None if x is None else checks.vector("x", x, n, "states"),
            cov=None if cov is None else checks.state_covariance("cov", cov, n),
        )
        self._runner.start(prior)
        self._clock = None

    def step(
        self,
        mode: Mode,
        y: Values,
        u_prev: Values = None,
        *,
        u: Values = None,
        t: stamps.Time | None = None,
        sd: Values = None,
    ) -> Estimate:
        """Take one measurement and return the estimate.

        mode: this step's mode. None is inferred, or implied by the outputs, or the last one.
        y: one number for each output, in order or by name, with None or NaN for the missing.
        u_prev: the input applied since the last call. By default the latest one is held.
        u: the input from this step on, if it is known already. D acts on it.
            Where sensors give inputs, a missing one is held, and the covariance allows for that.
        t: seconds, or a date. It goes to the nearest step, and those before it are predicted.
        sd: standard deviations, given like y, that replace R for this step.
        """
        if t is None and sd is None and self._clock is None:
            step_if_plain = self._step_if_plain  # called as a method, it takes a twentieth longer
            estimate = step_if_plain(mode, y, u_prev, u, None)
            if estimate is not None:
                return estimate

        modes = mode_indices(self.model, [mode])
        self._check_sd(sd)
        values = arguments.step_values(self.model, y, u_prev, u, sd)
        held = self._fill_modes(modes, values.y[None])
        if t is not None:
            self._wait_until(self._seconds(t), values.u_prev)
            values = values._replace(u_prev=None)  # it is held now
        (number,) = modes
        name = None if number == ANY_MODE else self.model.modes[number]
        estimate = self._runner.step(name, *values)
        self._count(1)
        if held is not None and held.any():
            estimate.flags += (Flag.MODE_HELD.word,)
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
        modes = arguments.run_modes(modes, ys)
        numbers = self._runner.mode_indices_if_plain(modes)
        all_given = numbers is not None  # or else some may be left out, and need filling in
        if numbers is None:
            numbers = mode_indices(model, modes)
        self._check_sd(sd)
        rows = arguments.run_rows(model, numbers, ys, us, sd)
        held = None if all_given else self._fill_modes(numbers, rows.ys)

        grid = None
        steps = len(numbers)
        if t is None:
            unused = stamps.unused_stamps(model, ys)
            if unused:
                warnings.warn(unused, stacklevel=2)
        times = None if t is None else self._seconds(t, steps)
        if times is not None and steps:
            self._clock, k = place(self._clock, times, model.dt)
            grid = Grid(k, self._clock.origin)
            waits = np.diff(k, prepend=self._clock.k) - 1
            rows = rows._replace(waits=waits, idle_modes=self._idle_modes(numbers))
            steps += int(waits.sum())

        estimates = self._runner.run(rows, grid)
        self._count(steps)
        if held is not None:
            estimates.flag_bits[held] |= np.uint32(Flag.MODE_HELD)
        return estimates

    def skip(self, mode: Mode, steps: int) -> None:
        """Pass over steps in which nothing was measured, in a time that grows with log(steps)."""
        if mode is None and len(self.model.modes) == 1:
            (mode,) = self.model.modes
        is_inferred = mode is None and self.infers
        number = ANY_MODE if is_inferred else self.model.mode_index(mode)
        steps = checks.count("steps", steps, MAX_SKIP)
        if is_inferred:
            self._runner.idle(number, steps)
        else:
            self._runner.skip(number, steps)
        self._count(steps)

    def forecast(self, steps: int) -> Forecast:
        """Predict the next steps, over all the modes that they may have. This changes nothing."""
        most = min(_MAX_FORECAST_NUMBERS // len(self.model.states) ** 2, _MAX_FORECAST_STEPS)
        return self._runner.forecast(checks.count("steps", steps, most))

    def _check_sd(self, sd: Values) -> None:
        if sd is not None and self.table_only:
            raise InputError("sd needs exact steps, so it does not go with --table-only")

    def _fill_modes(self, modes: Indices, ys: Floats) -> Bools | None:
        """Choose the modes that are neither given nor inferred. Returns where one was held."""
        if self.infers or modes.min(initial=0) >= 0:
            return None
        return imply_modes(self.model, modes, ys, self._runner.last_mode)

    def _seconds(self, t: Any, steps: int | None = None) -> Floats:
        """The first stamps bring a warning, if the model says that they are later than values."""
        times = stamps.seconds(t, steps)
        delays = stamps.ignored_delays(self.model) if self._clock is None else None
        if delays:
            warnings.warn(
                f"an Estimator cannot go back in time, so {delays}; use Fusion or replay",
                stacklevel=3,
            )
        return times

    def _wait_until(self, t: Floats, u_prev: Floats | None) -> None:
        """Predict the steps before this stamp's."""
        self._clock, (k,) = place(self._clock, t, self.model.dt)
        if u_prev is not None:
            self._runner.hold_input(u_prev)
        steps = int(k) - self._clock.k - 1
        self._runner.idle(self._idle_mode(), steps)
        self._count(steps)

    def _idle_mode(self) -> int:
        """Of the steps between the last and the next stamp's."""
        if self.model.missing is not None:
            return self.model.mode_index(self.model.missing)
        return ANY_MODE if self.infers else self._runner.last_mode

    def _idle_modes(self, modes: Indices) -> Indices:
        """The same, before each row of a run in these modes."""
        idle = np.full(len(modes), self._idle_mode(), np.int32)
        if self.model.missing is None and not self.infers:
            idle[1:] = modes[:-1]
        return idle

    def _count(self, steps: int) -> None:
        if self._clock is not None:
            self._clock = self._clock._replace(k=self._clock.k + steps)
