"""From one source's cells to the numbers of its rows."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from ...gains_store.errors import InputError, located, shown
from ...gains_store.riccati import Bools, Floats, Indices
from ...node.stream.wire import MAX_STEP
from .. import arrow
from ..blocks import Whole
from . import cells
from .cells import NO_MODE
from .clock import Clock, Heading, Stamps, clock_for, has_stamp
from .columns import Binding
from .counts import Times
from .geodetic import LocalFrame
from .marks import Numeric, choose_marks
from .numerals import NumberReader
from .plan import Plan
from .quantities import QuantityReader
from .repeats import RepeatFinder
from .roles import geodetic_roles, layout_of
from .source import Cells, Column, Notes, RowError
from .timebase import Timebase

_NO_CELLS = Cells(np.zeros(0, np.int64), [])
_LISTED_FRAMES = 5  # A note need not name more to show that frames were mixed.


class Rows(NamedTuple):
    """A block of rows as numbers. Several rows may still belong to one step."""

    k: Whole  # once it is known
    time: Floats  # seconds since the first stamp
    t: Floats  # as stamped, or NaN
    mode: Indices  # or NO_MODE
    values: Floats  # in the order of `quantities`, with NaN for what is missing
    repeated: Bools  # for each output: a logger's copy of the last report
    source: Indices
    place: Whole  # in that source


class RowReader:
    """Reads one source once, from its first row to its last.

    It takes the first block at once. `settle` then decides from those of all sources how numbers
    and stamps are written, and only after that can `blocks` be called.

    `among_others` says that the log has other sources, so that notes must name this one.
    """

    def __init__(
        self,
        plan: Plan,
        binding: Binding,
        number: int,
        frame: LocalFrame,
        notes: Notes,
        among_others: bool,
    ) -> None:
        self.binding = binding
        self.numbered = binding.numbered
        self._plan = plan
        self._model = plan.model
        self._layout = layout_of(plan.model)
        self._number = number
        self._notes = notes
        self._among_others = among_others

        names = binding.source.names
        self._used_columns = used_columns(binding)
        self._number_readers = {
            role: NumberReader(names[i] or f"#{i + 1}", plan.options.decimal)
            for role, i in binding.roles.items()
            if role != "mode"
        }
        self.clock: Clock | None = None  # until a block has had a stamp
        self.quantities = QuantityReader(plan, binding, self._number_readers, frame)
        self._repeats = RepeatFinder(plan)
        self._rows_read = 0
        self.read_already: Rows | None = None  # in a copy that stands for one run of the source
        self._ros_frames: dict[str, None] = {}  # a set that keeps its order

        self._blocks = self._filtered_blocks()
        with located(binding.title):
            self._first_block = next(self._blocks, _NO_CELLS)
        self.is_empty = self._first_block is _NO_CELLS
        self._sample = self._without_a_short_end(self._first_block)

    def place(self, number: int) -> str:
        """Where a row stands, as in "line 12"."""
        place = f"{self.binding.source.word} {number}"
        return f"{self.binding.title}, {place}" if self._among_others else place

    def numeric(self) -> Numeric:
        columns = self._columns(self._sample)
        readers = self._number_readers
        return Numeric(self.binding.source, {readers[role]: columns[role] for role in readers})

    def begin_clock(self) -> None:
        with self.placing_faults():
            self._check_misfits(self._sample)
            self.clock = self._clock_for(self._sample)

    def measured(self) -> Bools:
        """The rows of several sensors may lie close together, so one output sets the spacing."""
        cells_of = partial(self._column, self._sample)
        roles = (*self._model.outputs, *geodetic_roles(self._plan.options.geodetic))
        present = [np.zeros(len(self._sample.places), np.bool_)]
        for role in roles:
            if role in self.binding.roles:
                with suppress(RowError):  # It is raised in its turn, when the block is read.
                    present.append(np.isfinite(self.quantities.numbers(cells_of, role)))
        return max(present, key=np.count_nonzero)

    @contextmanager
    def placing_faults(self) -> Iterator[None]:
        with located(self.binding.title):
            try:
                yield
            except RowError as error:
                raise self._with_place(error, self._sample) from None

    def blocks(self) -> Iterator[Rows]:
        """At least one block, and none that is empty."""
        if self.read_already is not None:
            yield self.read_already
            return
        with located(self.binding.title):
            for block in chain([self._first_block], self._blocks):
                self._collect_ros_frames(block)
                rows = self._rows_but_a_cut_one(block)
                if rows is not None:
                    yield rows
            if not self._rows_read:
                raise InputError("it has no rows")
        self._note_mixed_frames()

    def _column(self, block: Cells, column: int) -> Column:
        return block.columns[self._used_columns.index(column)]

    def _columns(self, block: Cells) -> dict[str, Column]:
        return {role: self._column(block, i) for role, i in self.binding.roles.items()}

    def _filtered_blocks(self) -> Iterator[Cells]:
        binding = self.binding
        for block in binding.source.blocks(self._used_columns, list(binding.where)):
            for column, value in binding.where.items():
                block = _only(block, cells.equals(self._column(block, column), value))
            if len(block.places):
                yield block

    def _without_a_short_end(self, block: Cells) -> Cells:
        """A last row that may have been cut is no evidence of anything."""
        count = len(block.places)
        if count > 1 and self._is_cut_short(block, count - 1):
            return _only(block, np.arange(count) < count - 1)
        return block

    def _stamps(self, block: Cells) -> Stamps:
        date = self.binding.date
        times = self._column(block, self.binding.roles["t"])
        return Stamps(times, None if date is None else self._column(block, date))

    def _clock_for(self, block: Cells) -> Clock | None:
        if "t" not in self.binding.roles:
            return None
        stamps = self._stamps(block)
        if not has_stamp(stamps.times):
            return None
        source = self.binding.source
        column = self.binding.roles["t"]
        heading = Heading(self.binding.title, source.names[column], source.units.get(column))
        unit = self._plan.options.time_unit
        numbers = self._number_readers["t"]
        return clock_for(heading, stamps, numbers, unit, self._notes, self.numbered)

    def _collect_ros_frames(self, block: Cells) -> None:
        if self.binding.frame is None or len(self._ros_frames) >= _LISTED_FRAMES:
            return
        column = cells.as_texts(self._column(block, self.binding.frame))
        for name in arrow.distinct(column).texts[:_LISTED_FRAMES]:
            if name:
                unquoted = shown(name)[1:-1]
                self._ros_frames[unquoted] = None

    def _note_mixed_frames(self) -> None:
        binding = self.binding
        frames = list(self._ros_frames)
        if len(frames) > 1 and binding.frame is not None:
            _, _, field = binding.source.names[binding.frame].rpartition("/")
            self._notes.add(
                f"the rows of {binding.title} are of several frames ({', '.join(frames)}), "
                f"which were mixed; choose one with --where {field}={frames[0]}"
            )

    def _rows_but_a_cut_one(self, block: Cells) -> Rows | None:
        """A file may end in the middle of its last row. Any other fault is an error."""
        count = len(block.places)
        if count == 0:
            return None
        try:
            return self._rows(block)
        except RowError as error:
            if not self._is_cut_short(block, error.row):
                raise self._with_place(error, block) from None
        self._notes.add("the last row is cut short, and was left out", self.place(block.places[-1]))
        whole_rows = _only(block, np.arange(count) < count - 1)
        return self._rows_but_a_cut_one(whole_rows._replace(last=False))

    def _is_cut_short(self, block: Cells, row: int) -> bool:
        ends_file = block.last and row == len(block.places) - 1
        if not ends_file or block.widths is None:
            return False
        return bool(block.widths[row] < len(self.binding.source.names))

    def _with_place(self, error: RowError, block: Cells) -> InputError:
        place = f"{self.binding.source.word} {block.places[error.row]}"
        if str(error).startswith("has "):  # as in "line 12 has 3 cells"
            return InputError(f"{place} {error}")
        return InputError(f"{place}: {error}")

    def _rows(self, block: Cells) -> Rows:
        count = len(block.places)
        columns = self._columns(block)

        self._check_misfits(block)
        self._check_last_stamp(block)
        if "mode" in columns:
            mode = cells.modes(self._model, columns["mode"])
        else:
            mode = np.full(count, NO_MODE, np.int32)
        self._check_short(block, mode)

        values = self._values(block)
        y = values[:, self._layout.y]
        sd = values[:, self._layout.sd]
        negative = ((sd < 0) & np.isfinite(y)).any(axis=1)
        if negative.any():
            raise RowError("a standard deviation is negative", int(negative.argmax()))

        if "k" in columns:
            k = _step_numbers(self._number_readers["k"], columns["k"])
        else:
            k = np.arange(self._rows_read, self._rows_read + count)
        times = self._times(block)

        self._clear_unused_sd(block, y, sd)
        self._rows_read += count
        return Rows(
            k=k,
            time=times.elapsed,
            t=times.stamped,
            mode=mode,
            values=values,
            repeated=self._repeats.find(y),
            source=np.full(count, self._number, np.int32),
            place=block.places,
        )

    def _values(self, block: Cells) -> Floats:
        cells_of = partial(self._column, block)
        for status in set(self.binding.statuses.values()):
            unfixed = self.quantities.lacks_fix(cells_of, status)
            self._note(block, unfixed, "positions have a status of no fix, and were left out")
        return self.quantities.values(cells_of, len(block.places))

    def _check_last_stamp(self, block: Cells) -> None:
        """A date that is cut short may still be one, as 2024-03-3 is."""
        last = len(block.places) - 1
        if not (self.clock and self.clock.dated and last and self._is_cut_short(block, last)):
            return
        for column in filter(None, self._stamps(block)):
            before, final = arrow.listed(column.slice(last - 1))
            if len(final) < len(before):
                raise RowError("the time is cut short", last)

    def _times(self, block: Cells) -> Times:
        if self.clock is None and self.numbered:  # Its stamps may begin in any block.
            self._begin_late_clock(block)
        if self.clock is None:
            unknown_times = np.full(len(block.places), np.nan)
            times = Times(unknown_times, unknown_times)
        else:
            times = self.clock.seconds(self._stamps(block))
        if not self.numbered:
            missing = np.isnan(times.elapsed)
            if missing.any():
                raise RowError("the time is missing", int(missing.argmax()))
        return times

    def _begin_late_clock(self, block: Cells) -> None:
        self.clock = self._clock_for(block)
        if self.clock is not None:
            self._sample = block
            timebase = Timebase(self._plan.options, self._model.dt, self._notes, lenient=True)
            timebase.settle({self.clock: self})

    def _clear_unused_sd(self, block: Cells, y: Floats, sd: Floats) -> None:
        """Put NaN, which leaves the model's own, in place of an sd of 0 or one without a value."""
        zero = ((sd == 0) & np.isfinite(y)).any(axis=1)
        self._note(block, zero, "rows have an sd of 0, and got the model's")
        sd[(sd == 0) | np.isnan(y)] = np.nan

    def _check_misfits(self, block: Cells) -> None:
        source = self.binding.source
        widths = block.widths
        if widths is None:
            return
        for width in set(widths[widths != len(source.names)].tolist()):
            problem = source.misfit(width)
            if problem:
                raise RowError(problem, int((widths == width).argmax()))

    def _check_short(self, block: Cells, mode: Indices) -> None:
        """A row may leave out empty cells at its end, but none that it needs."""
        model = self._model
        names = self.binding.source.names
        widths = block.widths
        if widths is None or (widths == len(names)).all():
            return

        lacking = np.zeros(len(widths), np.bool_)
        for role, column in self.binding.roles.items():
            lacks_cell = widths <= column
            if role in model.outputs:  # An output is needed only in a mode that measures it.
                lacks_cell &= (mode != NO_MODE) & model.measured[mode, model.outputs.index(role)]
            lacking |= lacks_cell
        has_header = any(names)
        if lacking.any():
            row = int(lacking.argmax())
            others_have = "the header has" if has_header else "others have"
            raise RowError(f"has {widths[row]} cells, but {others_have} {len(names)}", row)
        if has_header:
            short = widths <= max(self.binding.roles.values())
            self._note(block, short, "rows have fewer cells than the header")
            long = widths > len(names)
            self._note(block, long, "rows have cells past the header's last, which were left out")

    def _note(self, block: Cells, which: np.ndarray | np.bool_, text: str) -> None:
        if which.any():
            self._notes.add(text, self.place(block.places[which.argmax()]), int(which.sum()))


def settle(readers: Sequence[RowReader], plan: Plan, notes: Notes) -> None:
    """Make each guess about how the log is written, once, from the first block of every source."""
    if plan.options.decimal is None:
        choose_marks([reader.numeric() for reader in readers], notes)
    for reader in readers:
        reader.begin_clock()
    timebase = Timebase(plan.options, plan.model.dt, notes, lenient=readers[0].numbered)
    timebase.settle({reader.clock: reader for reader in readers if reader.clock})


def used_columns(binding: Binding) -> list[int]:
    columns = [*binding.roles.values(), *binding.where, *binding.statuses.values()]
    columns += [column for column in (binding.frame, binding.date) if column is not None]
    return list(dict.fromkeys(columns))


def _only(block: Cells, rows: Bools) -> Cells:
    widths = None if block.widths is None else block.widths[rows]
    columns = [arrow.only(column, rows) for column in block.columns]
    keeps_last_row = bool(rows[-1:].all())
    return Cells(block.places[rows], columns, widths, last=block.last and keeps_last_row)


def _step_numbers(reader: NumberReader, column: Column) -> Whole:
    whole = reader.whole(column)
    if whole is not None:
        k = whole.values
        is_whole = whole.given
    else:
        values = reader.floats(column)
        is_whole = (values == np.rint(values)) & (np.abs(values) <= MAX_STEP)
        k = np.where(is_whole, values, 0).astype(np.int64)
    valid = is_whole & (k >= 0) & (k <= MAX_STEP)
    if not valid.all():
        row = int(valid.argmin())
        (cell,) = arrow.listed(cells.as_texts(column).slice(row, 1))
        raise RowError(f"k must be a whole number from 0 to 2^62, found {shown(cell)}", row)
    return k
