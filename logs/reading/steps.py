"""From rows in order to one row for each step."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...gains_store.errors import InputError
from ...gains_store.model import Model
from ...gains_store.riccati import Bools, Floats, Indices
from ..blocks import Whole, joined, pick, size
from ..record import Steps
from .cells import NO_MODE
from .roles import layout_of
from .rows import Rows
from .source import Notes

_OFF_THE_BEAT = 0.25  # steps; a row further off is an event's, and gives way to the regular one
_NEARNESS_RANKS = 1000  # in a step, by which the truth that is nearest to it is chosen
_WORST_RANK = 2**20  # above any rank that a row can have
_REPLACED = (
    "rows have an input that a later row of their step replaces; to have such samples averaged, "
    "list it in a [[sensor]]"
)


class Placed(NamedTuple):
    """Rows whose steps are known."""

    rows: Rows
    offsets: Floats  # how far each stamp is off its step, in steps


class _Joining(NamedTuple):
    """Placed rows, of which each may already stand for several of its step."""

    rows: Rows
    offsets: Floats
    repeats: Whole  # the rows of its step whose measurements were not used
    samples: Whole  # for each input, those of which it is the mean

    def only(self, which: Any) -> "_Joining":
        rows = pick(self.rows, which)
        return _Joining(rows, self.offsets[which], self.repeats[which], self.samples[which])

    def followed_by(self, other: "_Joining") -> "_Joining":
        return _Joining(
            joined([self.rows, other.rows]),
            np.append(self.offsets, other.offsets),
            np.append(self.repeats, other.repeats),
            np.concatenate([self.samples, other.samples]),
        )


class _Groups:
    """Runs of rows with the same step, and ways to choose a row of each for every column.

    `given` says which rows have a value in each column. Where none has, any row is chosen.
    """

    def __init__(self, k: Whole) -> None:
        begins = np.diff(k, prepend=k[0] - 1) != 0
        self.starts = np.flatnonzero(begins)
        self.of_row = np.cumsum(begins) - 1
        self.row_numbers = np.arange(len(k))[:, None]

    def best(self, given: Any, rank: NDArray[Any]) -> Whole:
        """The first row among those of the lowest rank."""
        count = len(self.row_numbers)
        ranks = np.where(given, rank[:, None], _WORST_RANK)
        # One number orders by rank and then by row, and its remainder gives the row back.
        scores = ranks * count + self.row_numbers
        rows: Whole = np.minimum.reduceat(scores, self.starts) % count
        return rows

    def last(self, given: Bools) -> Whole:
        latest = np.maximum.reduceat(np.where(given, self.row_numbers, -1), self.starts)
        return np.maximum(latest, self.starts[:, None])


def outputs_spoken_for(model: Model, rows: Rows, blank_is_step: bool) -> Bools:
    """Those that each row has. A blank row that is a whole step says of all that they are lost."""
    present = np.isfinite(rows.values[:, layout_of(model).y])
    if not blank_is_step:
        return present
    is_blank = ~present.any(axis=1, keepdims=True)
    return present | is_blank


class Joiner:
    """Joins the rows of one step. Of two outputs the first counts, and of two commands the last.

    A sensor's inputs go with its outputs. If it has none, they are averaged.

    `place` says where one of a block's rows stands in its file.
    `blank_is_step` says that a row without outputs is a whole step too.
    `needs_modes` makes it an error if a row's outputs do not tell its mode.
    `fine_grid` says that most steps have no row, so that an empty row is no step either.
    """

    def __init__(
        self,
        model: Model,
        notes: Notes,
        place: Callable[[Rows, int], str],
        *,
        blank_is_step: bool,
        needs_modes: bool,
        fine_grid: bool,
    ) -> None:
        self._model = model
        self._layout = layout_of(model)
        self._notes = notes
        self._place = place
        self._blank_is_step = blank_is_step
        self._needs_modes = needs_modes
        self._fine_grid = fine_grid
        self._last_k = -1  # of the steps that were given out
        self._is_command = np.isin(np.arange(len(model.inputs)), model.commands)

    def steps(self, blocks: Iterable[Placed]) -> Iterator[Steps]:
        unfinished: _Joining | None = None  # A block's last step may go on in the next block.
        for rows, offsets in blocks:
            rows.values[:, self._layout.y][rows.repeated] = np.nan
            rows.values[:, self._layout.sd][rows.repeated] = np.nan
            samples = np.isfinite(rows.values[:, self._layout.u]).astype(np.int64)
            block = _Joining(rows, offsets, np.zeros(size(rows), np.int64), samples)
            if unfinished is not None:
                block = unfinished.followed_by(block)
            if (np.diff(block.rows.k) == 0).any():
                block = self._join(self._unbunched(block))
            unfinished = block.only(slice(-1, None))
            yield from self._finish(block.only(slice(-1)))
        if unfinished is not None:
            yield from self._finish(unfinished)

    def _speaks(self, rows: Rows) -> Bools:
        return outputs_spoken_for(self._model, rows, self._blank_is_step)

    def _unbunched(self, block: _Joining) -> _Joining:
        """With late rows moved to their own steps. Where the log goes back, its order stays."""
        rows = block.rows
        k = rows.k.copy()
        if not self._fine_grid:
            speaks = self._speaks(rows)
            for source in set(rows.source.tolist()):
                k[self._stamped_late(rows, speaks, source)] -= 1
        times_gone_back = np.cumsum(np.diff(rows.k, prepend=rows.k[0]) < 0)
        order = np.lexsort((k, times_gone_back))
        return block._replace(rows=rows._replace(k=k)).only(order)

    def _stamped_late(self, rows: Rows, speaks: Bools, source: int) -> Whole:
        """Of a source's two reports in one step, after a step with none, the first was late."""
        reports = np.flatnonzero((rows.source == source) & speaks.any(axis=1))
        first = reports[:-1]
        second = reports[1:]
        k_before = np.append(self._last_k, rows.k[reports])[:-2]
        share_step = (rows.k[first] == rows.k[second]) & (rows.time[first] < rows.time[second])
        share_output = (speaks[first] & speaks[second]).any(axis=1)
        follow_gap = (k_before >= 0) & (rows.k[first] > k_before + 1)
        late: Whole = first[share_step & share_output & follow_gap]
        return late

    def _join(self, block: _Joining) -> _Joining:
        rows = block.rows
        layout = self._layout
        groups = _Groups(rows.k)
        given = np.isfinite(rows.values)
        speaks = self._speaks(rows) & ~rows.repeated
        distance = np.abs(block.offsets)

        # For each step and quantity, the row that gives its value. An sd goes with its output.
        output_rows = groups.best(speaks, rank=distance > _OFF_THE_BEAT)
        input_rows = groups.last(given[:, layout.u])
        nearness = (distance * _NEARNESS_RANKS).astype(int)
        truth_rows = groups.best(given[:, layout.truth], rank=nearness)
        chosen = np.hstack([output_rows, output_rows, input_rows, truth_rows])
        values = np.take_along_axis(rows.values, chosen, axis=0)
        samples = np.add.reduceat(block.samples, groups.starts)
        if self._model.input_sensors:
            self._join_sensed_inputs(block, groups, output_rows, values[:, layout.u])

        is_chosen = output_rows[groups.of_row] == groups.row_numbers
        unused = (speaks & ~is_chosen).any(axis=1)
        self._note(
            rows, unused, "rows repeat the step of another, and their measurements are unused"
        )
        input_differs = rows.values[:, layout.u] != values[groups.of_row, layout.u]
        replaced = (given[:, layout.u] & input_differs & self._is_command).any(axis=1)
        self._note(rows, replaced, _REPLACED)

        # A step has the stamp and place of its first used report, and the last mode of a used row.
        main_rows = groups.best(speaks.any(axis=1, keepdims=True), rank=unused)[:, 0]
        tells_mode = (rows.mode != NO_MODE) & ~unused
        mode_rows = groups.last(tells_mode[:, None])[:, 0]
        steps = pick(rows, main_rows)._replace(
            values=values, mode=rows.mode[mode_rows], repeated=np.zeros(output_rows.shape, np.bool_)
        )
        repeats = np.add.reduceat(block.repeats + unused, groups.starts)
        return _Joining(steps, block.offsets[main_rows], repeats, samples)

    def _join_sensed_inputs(
        self, block: _Joining, groups: _Groups, output_rows: Whole, u: Floats
    ) -> None:
        """Put the inputs that sensors give into u, which has a row for each group."""
        model = self._model
        given = block.rows.values[:, self._layout.u]
        sums = np.add.reduceat(np.nan_to_num(given) * block.samples, groups.starts)
        counts = np.add.reduceat(block.samples, groups.starts)
        np.divide(sums, counts, out=u, where=(counts > 1) & ~self._is_command)
        for sensor in model.input_sensors:
            places = model.sensor_inputs(sensor.name)
            for output in reversed(model.sensor_outputs(sensor.name)):
                report = block.rows.values[output_rows[:, output]]
                has_output = np.isfinite(report[:, self._layout.y][:, [output]])
                reported = report[:, self._layout.u][:, places]
                u[:, places] = np.where(has_output & np.isfinite(reported), reported, u[:, places])

    def _finish(self, block: _Joining) -> Iterator[Steps]:
        """From one row a step. Gives nothing if no row is left."""
        layout = self._layout
        if self._fine_grid:
            block = block.only(self._has_news(block.rows))
        rows = block.rows
        if not size(rows):
            return

        goes_back = np.diff(rows.k, prepend=self._last_k) < 0
        self._note(rows, goes_back, "rows go back from the row before")
        self._last_k = int(rows.k[-1])

        u = rows.values[:, layout.u]
        if not self._fine_grid:
            lacks_a_command = (np.isnan(u) & self._is_command).any(axis=1)
            self._note(rows, lacks_a_command, "rows hold the last input")

        yield Steps(
            k=rows.k,
            t=rows.t,
            mode=self._modes(rows),
            y=rows.values[:, layout.y],
            sd=rows.values[:, layout.sd],
            u=u,
            truth=rows.values[:, layout.truth],
            repeats=block.repeats,
        )

    def _has_news(self, rows: Rows) -> Any:
        """Which rows tell the estimator anything. The truth is not for it."""
        all_but_truth = rows.values[:, : self._layout.truth.start]
        has_news = np.isfinite(all_but_truth).any(axis=1)
        if len(self._model.modes) > 1:
            has_news |= rows.mode != NO_MODE
        return has_news

    def _modes(self, rows: Rows) -> Indices:
        """A row without one has the mode that measures its outputs and the fewest others."""
        model = self._model
        if len(model.modes) == 1:
            return np.zeros_like(rows.mode)
        mode = rows.mode.copy()
        untold = np.flatnonzero(rows.mode == NO_MODE)
        present = np.isfinite(rows.values[untold][:, self._layout.y])
        _, first_rows, patterns = np.unique(
            _row_keys(present), return_index=True, return_inverse=True
        )
        # The patterns are taken as they first appear, so that an error names the earliest row.
        for pattern in np.argsort(first_rows).tolist():
            outputs = present[first_rows[pattern]]
            fitting = model.modes_implied(outputs)
            if len(fitting) == 1:
                mode[untold[patterns == pattern]] = model.mode_index(fitting[0])
            elif self._needs_modes and outputs.any():
                place = self._place(rows, untold[first_rows[pattern]])
                fits = f"fit each of the modes {', '.join(fitting)}" if fitting else "fit no mode"
                raise InputError(
                    f"{place}: the log has no mode column, and the outputs of this row {fits}; "
                    "name the column with --column mode=NAME, or give --infer-mode"
                )
        return mode

    def _note(self, rows: Rows, which: Any, text: str) -> None:
        if which.any():
            self._notes.add(text, self._place(rows, which.argmax()), int(which.sum()))


def _row_keys(flags: Bools) -> NDArray[Any]:
    """Each row as one value, which numpy sorts much faster than it does rows."""
    packed = np.packbits(flags, axis=1)
    width = packed.shape[1]
    if width > 1:
        packed = packed.view(f"V{width}")
    return packed[:, 0]
