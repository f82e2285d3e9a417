"""The numpy step behind the interface that a runner calls. extension/module.c is the same for C."""

from collections.abc import Callable
from math import nan
from sys import maxsize
from typing import Any

import numpy as np

from ....gains_store.riccati import Floats, Indices
from ..design import Design
from ..estimate import Estimate
from ..flags import Flag, flag_words
from ..followed import Followed
from ..gate import Gate
from ..memory import BANKED, Memory
from ..moves import Moves, Starts
from ..off_table import Hindrance
from ..results import Columns, Details
from ..rows import ANY_MODE, Rows
from . import gaps
from .bank import infer
from .begin import begin_step
from .equations import collect_trouble
from .factors import Belief
from .held import allow_for_held
from .hindrance import Before, note, note_exact_step, notes_hindrances
from .machine import chain_mode
from .motion import travel
from .pairs import Weighing
from .recovery import start_afresh
from .result import Measurement, Result
from .step import step
from .table import table_only_step


class Stepper:
    """Takes steps on a memory, and keeps nothing else from one call to the next."""

    def __init__(self, design: Design, gate: Gate, memory: Memory) -> None:
        self._design = design
        self._gate = gate
        self._memory = memory
        self._sizes = design.sizes
        self._has_more_to_carry = design.sizes.q > 0 or design.sizes.nonlinear_motion
        self._real = memory.reals.dtype
        self._record = design.format.record()
        self._whole = self._record.block.data
        self._brief = self._whole[: self._record.brief_size]
        self._followed: Followed | None = None

    def follow(self, followed: Followed) -> None:
        """From now on an input may be NaN, and steps and gaps allow for those that are silent."""
        self._followed = followed

    def mode_indices(self, modes: object) -> Indices | None:
        """The modes' numbers, where there is a quicker way than one by one. Here there is none."""
        return None

    def step(self, mode: Any, y: Any, u_prev: Any, u: Any, sd: Any) -> Estimate | None:
        """None if an argument needs converting, or the table has ended. Nothing changes then."""
        number = self._plain_mode(mode)
        y = self._plain(y, self._sizes.m)
        if number is None or y is None or self._has_ended():
            return None
        for given in (u_prev, u):
            if given is not None and not self._is_plain_input(given):
                return None
        if sd is not None:
            sd = self._plain(sd, self._sizes.m)
            if sd is None:
                return None

        result = self._feed_and_take(number, y, u_prev, u, sd)
        self._write(result, self._record.columns, 0)
        block = self._brief
        if result.covariance is not None:
            _write_details(result, self._record.details, 0)
            block = self._whole
        flags = flag_words(result.flags)
        entry = self._memory.counts.entry
        format = self._design.format
        return Estimate(result.x, result.x_next, result.nis, flags, entry, block.tobytes(), format)

    def run(
        self, rows: Rows, columns: Columns, details: Details, start: int, end: int = maxsize
    ) -> tuple[int, int]:
        """Take the rows from `start` to before `end`, while `details` has room.

        Returns the next row, and how many rows of details were written.
        """
        written = 0
        end = min(end, len(rows.modes))
        for k in range(start, end):
            if written == len(details.pivots):
                return k, written
            self._wait_for(rows, k)
            if rows.held_variances is not None:
                self.allow_for_held(rows.held_variances[k])
            if self._has_ended():
                return k, written
            u_prev, u, sd = (_row(X, k) for X in (rows.u_prevs, rows.us, rows.sds))
            result = self._feed_and_take(int(rows.modes[k]), rows.ys[k], u_prev, u, sd)
            columns.x[k] = result.x
            columns.x_next[k] = result.x_next
            columns.nis[k] = result.nis
            columns.entries[k] = self._memory.counts.entry
            columns.flags[k] = result.flags
            if columns.tangents is not None:
                columns.tangents[k] = result.tangent
            if columns.priors is not None:
                columns.priors[k] = result.priors
            if columns.pairs is not None and result.weighing is not None:
                _write_pairs(result.weighing, columns.pairs[k])
            self._write(result, columns, k)
            if result.covariance is not None:
                _write_details(result, details, written)
                written += 1
        return end, written

    def skip(self, mode: int, steps: int) -> None:
        """As Runner.skip."""
        self._cross(self._skip, mode, steps)

    def idle(self, mode: int, steps: int) -> None:
        """As Runner.idle."""
        self._cross(self._idle, mode, steps)

    def _cross(self, passing: Callable[[int, int], None], mode: int, steps: int) -> None:
        """In parts, each with its allowance for the inputs that are silent."""
        while steps:
            part = steps
            if self._followed is not None:
                part, variances = self._followed.feed_gap(self._memory.u, steps)
                if variances is not None:
                    self.allow_for_held(variances)
            passing(mode, part)
            steps -= part

    def _skip(self, mode: int, steps: int) -> None:
        if self._sizes.table_only:
            self._memory.upper[:] = 0
        if self._sizes.infers:
            gaps.bank_skip(self._design, self._memory, mode, steps)
        else:
            gaps.skip(self._design, self._memory, mode, steps)
        if self._sizes.table_only:
            # The table's steps know no variances, so they would not see one that has overflowed.
            with np.errstate(all="ignore"):
                start_afresh(self._design, self._memory)
        note(self._design, self._memory, Hindrance.LONG_GAP)

    def _idle(self, mode: int, steps: int) -> None:
        walked = steps if steps <= self._design.longest_walk else 0
        if mode == ANY_MODE:
            walked = min(steps, self._design.longest_inferred_walk)
        nothing = np.full(self._sizes.m, nan)
        for _ in range(walked):
            if not self._has_ended():
                self._take(mode, nothing, None, None, None)
        if steps > walked:
            self._skip(mode, steps - walked)

    def allow_for_held(self, variances: Any) -> None:
        """As Runner.allow_for_held."""
        if self._sizes.table_only:
            return
        variances = np.asarray(variances)
        allow_for_held(self._design, self._memory, variances)
        has_widened = self._memory.counts.mode >= 0 and (variances > 0).any()
        if has_widened:
            note(self._design, self._memory, Hindrance.HELD_INPUT)

    def move(self, starts: Starts, moves: Moves) -> None:
        """As Runner.move."""
        memory = Memory(self._design)
        memory.ceiling[:] = self._memory.ceiling
        for k, (mode, steps) in enumerate(
            zip(starts.modes.tolist(), starts.steps.tolist(), strict=True)
        ):
            memory.u[:] = starts.u[k]
            belief = Belief(starts.x[k].copy(), np.diag(starts.variances[k]))
            whole = travel(self._design, memory, mode, steps, belief)
            moves.x[k] = belief.x
            moves.flags[k] = collect_trouble(memory)
            if whole is None:
                moves.flags[k] |= Flag.DIFFUSE
                continue
            moves.A[k] = whole.A
            moves.B[k] = whole.B
            moves.Q[k] = whole.Q

    def _wait_for(self, rows: Rows, k: int) -> None:
        """Take the idle steps before a row, unless it is the filter's first."""
        if rows.waits is None or rows.idle_modes is None:
            return
        if rows.waits[k] > 0 and self._memory.counts.mode >= 0:
            self.idle(int(rows.idle_modes[k]), int(rows.waits[k]))

    def _feed_and_take(
        self, mode: int, y: Floats, u_prev: Any, u: Any, sd: Floats | None
    ) -> Result:
        if self._followed is None:
            return self._take(mode, y, u_prev, u, sd)
        given = self._followed.feed(self._memory.u, u_prev, u)
        if given.variances is not None:
            self.allow_for_held(given.variances)
        result = self._take(mode, y, given.u_prev, given.u, sd)
        result.flags |= given.flags
        return result

    def _take(self, mode: int, y: Floats, u_prev: Any, u: Any, sd: Floats | None) -> Result:
        design = self._design
        memory = self._memory
        if self._has_more_to_carry:
            begin_step(design, memory, u_prev, u)
        measurement = Measurement(y, None if sd is None else self._usable(sd))
        counts = memory.counts
        last_entry = counts.entry
        last_mode = counts.mode
        if self._sizes.infers:
            is_banked = counts.footing == BANKED
            priors = (memory.members["x_next"] if is_banked else memory.x_next).copy()
            result = infer(design, self._gate, memory, mode, measurement)
            result.priors = priors
            if mode == ANY_MODE:
                result.flags |= Flag.INFERRED
        else:
            if self._sizes.phases > 1:
                mode = chain_mode(design, last_mode, mode, y)
            if self._sizes.table_only:
                return table_only_step(design, self._gate, memory, mode, y)
            result = step(design, self._gate, memory, mode, measurement)
        if counts.entry < 0 and notes_hindrances(design):
            before = Before(last_entry, last_mode)
            note_exact_step(design, memory, before, measurement, result.flags)
        return result

    def _write(self, result: Result, columns: Columns, k: int) -> None:
        """The columns that an Estimate reads from its record."""
        columns.innovation[k] = result.innovation
        if self._sizes.sensors:
            columns.sensor_nis[k] = [score.published_nis(self._design) for score in result.scores]
            columns.sensor_rejected[k] = [score.rejected for score in result.scores]
        if self._sizes.infers:
            for name in ("probabilities", "log_chance", "log_mixture"):
                getattr(columns, name)[k] = getattr(result, name)

    def _usable(self, sd: Floats) -> Floats | None:
        """A negative or absent sd leaves R as it is."""
        replaces = (sd >= 0) & (sd <= self._design.precision.huge)
        return np.where(replaces, sd, nan) if replaces.any() else None

    def _has_ended(self) -> bool:
        return self._sizes.table_only and self._memory.counts.state < 0

    def _plain_mode(self, mode: Any) -> int | None:
        if mode is None and self._sizes.infers:
            return ANY_MODE
        return self._design.mode_numbers.get(mode) if mode is None or type(mode) is str else None

    def _plain(self, values: Any, size: int) -> Any:
        """The values as an array, if they are floats of the right shape already, and else None."""
        if type(values) is list and all(type(value) is float for value in values):
            values = np.array(values)
        is_array = type(values) is np.ndarray and values.dtype == self._real
        return values if is_array and values.shape == (size,) else None

    def _is_plain_input(self, u: Any) -> bool:
        u = self._plain(u, self._sizes.q)
        huge = self._design.precision.huge
        if u is None:
            return False
        return self._followed is not None or all(abs(value) <= huge for value in u.tolist())


def _row(array: Floats | None, k: int) -> Floats | None:
    return None if array is None else array[k]


def _write_pairs(weighing: Weighing, pairs: Floats) -> None:
    for trial, share in zip(weighing.trials, weighing.shares, strict=True):
        if share > 0:
            place = (trial.pair.candidate.mode, trial.pair.motion)
            pairs[place] = np.concatenate([[share], trial.x, trial.covariance])


def _write_details(result: Result, details: Details, row: int) -> None:
    assert result.covariance is not None
    details.pivots[row] = result.pivots
    details.covariances[row, : len(result.covariance)] = result.covariance
