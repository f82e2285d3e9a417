"""A runner that follows the inputs which sensors give, for a caller that never goes back.

It keeps the rules of inputs.py, as a stream's timeline does, and so gives the same numbers.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ...gains_store.model import Model
from ...gains_store.riccati import Floats
from ...gains_store.table import Table
from .arguments import with_nones
from .clock import Grid
from .estimate import Estimate
from .estimates import Estimates
from .flags import Flag, flag_bits, flag_words
from .forecast import Forecast, forecast
from .inputs import Holding, Inputs, Values, allowed_ahead
from .results import Columns, Details
from .rows import Rows
from .runner import MODELS_PRIOR, Prior, Runner


class FollowingRunner(Runner):
    """Takes inputs as arrays with NaN for what did not come, and allows for their silence."""

    def __init__(self, source: Table | Model, **options: Any) -> None:
        super().__init__(source, **options)
        self._inputs = Inputs(self.model, self.table_only)
        self.k = 0  # the next step
        self.holding = self._inputs.unheard

    def start(self, prior: Prior = MODELS_PRIOR, machine_state: int | None = None) -> None:
        super().start(prior, machine_state)
        self.k = 0
        self.holding = self._inputs.unheard

    def step(
        self, mode: str | None, y: Any, u_prev: Any = None, u: Any = None, sd: Any = None
    ) -> Estimate:
        fed = self._inputs.feed(self.holding, self.k, _given(u_prev), _given(u))
        if fed.variances is not None:
            self.allow_for_held(fed.variances)
        estimate = super().step(mode, y, fed.before.u, fed.after.u, sd)
        flags = self._end_step(fed.after)
        if flags:
            estimate.flags = flag_words(flag_bits(estimate.flags) | flags)
        return estimate

    def run(self, rows: Rows, grid: Grid | None = None) -> Estimates:
        """The rows go as arrays, in stretches between those gaps that need an allowance."""
        stretches: list[Columns] = []
        blocks = []
        done = 0
        while done < len(rows.modes) or not stretches:
            columns, details = self._take_stretch(rows, done)
            stretches.append(columns)
            blocks += details
            done += len(columns.x)
        fields = zip(*stretches, strict=True)
        arrays = (None if parts[0] is None else np.concatenate(parts) for parts in fields)
        columns = Columns._make(arrays)
        return Estimates(self.model, self._design.format, rows.modes, columns, blocks, grid)

    def skip(self, mode: int, steps: int) -> None:
        self._cross(super().skip, mode, steps)

    def idle(self, mode: int, steps: int) -> None:
        self._cross(super().idle, mode, steps)

    def hold_input(self, u: Any) -> None:
        """It counts as a sample of the last step."""
        self.holding = self._inputs.take(self.holding, self.k - 1, with_nones(u))
        super().hold_input(self.holding.u)

    def forecast(self, steps: int) -> Forecast:
        """Nothing more comes, so the inputs fall silent."""
        allowances = self._allowances()
        checkpoint = self.checkpoint()
        self.allow_for_held(next(allowances))
        prior = self._next_prior()
        self.restore(checkpoint)
        return forecast(self.model, self.move, prior, self.held_input, steps, allowances)

    def _allowances(self) -> Iterator[Floats]:
        """For each step from the next on, if no sample comes."""
        holding = self.holding
        k = self.k
        while True:
            variances, _, holding = self._inputs.feed(holding, k, None, None)
            yield np.zeros(len(holding.u)) if variances is None else np.array(variances)
            k += 1

    def _end_step(self, holding: Holding) -> int:
        """Returns the flags that its inputs give it."""
        trouble = self._inputs.trouble(holding, self.k)
        self.holding = holding
        self.k += 1
        return Flag.INPUT_HELD * trouble.held | Flag.DOUBTFUL * trouble.doubtful

    def _cross(self, passing: Callable[[int, int], None], mode: int, steps: int) -> None:
        end = self.k + steps
        while self.k < end:
            calm_steps = self.holding.calm_steps(self.k, end)
            if not calm_steps:
                ahead = allowed_ahead(end - self.k)
                variances, _, self.holding = self._inputs.feed(
                    self.holding, self.k, None, None, ahead
                )
                if variances is not None:
                    self.allow_for_held(variances)
            passed = max(calm_steps, 1)
            passing(mode, passed)
            self.k += passed

    def _take_stretch(self, rows: Rows, start: int) -> tuple[Columns, list[Details]]:
        """From this row on, up to the next whose idle steps need an allowance."""
        count = len(rows.modes)
        if count and rows.waits is not None and rows.idle_modes is not None:
            self.idle(int(rows.idle_modes[start]), int(rows.waits[start]))

        waits = []
        us = []
        variances = []
        flags = []
        none = [0.0] * len(self.model.inputs)
        for row in range(start, count):
            wait = 0 if rows.waits is None or row == start else int(rows.waits[row])
            if wait and self.holding.calm_steps(self.k, self.k + wait) < wait:
                break
            self.k += wait
            u = None if rows.us is None else with_nones(rows.us[row])
            fed = self._inputs.feed(self.holding, self.k, None, u)
            waits.append(wait)
            us.append(fed.after.u)
            variances.append(fed.variances or none)
            flags.append(self._end_step(fed.after))

        shape = (len(us), len(none))
        part = slice(start, start + len(us))
        stretch = Rows._make(None if field is None else field[part] for field in rows)._replace(
            us=np.reshape(us, shape),
            held_variances=np.reshape(variances, shape),
            waits=None if rows.waits is None else np.array(waits, np.int64),
        )
        columns, details = self._take_rows(stretch)
        columns.flags[:] |= np.array(flags, np.uint32)
        return columns, details


def _given(u: Floats | None) -> Values | None:
    return None if u is None else with_nones(u)
