"""A replay's estimates as columns, and those as CSV or MCAP: all or nothing, a block at a time."""

import csv
import io
import json
import os
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from math import isfinite, isnan
from typing import Any, BinaryIO

import numpy as np
import pyarrow.compute as pc

from ..gains_store.files import FilePath, atomic_writer
from ..gains_store.model import Model
from ..gains_store.version import VERSION
from ..node.estimator.frames import column_names
from ..node.estimator.results import exact_source
from . import arrow
from .arrow import Coded as Coded
from .csv_output import as_text
from .hindsight import Hindsight
from .published import Estimated

_PIECE_CELLS = 2**17  # So many are turned into text at a time.
_THREADS = 2
_MOST_PENDING = 6  # pieces, so that the memory stays flat
# Between these sizes, Arrow and Python both write a float without an exponent.
_SMALLEST_PLAIN = 1e-4
_LARGEST_PLAIN = 1e10
_LATEST_MCAP_TIME = 2**63  # nanoseconds
_BETWEEN_RUNS = 10**9  # likewise

Values = Any  # of one column: an array, or Coded
Columns = list[tuple[str, Values]]  # each with its name; k and t come first, after any run
Write = Callable[[Columns], None]


def columns(
    model: Model,
    estimated: Estimated,
    words: list[tuple[str, ...]],
    smoothed: Hindsight | None = None,
    run: Coded | None = None,
) -> Columns:
    """`words` has the names of the flags for each code in `estimated.flags`."""
    infers_modes = estimated.probabilities.shape[1] > 0
    names = column_names(model, infers_modes)
    values = [
        estimated.k,
        estimated.t,
        Coded(estimated.mode, model.modes),
        *estimated.x.T,
        *estimated.x_next.T,
        *estimated.sd.T,
        estimated.nis,
        Coded(estimated.online.astype(np.int32), ("table", exact_source(model))),
        Coded(estimated.flags, [" ".join(flags) for flags in words]),
        *estimated.probabilities.T,
    ]
    if smoothed is not None:
        names += [f"smooth_{state}" for state in model.states]
        names += [f"smooth_sd_{state}" for state in model.states]
        values += [*smoothed.x.T, *smoothed.sd.T]
    if run is not None:
        names.insert(0, "run")
        values.insert(0, run)
    return list(zip(names, values, strict=True))


@contextmanager
def estimates_writer(path: FilePath, model: Model) -> Iterator[Write]:
    """Yield the function that writes a block of rows. Every block must have the same columns."""
    is_mcap = os.fspath(path).lower().endswith(".mcap")
    with atomic_writer(path) as file:
        writer = _mcap_writer(file, model) if is_mcap else _csv_writer(file)
        with writer as write:
            yield write


def _pieces(block: Columns) -> Iterator[list[Values]]:
    """The values of the columns, some rows at a time."""
    _, numbers = block[1]
    piece_rows = max(_PIECE_CELLS // len(block), 1)
    for start in range(0, len(numbers), piece_rows):
        rows = slice(start, start + piece_rows)
        yield [_only(values, rows) for _, values in block]


def _only(values: Values, rows: slice) -> Values:
    if isinstance(values, Coded):
        return Coded(values.codes[rows], values.texts)
    return values[rows]


@contextmanager
def _csv_writer(file: BinaryIO) -> Iterator[Write]:
    """Writing floats is much of a replay's work. Arrow lets two threads do it beside the rest."""
    has_header = False
    pending = deque[Future[Any]]()

    def catch_up(most_pending: int) -> None:
        while pending and (len(pending) > most_pending or pending[0].done()):
            file.write(pending.popleft().result())

    def write(block: Columns) -> None:
        nonlocal has_header
        if not has_header:
            header = ",".join(_csv_cell(name) for name, _ in block)
            file.write(f"{header}\n".encode())
            has_header = True
        for piece in _pieces(block):
            pending.append(threads.submit(_csv_lines, piece))
            catch_up(_MOST_PENDING)

    with ThreadPoolExecutor(_THREADS) as threads:
        yield write
        catch_up(0)


def _csv_cell(text: str) -> str:
    if not text:  # The csv module would quote an empty cell that stands alone.
        return ""
    with io.StringIO() as line:
        csv.writer(line, lineterminator="").writerow([as_text(text)])
        return line.getvalue()


def _csv_lines(piece: list[Values]) -> Any:
    """As one buffer of bytes."""
    cells = [_csv_column(values) for values in piece]
    # Arrow takes the separator last, so this puts a line end after each row's last cell.
    cells[-1] = pc.binary_join_element_wise(cells[-1], arrow.text(""), arrow.text("\n"))
    lines = pc.binary_join_element_wise(*cells, arrow.text(","))
    _, _, characters = lines.buffers()
    return characters[: int(arrow.lengths(lines).sum())]


def _csv_column(values: Values) -> arrow.Texts:
    if isinstance(values, Coded):
        return arrow.spelt_out([_csv_cell(text) for text in values.texts], values.codes)
    return _numbers(values)


def _numbers(values: Values) -> arrow.Texts:
    """As Python's repr writes them, and with nothing for NaN. Arrow's text is mended to match."""
    cells = pc.cast(arrow.from_numpy(values), "string")
    if values.dtype.kind != "f":
        return cells

    is_whole = values == np.rint(values)
    if is_whole.any():
        endings = arrow.spelt_out(["", ".0"], is_whole.view(np.uint8))
        cells = pc.binary_join_element_wise(cells, endings, arrow.text(""))

    size = np.abs(values)
    is_tiny = (size > 0) & (size < _SMALLEST_PLAIN)
    may_have_exponent = is_tiny | (size >= _LARGEST_PLAIN)
    if may_have_exponent.any():
        by_python = arrow.texts(list(map(repr, values[may_have_exponent].tolist())))
        cells = pc.replace_with_mask(cells, arrow.from_numpy(may_have_exponent), by_python)

    absent = np.isnan(values)
    if absent.any():
        cells = pc.if_else(arrow.from_numpy(absent), arrow.text(""), cells)
    return cells


@contextmanager
def _mcap_writer(file: BinaryIO, model: Model) -> Iterator[Write]:
    """Indexed, with JSON messages on the topic /est, which Foxglove and PlotJuggler read."""
    from mcap.writer import Writer

    writer = Writer(file)
    writer.start(library=f"jumpfilter {VERSION}")
    channel: int | None = None
    stamper = _Stamper()

    def write(block: Columns) -> None:
        nonlocal channel
        if channel is None:
            schema = _json_schema(model, block)
            schema_id = writer.register_schema("jumpfilter.Estimate", "jsonschema", schema)
            channel = writer.register_channel("/est", "json", schema_id)
        names = [name for name, _ in block]
        has_runs = names[0] == "run"
        for piece in _pieces(block):
            for row in zip(*map(_listed, piece), strict=True):
                time = stamper.stamp(*row[:3]) if has_runs else stamper.stamp("", *row[:2])
                writer.add_message(channel, time, _json_message(names, row), time)

    yield write
    writer.finish()  # type: ignore[no-untyped-call]


def _json_schema(model: Model, block: Columns) -> bytes:
    fields = {}
    for name, values in block:
        fields[name] = {"type": "string" if isinstance(values, Coded) else "number"}
    fields["k"] = {"type": "integer"}
    return json.dumps({"title": model.name, "type": "object", "properties": fields}).encode()


def _listed(values: Values) -> Any:
    if isinstance(values, Coded):
        return [values.texts[code] for code in values.codes.tolist()]
    return values.tolist()


class _Stamper:
    """Gives each message its time in an MCAP file, which has none before 0.

    That is `t`, or without it `k` in seconds. A run that would begin before 0, or before the end of
    the run before it, is moved as a whole.
    """

    def __init__(self) -> None:
        self._run: str | None = None
        self._shift = 0  # in nanoseconds, like the next
        self._free = 0  # the earliest time at which another run may begin

    def stamp(self, run: str, k: int, t: float) -> int:
        seconds = k if isnan(t) else t
        time = round(max(-_LATEST_MCAP_TIME, min(seconds * 1e9, _LATEST_MCAP_TIME)))
        if run != self._run:
            self._run = run
            self._shift = max(self._free - time, 0)
        time = min(max(time + self._shift, 0), _LATEST_MCAP_TIME)
        self._free = max(self._free, time + _BETWEEN_RUNS)
        return time


def _json_message(names: list[str], row: tuple[Any, ...]) -> bytes:
    """JSON has neither NaN nor infinity, so such a field is left out."""
    fields = {
        name: value
        for name, value in zip(names, row, strict=True)
        if type(value) is not float or isfinite(value)
    }
    return json.dumps(fields).encode()
