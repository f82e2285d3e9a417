"""Rows that are in order, given to the stream's runner as arrays.

This is a short cut for sending them as messages, and a property test holds it to the same results.
It works out what the stream would know of each step, and asks the stream for the flags.
"""

from copy import copy
from typing import Any, NamedTuple

import numpy as np

from ..gains_store.riccati import Bools, Floats, Indices
from ..node.estimator.estimates import Estimates
from ..node.estimator.flags import Flag, flag_words
from ..node.estimator.inputs import Trouble
from ..node.estimator.rows import ANY_MODE, Rows
from ..node.estimator.runner import Prior
from ..node.stream import Stream
from .blocks import held, latest, pick, size
from .published import Estimated, FlagCodes, Progressed
from .record import Steps
from .row_inputs import Followed, HeldCommands, follow_sensors, note_commands
from .track import Track, measured_only, observed


class Bulk:
    """Takes one stretch of rows, which follow the last step of a stream that is calm.

    Unless the stream is sparse, each step that the rows leave out is lost, and gets a row too.
    It takes only `rows` of them, which may be none, if steps between them need an allowance.
    """

    def __init__(self, stream: Stream, given: Steps, commands: HeldCommands) -> None:
        self._stream = stream
        self._flow = stream.flow
        self._model = stream.model
        self._runner = stream.flow.runner
        self._last_k = self._flow.newest
        self._last_u = self._runner.held_input
        self._followed: Followed | None = None
        self._holding = self._flow.timeline.driving.holding
        if self._model.input_sensors:
            u = copy(commands).fill(given.u)
            self._followed, self._holding = follow_sensors(self._flow.timeline, given.k, u)
            # Lost steps would need rows of their own among those.
            given = pick(given, slice(size(self._followed) if self._flow.sparse else 0))
        self.rows = size(given)
        self._commands = commands
        self._given = given
        self._steps = given
        self._measured = np.ones(size(given), np.bool_)

    def take(
        self, modes_hold: bool, codes: FlagCodes, priors: dict[int, Prior] | None = None
    ) -> Progressed:
        """`modes_hold` is as for track.observed, and `priors` as in Rows."""
        u = self._commands.fill(self._given.u)
        self._steps = self._given._replace(u=u if self._followed is None else self._followed.u)
        if not self._flow.sparse:
            self._add_lost_steps()
        steps = self._steps
        followed = self._followed or _nothing_followed(steps.u)
        rows = self._rows()._replace(priors=priors)
        if followed.held_variances.any():
            rows = rows._replace(held_variances=followed.held_variances)
        estimates = self._runner.run(rows)
        troubles = followed.troubles
        if self._model.commands:
            came = np.isfinite(self._given.u[:, self._model.commands]).any(axis=1)
            troubles = troubles | note_commands(self._flow.timeline, self._given.k[came], steps.k)
        estimated = self._estimated(estimates, self._flags(estimates, troubles, codes))
        self._tell_stream(estimated.t)

        count = size(steps)
        verdicts = estimates.verdicts()
        no_idle_steps = np.full(count, ANY_MODE, np.int32)
        told = observed(
            self._model,
            modes_hold,
            mode_told=steps.mode >= 0,
            inferred=rows.modes == ANY_MODE,
            lost=~self._measured,
        )
        track = Track(
            run=estimated.run,
            k=steps.k,
            prior=np.full(count, None),
            idle_mode=no_idle_steps if rows.idle_modes is None else rows.idle_modes,
            mode=estimated.mode,
            told=told,
            y=measured_only(self._model, estimated.mode, steps.y),
            sd=np.full(steps.sd.shape, np.nan) if self._runner.table_only else steps.sd,
            u_prev=np.vstack([self._last_u, steps.u[:-1]]),
            u=steps.u,
            held_variances=followed.held_variances,
            sampled=followed.sampled,
            nis=verdicts.nis,
            rejected=verdicts.rejected,
        )
        return Progressed(estimated, track)

    def _add_lost_steps(self) -> None:
        given = self._steps
        places = given.k - self._last_k - 1
        count = int(places[-1]) + 1
        if count == size(given):
            return

        def spread(field: Any, absent: float) -> Any:
            whole = np.full((count, *field.shape[1:]), absent, field.dtype)
            whole[places] = field
            return whole

        u = spread(given.u, np.nan)
        self._measured = spread(self._measured, False)
        self._steps = Steps(
            k=self._last_k + 1 + np.arange(count),
            t=spread(given.t, np.nan),
            mode=spread(given.mode, -1),
            y=spread(given.y, np.nan),
            sd=spread(given.sd, np.nan),
            u=held(u, np.isfinite(u), self._last_u),
            truth=spread(given.truth, np.nan),
            repeats=spread(given.repeats, 0),
        )

    def _rows(self) -> Rows:
        model = self._model
        steps = self._steps
        modes = steps.mode
        idle_modes = np.full(size(steps), ANY_MODE, np.int32)
        if not self._runner.infers:
            last_told = np.int32(model.mode_index(self._flow.timeline.latest_mode))
            modes = held(modes, modes >= 0, last_told)
            idle_modes = np.append(last_told, modes[:-1])
        if model.missing is not None:
            idle_modes[:] = model.mode_index(model.missing)
            modes = np.where(self._measured, modes, idle_modes)

        rows = Rows(np.ascontiguousarray(modes), np.ascontiguousarray(steps.y))
        if model.inputs:
            rows = rows._replace(us=np.ascontiguousarray(steps.u))
        if not self._runner.table_only and not np.isnan(steps.sd).all():
            rows = rows._replace(sds=np.ascontiguousarray(steps.sd))
        if self._flow.sparse:
            waits = np.diff(steps.k, prepend=self._last_k) - 1
            rows = rows._replace(waits=waits, idle_modes=idle_modes)
        return rows

    def _estimated(self, estimates: Estimates, flags: Indices) -> Estimated:
        steps = self._steps
        probabilities = estimates.probabilities
        return Estimated(
            run=np.full(size(steps), self._flow.restarts),
            k=steps.k,
            t=self._times(),
            mode=estimates.mode_numbers,
            x=estimates.x,
            x_next=estimates.x_next,
            sd=estimates.sd,
            nis=estimates.nis,
            hindrances=~estimates.entries,
            flags=flags,
            probabilities=np.zeros((size(steps), 0)) if probabilities is None else probabilities,
            truth=steps.truth,
        )

    def _flags(self, estimates: Estimates, troubles: Bools, codes: FlagCodes) -> Indices:
        """The stream is asked once for each kind of step, since there are few kinds."""
        steps = self._steps
        measured = self._measured
        follows_a_row = np.append(True, measured[:-1]) & (
            np.diff(steps.k, prepend=self._last_k) == 1
        )
        facts = {
            "after_gap": measured & ~follows_a_row,
            "measured": measured,
            "mode_told": steps.mode >= 0,
            "input_came": follows_a_row,  # every row brings the input of its step
            "brings_sd": ~np.isnan(steps.sd).all(axis=1),
        }
        follows_repeats = np.append(False, steps.repeats[:-1] > 0)
        kinds = _kinds(estimates.flag_bits, [follows_repeats, *troubles.T, *facts.values()])

        kind_codes = []
        for row in kinds.example_rows.tolist():
            known = {name: bool(fact[row]) for name, fact in facts.items()}
            flags = [Flag.DUPLICATE] if follows_repeats[row] else []
            trouble = Trouble(*troubles[row].tolist())
            flags += self._flow.step_flags(is_first=False, has_input=True, trouble=trouble, **known)
            words = flag_words(int(estimates.flag_bits[row]))
            words = tuple(dict.fromkeys([*words, *(flag.word for flag in flags)]))
            kind_codes.append(codes.code(words))
        return np.array(kind_codes, np.int32)[kinds.of_each_row]

    def _times(self) -> Floats:
        """A row without a stamp counts on from the last that had one."""
        steps = self._steps
        if np.isfinite(steps.t).all():
            return steps.t.copy()
        last = latest(np.isfinite(steps.t))  # or -1, which picks the stream's own
        stamp_k = np.append(steps.k, self._flow.stamp.k)[last]
        stamp_t = np.append(steps.t, self._flow.stamp.t)[last]
        counted = stamp_t + (steps.k - stamp_k) * (self._model.dt or np.nan)
        return np.where(np.isnan(steps.t), counted, steps.t)

    def _tell_stream(self, times: Floats) -> None:
        """The repeats of the last row are left for the caller to count, as they flag the next."""
        steps = self._steps
        told = steps.mode[steps.mode >= 0]
        mode = self._model.modes[told[-1]] if len(told) else None
        t = None if np.isnan(times[-1]) else float(times[-1])
        ks: Any = self._given.k
        self._flow.timeline.driving.holding = self._holding
        self._stream.bypass(ks, mode, t)
        self._flow.counters[Flag.DUPLICATE.word] += int(steps.repeats[:-1].sum())


def _nothing_followed(u: Floats) -> Followed:
    """Where no sensor gives inputs."""
    none = np.zeros((len(u), 0), np.bool_)
    return Followed(u, np.zeros(u.shape), none, np.zeros((len(u), 2), np.bool_))


class _Kinds(NamedTuple):
    """Of rows that agree in everything."""

    example_rows: Indices  # one of each kind
    of_each_row: Indices


def _kinds(numbers: Any, marks: list[Bools]) -> _Kinds:
    """What np.unique gives for these columns, but without sorting the rows."""
    keys = numbers.astype(np.int64)
    for mark in marks:
        if mark.any() and not mark.all():  # It tells rows apart, and takes one more bit.
            keys = 2 * keys + mark
    distinct = np.flatnonzero(np.bincount(keys))
    of_each_row = distinct.searchsorted(keys).astype(np.int32)
    example_rows = np.empty(len(distinct), np.int32)
    example_rows[of_each_row] = np.arange(len(keys))  # whichever is written last will do
    return _Kinds(example_rows, of_each_row)
