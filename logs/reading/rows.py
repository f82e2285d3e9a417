"""From rows of cells to the measurements of numbered steps."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from itertools import chain, islice

from ...gains_store.errors import InputError, shown
from ...gains_store.model import Model
from ...node.stream.wire import MAX_STEP, Measurement
from .cells import Modes, Numbers, decimal_mark
from .delimited import Row
from .events import Event, Notes
from .grid import Grid, implied_unit, stated_unit
from .stamps import Stamps

_SAMPLE = 2000  # first rows, from which the decimal mark, the unit and the rate are taken


@dataclass(slots=True)
class _Record:
    place: int
    k: int
    stamp: Decimal | None
    mode: str | None
    values: list[float | None]  # the outputs, the inputs, then the true states
    t: float | None = None


class RowReader:
    """`found` gives the column of each role, and `word` is what a row's number counts."""

    def __init__(
        self,
        model: Model,
        names: Sequence[str],
        found: Mapping[str, int],
        time_unit: str,
        decimal: str | None,
        word: str,
        notes: Notes,
    ) -> None:
        self._model, self._names, self._found, self._notes = model, names, found, notes
        self._unit, self._decimal, self._word = stated_unit(time_unit), decimal, word
        self._modes = Modes(model, "mode" in found)
        self._m = len(model.outputs)
        self._blank: set[int] = set()

    def events(self, rows: Iterator[Row]) -> Iterator[Event]:
        sample = list(islice(rows, _SAMPLE))
        if not sample:
            raise InputError("the log has a header, but no rows")
        records = self._records(chain(sample, rows), [cells for _, cells in sample])
        if "t" in self._found:
            records = self._timed(records)
        return self._measurements(records)

    def _records(self, rows: Iterable[Row], sample: list[list[str]]) -> Iterator[_Record]:
        model, found = self._model, self._found
        cells_of = {
            role: [cells[i] for cells in sample if i < len(cells)] for role, i in found.items()
        }
        marks = {role: decimal_mark(cells) for role, cells in cells_of.items() if role != "mode"}
        usual = next(filter(None, marks.values()), None) or decimal_mark(chain(*sample[:100]))
        numbers = {
            role: Numbers(self._names[found[role]], self._decimal or mark or usual)
            for role, mark in marks.items()
        }
        stamps = Stamps(numbers["t"], cells_of["t"]) if "t" in found else None
        if stamps and stamps.dated:
            self._unit = Decimal(1)
        quantities = (*model.outputs, *model.inputs, *(f"true_{state}" for state in model.states))
        readers = [(numbers.get(role), found.get(role, 0)) for role in quantities]
        k_at, mode_at, width = found.get("k"), found.get("mode"), len(self._names)
        cut_short: InputError | None = None
        for count, (place, cells) in enumerate(rows):
            if cut_short:
                raise cut_short
            try:
                length = len(cells)
                cells += [""] * (width - length)
                mode = None if mode_at is None else self._modes.named(cells[mode_at])
                if length < width and (cut_short := self._check_short(place, length, mode)):
                    continue
                k = count if k_at is None else _step(numbers["k"], cells[k_at])
                stamp = stamps(cells[found["t"]]) if stamps else None
                values = [read(cells[i]) if read else None for read, i in readers]
            except InputError as error:
                cut_short = InputError(f"{self._word} {place}: {error}")
                if length < width:
                    continue
                raise cut_short from None
            yield _Record(place, k, stamp, mode, values)
        if cut_short:
            self._notes.add("the last row is cut short, and was left out", f"{self._word} {place}")

    def _check_short(self, place: int, length: int, mode: str | None) -> InputError | None:
        """A row may leave out empty cells at its end, but none that it needs."""
        model = self._model
        measured = model.measured[model.mode_index(mode)] if mode else [False] * self._m
        optional = {name for name, on in zip(model.outputs, measured, strict=True) if not on}
        if all(i < length or role in optional for role, i in self._found.items()):
            self._notes.add("rows have fewer cells than the header", f"{self._word} {place}")
            return None
        width = len(self._names)
        return InputError(f"{self._word} {place} has {length} cells, but the header has {width}")

    def _timed(self, records: Iterator[_Record]) -> Iterator[_Record]:
        """Give records their t in seconds and, in a log without k, their step."""
        sample: list[_Record] = []
        measured = 0
        for record in records:  # other topics may fill most rows, so count those with outputs
            sample.append(record)
            measured += bool(self._outputs(record))
            if measured >= _SAMPLE or len(sample) >= 20 * _SAMPLE:
                break
        # Where every row has a mode, one without outputs is a whole step, not a part of one.
        if all(record.mode for record in sample):
            self._blank = set(range(self._m))
        stamps = [record.stamp for record in sample if record.stamp is not None]
        leading = [r.stamp for r in sample if r.stamp is not None and self._outputs(r)]
        unit = self._unit or implied_unit(leading if len(leading) > 1 else stamps, self._model.dt)
        if unit != 1 and self._unit is None:
            self._notes.add(f"the time stamps were read in units of {unit:g} s")
        timed = self._with_seconds(chain(sample, records), unit)
        if "k" in self._found or not sample:
            return timed
        if not stamps:
            raise InputError("the time column is empty")
        origin, dt = stamps[0], self._model.dt

        def seconds(stamp: Decimal) -> float:
            return float((stamp - origin) * unit)

        # Outputs of one step that come in separate rows count as one moment.
        moments: list[float] = []
        seen: set[int] = set()
        for record in sample:
            if record.stamp is not None and (outputs := self._outputs(record)):
                time = seconds(record.stamp)
                if not moments or outputs & seen or time - moments[-1] > (dt or 0) / 2:
                    moments.append(time)
                    seen = set()
                seen |= outputs
        grid = Grid(dt, moments, list(map(seconds, stamps)))
        if dt is None:
            self._notes.add(f"the model has no dt, so the log's own {grid.dt:.6g} s was used")
        return self._on_grid(timed, grid, seconds)

    def _with_seconds(self, records: Iterable[_Record], unit: Decimal) -> Iterator[_Record]:
        for record in records:
            record.t = None if record.stamp is None else float(record.stamp * unit)
            yield record

    def _on_grid(
        self, records: Iterator[_Record], grid: Grid, seconds: Callable[[Decimal], float]
    ) -> Iterator[_Record]:
        """Number the records, and merge those that fill different cells of one step."""
        held: _Record | None = None
        free_before_held = False
        for record in records:
            outputs = self._outputs(record)
            try:
                if record.stamp is None:
                    raise InputError("the time is missing")
                time = seconds(record.stamp)
                joins = held is not None and held.k == grid.place(time, follow=False)
                clash = held is not None and bool(outputs & self._outputs(held))
                first = bool(outputs) and (not joins or clash or not self._outputs(held or record))
                record.k = grid.place(time, follow=first)
            except InputError as error:
                raise InputError(f"{self._word} {record.place}: {error}") from None
            if held is not None and joins and not clash:
                held.t = record.t if first else held.t
                held.mode = record.mode or held.mode
                held.values = [
                    old if new is None else new
                    for old, new in zip(held.values, record.values, strict=True)
                ]
                continue
            if held is not None:
                if joins and free_before_held and held.stamp != record.stamp:
                    held.k -= 1  # it was stamped late, and belongs to the empty step before
                yield held
            free_before_held = held is not None and record.k > held.k + 1
            held = record
        if held is not None:
            yield held

    def _outputs(self, record: _Record) -> set[int]:
        """The outputs for which a row speaks."""
        return {i for i in range(self._m) if record.values[i] is not None} or self._blank

    def _measurements(self, records: Iterable[_Record]) -> Iterator[Event]:
        m, q = self._m, len(self._model.inputs)
        has_truth = any(f"true_{state}" in self._found for state in self._model.states)
        previous, u = -1, [0.0] * q
        for record in records:
            k, values = record.k, record.values
            if k <= previous:
                what = "repeat the step of" if k == previous else "go back from"
                self._notes.add(f"rows {what} the row before", f"{self._word} {record.place}")
            previous, y = k, values[:m]
            try:
                mode = record.mode or self._modes.implied(tuple(v is not None for v in y))
            except InputError as error:
                raise InputError(f"{self._word} {record.place}: {error}") from None
            if q:
                if None in values[m : m + q]:
                    self._notes.add("rows hold the last input", f"{self._word} {record.place}")
                u = [old if new is None else new for old, new in zip(u, values[m:], strict=False)]
            message = Measurement(k, y, mode, None, u or None, record.t)
            yield Event(message, truth=values[m + q :] if has_truth else None)


def _step(numbers: Numbers, cell: str) -> int:
    digits = numbers.digits(cell) or "-1"
    if 0 <= float(digits) <= MAX_STEP and (k := Decimal(digits)) == int(k):
        return int(k)
    raise InputError(f"k must be a whole number from 0 to 2^62, found {shown(cell)}")
