"""From one source's cells to the numbers of its rows."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from ...gains_store.errors import InputError, located, shown, unknown
from ...gains_store.model import Model
from ...gains_store.riccati import Bools, Floats, Indices
from ...node.stream.wire import MAX_STEP
from .. import arrow
from ..blocks import Whole, held
from . import cells
from .clock import Clock
from .columns import Bound, geodetic_roles, quantities
from .geodetic import LocalFrame
from .names import first_match
from .source import Cells, Column, Notes, Options, RowError


class Rows(NamedTuple):
    k: Whole  # once it is known
    time: Floats  # seconds since the first stamp
    t: Floats  # as stamped, or NaN
    mode: Indices  # or -1
    values: Floats  # in the order of `quantities`, with NaN for what is missing
    repeated: Bools  # for each output: a logger's copy of the last report
    source: Indices
    place: Whole  # in that source


def held_groups(model: Model, options: Options) -> list[list[int]]:
    """The outputs of which any change is a new report of them all."""
    groups = {name: [i] for i, name in enumerate(model.outputs)}
    for sensor in model.sensors:
        places = list(model.sensor_outputs(sensor.name))
        groups |= dict.fromkeys((sensor.name, *sensor.outputs), places)
    for name in options.held:
        if name not in groups:
            raise unknown("output in --held", name, groups)
    return [groups[name] for name in options.held]


class RowReader:
    def __init__(
        self,
        model: Model,
        bound: Bound,
        number: int,
        options: Options,
        derived: Mapping[str, int],
        frame: LocalFrame,
        notes: Notes,
    ) -> None:
        self._model, self.bound, self._number, self._notes = model, bound, number, notes
        self._options, self._derived, self._frame = options, derived, frame
        source, roles = bound.source, bound.roles
        self._numbers = {
            role: cells.Numbers(source.names[i] or f"#{i + 1}", options.decimal, source.decimal)
            for role, i in roles.items()
        }
        self.clock = Clock(source, roles["t"], options, model.dt, notes) if "t" in roles else None
        self.numbered = "k" in roles or bound.counted
        if self.clock is not None:
            self.clock.lenient = self.numbered
        self.scaled: set[str] = set()  # the names in --scale that were found here
        self._scales = {role: self._scale(role) for role in (*roles, *derived)}
        self._held, self._last = held_groups(model, options), np.full(len(model.outputs), np.nan)
        self._count, self._frames = 0, dict[str, None]()

    def place(self, place: int, named: bool) -> str:
        return f"{self.bound.title}, " * named + f"{self.bound.source.word} {place}"

    def blocks(self, named: bool) -> Iterator[Rows]:
        """`named` says that notes must name the source, as there are others."""
        bound = self.bound
        frame = [] if bound.frame is None else [bound.frame]
        used = [*dict.fromkeys([*bound.roles.values(), *bound.where, *frame])]
        with located(bound.title):
            for block in bound.source.blocks(used, list(bound.where)):
                block = self._chosen(block, used)
                if rows := self._guarded(block, used, named):
                    yield rows
            if not self._count:
                raise InputError("no row passes --where" if bound.where else "it has no rows")
        if len(self._frames) > 1 and bound.frame is not None:
            field = bound.source.names[bound.frame].rpartition("/")[2]
            self._notes.add(
                f"the rows of {bound.title} are of several frames ({', '.join(self._frames)}), "
                f"which were mixed; choose one with --where {field}={next(iter(self._frames))}"
            )

    def _scale(self, role: str) -> float:
        """A name in --scale is the model's, or the column's. An output's goes for its sd too."""
        column, factor = self.bound.roles.get(role), 1.0
        own = [] if column is None else [self.bound.source.names[column]]
        for name, value in self._options.scale.items():
            if role not in ("k", "t", "mode") and (
                name == role.removeprefix("--sd ")
                or (
                    name not in quantities(self._model)
                    and not name.startswith("#")
                    and first_match([name], own) == 0
                )
                or (column is not None and name == f"#{column + 1}")
            ):
                self.scaled.add(name)
                factor = abs(value) if role.startswith("--sd ") else value
        return factor

    def _chosen(self, block: Cells, used: list[int]) -> Cells:
        for i, value in self.bound.where.items():
            block = _only(block, cells.equals(block.columns[used.index(i)], value))
        if self.bound.frame is not None and len(self._frames) < 5:
            names = arrow.distinct(cells.as_texts(block.columns[used.index(self.bound.frame)]))[0]
            self._frames |= dict.fromkeys(shown(name)[1:-1] for name in names[:5] if name)
        return block

    def _guarded(self, block: Cells, used: list[int], named: bool) -> Rows | None:
        """A file may end in the middle of its last row. Any other fault is an error."""
        if not len(block.places):
            return None
        try:
            return self._rows(block, dict(zip(used, block.columns, strict=True)), named)
        except RowError as error:
            place, width = self.place(block.places[error.row], False), len(self.bound.source.names)
            is_last = block.last and error.row == len(block.places) - 1
            if not (is_last and block.widths is not None and block.widths[-1] < width):
                raise InputError(
                    f"{place}{'' if str(error).startswith('has ') else ':'} {error}"
                ) from None
        self._notes.add(
            "the last row is cut short, and was left out", self.place(block.places[-1], named)
        )
        kept = np.arange(len(block.places)) < len(block.places) - 1
        return self._guarded(_only(block, kept)._replace(last=False), used, named)

    def _rows(self, block: Cells, columns: Mapping[int, Column], named: bool) -> Rows:
        model, roles, count = self._model, self.bound.roles, len(block.places)
        m, mode = len(model.outputs), np.full(count, -1, np.int32)
        self._check_misfits(block)
        if "mode" in roles:
            mode = cells.modes(model, columns[roles["mode"]])
        self._check_short(block, mode, named)

        def numbers(role: str) -> Floats:
            return self._numbers[role].floats(columns[roles[role]]) * self._scales[role]

        values = np.full((count, len(quantities(model))), np.nan)
        fixes = [numbers(role) for role in geodetic_roles(self._options) if role in roles]
        local = self._frame(np.column_stack(fixes)) if len(fixes) > 1 else None
        for i, role in enumerate(quantities(model)):
            if role in roles:
                values[:, i] = numbers(role)
            elif role in self._derived and local is not None:
                values[:, i] = local[:, self._derived[role]] * self._scales[role]
        y, sd = values[:, :m], values[:, m : 2 * m]
        if (negative := (sd < 0).any(axis=1)).any():
            raise RowError("a standard deviation is negative", int(negative.argmax()))
        k = np.arange(self._count, self._count + count)
        k = _steps(self._numbers["k"], columns[roles["k"]]) if "k" in roles else k
        t = time = np.full(count, np.nan)
        if self.clock is not None:
            given = np.isfinite(y)  # the rows of several sensors may lie close together
            t, time = self.clock(columns[roles["t"]], given[:, given.sum(axis=0).argmax()])
        if not self.numbered and np.isnan(time).any():
            raise RowError("the time is missing", int(np.isnan(time).argmax()))
        if (zero := ((sd == 0) & np.isfinite(y)).any(axis=1)).any():
            place = self.place(block.places[zero][0], named)
            self._notes.add("rows have an sd of 0, and got the model's", place, zero.sum())
        sd[(sd == 0) | np.isnan(y)] = np.nan
        self._count += count
        number = np.full(count, self._number, np.int32)
        return Rows(k, time, t, mode, values, self._repeated(y), number, block.places)

    def _check_misfits(self, block: Cells) -> None:
        source, widths = self.bound.source, block.widths
        if widths is None:
            return
        for count in set(widths[widths != len(source.names)].tolist()):
            if problem := source.misfit(count):
                raise RowError(problem, int((widths == count).argmax()))

    def _check_short(self, block: Cells, mode: Indices, named: bool) -> None:
        """A row may leave out empty cells at its end, but none that it needs."""
        source, widths, width = self.bound.source, block.widths, len(self.bound.source.names)
        if widths is None or (widths == width).all():
            return
        model, lacking = self._model, np.zeros(len(widths), np.bool_)
        for role, i in self.bound.roles.items():
            needed = True
            if role in model.outputs:
                needed = (mode >= 0) & model.measured[mode, model.outputs.index(role)]
            lacking |= (widths <= i) & needed
        if lacking.any():
            row = int(lacking.argmax())
            has = "the header has" if any(source.names) else "others have"
            raise RowError(f"has {widths[row]} cells, but {has} {width}", row)
        if any(source.names) and (short := widths <= max(self.bound.roles.values())).any():
            place = self.place(block.places[short][0], named)
            self._notes.add("rows have fewer cells than the header", place, short.sum())

    def _repeated(self, y: Floats) -> Bools:
        repeated = np.zeros(y.shape, np.bool_)
        if self._held:
            last = np.vstack([self._last, held(y, np.isfinite(y), self._last)])
            changed, self._last = np.isfinite(y) & (y != last[:-1]), last[-1]
            for group in self._held:
                repeated[:, group] = ~changed[:, group].any(axis=1, keepdims=True)
        return repeated


def _only(block: Cells, rows: Bools) -> Cells:
    widths = None if block.widths is None else block.widths[rows]
    columns = [arrow.only(column, rows) for column in block.columns]
    return Cells(block.places[rows], columns, widths, block.last and bool(rows[-1:].all()))


def _steps(numbers: cells.Numbers, column: Column) -> Whole:
    if whole := numbers.whole(column):
        k, good = whole
    else:
        values = numbers.floats(column)
        good = (values == np.rint(values)) & (np.abs(values) <= MAX_STEP)
        k = np.where(good, values, 0).astype(np.int64)
    if not (good := good & (k >= 0) & (k <= MAX_STEP)).all():
        row = int(good.argmin())
        cell = arrow.listed(cells.as_texts(column).slice(row, 1))[0]
        raise RowError(f"k must be a whole number from 0 to 2^62, found {shown(cell)}", row)
    return k
