"""A replay's estimates as columns, and those as CSV or MCAP: all or nothing, a block at a time."""

import csv
import io
import json
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import pyarrow.compute as pc

from ..gains_store.files import FilePath, atomic_writer
from ..gains_store.model import Model
from ..gains_store.riccati import Floats, Indices
from ..gains_store.version import VERSION
from ..node.estimator.estimate import column_names
from . import arrow
from .csv_output import as_text
from .engine import Estimated

_CELLS = 2**17  # that are written at a time


class Coded(NamedTuple):
    """A column of few different texts."""

    codes: Indices
    texts: Sequence[str]


Columns = list[tuple[str, Any]]  # names, with arrays or Coded


def columns(
    model: Model,
    found: Estimated,
    words: list[tuple[str, ...]],
    smooth: Floats | None = None,
    smooth_sd: Floats | None = None,
) -> Columns:
    names = column_names(model, bool(found.probabilities.shape[1]))
    values = [found.k, found.t, Coded(found.mode, model.modes), *found.x.T, *found.x_next.T]
    values += [*found.sd.T, found.nis, Coded(found.online.astype(np.int32), ("table", "online"))]
    values += [Coded(found.flags, [" ".join(flags) for flags in words]), *found.probabilities.T]
    if smooth is not None and smooth_sd is not None:
        names += [prefix + state for prefix in ("smooth_", "smooth_sd_") for state in model.states]
        values += [*smooth.T, *smooth_sd.T]
    return list(zip(names, values, strict=True))


@contextmanager
def estimates_writer(path: FilePath, model: Model) -> Iterator[Callable[[Columns], None]]:
    kind = _mcap if os.fspath(path).lower().endswith(".mcap") else _csv
    with atomic_writer(path) as file, kind(file, model) as write:
        yield write


def _pieces(named: Columns) -> Iterator[list[Any]]:
    rows = max(_CELLS // len(named), 1)
    for at in (slice(start, start + rows) for start in range(0, len(named[0][1]), rows)):
        yield [c._replace(codes=c.codes[at]) if isinstance(c, Coded) else c[at] for _, c in named]


@contextmanager
def _csv(file: BinaryIO, _: Model) -> Iterator[Callable[[Columns], None]]:
    """Writing floats is much of a replay's work, and Arrow lets two threads share it."""
    begun = False

    def write(named: Columns) -> None:
        nonlocal begun
        if not begun:
            file.write((",".join(_cell(name) for name, _ in named) + "\n").encode())
        begun = True
        file.writelines(threads.map(_lines, _pieces(named)))

    with ThreadPoolExecutor(2) as threads:
        yield write


def _cell(text: str) -> str:
    with io.StringIO() as line:
        csv.writer(line, lineterminator="").writerow([as_text(text)] if text else [])
        return line.getvalue()


def _lines(piece: list[Any]) -> Any:
    cells = [
        arrow.texts([*map(_cell, column.texts)]).take(arrow.from_numpy(column.codes))
        if isinstance(column, Coded)
        else _numbers(column)
        for column in piece
    ]
    cells[-1] = pc.binary_join_element_wise(cells[-1], arrow.text(""), arrow.text("\n"))
    lines = pc.binary_join_element_wise(*cells, arrow.text(","))
    return lines.buffers()[2][: int(arrow.lengths(lines).sum())]


def _numbers(values: Any) -> arrow.Texts:
    """As Python's repr writes them, and with nothing for NaN."""
    cells = pc.cast(arrow.from_numpy(values), "string")
    if values.dtype.kind != "f":
        return cells
    if (whole := values == np.rint(values)).any():
        ends = arrow.texts(["", ".0"]).take(arrow.from_numpy(whole.view(np.uint8)))
        cells = pc.binary_join_element_wise(cells, ends, arrow.text(""))
    size = np.abs(values)
    if (other := ((size < 1e-4) & (size > 0)) | (size >= 1e10)).any():  # Arrow's exponents differ
        spelt = arrow.texts(list(map(repr, values[other].tolist())))
        cells = pc.replace_with_mask(cells, arrow.from_numpy(other), spelt)
    if (absent := np.isnan(values)).any():
        cells = pc.if_else(arrow.from_numpy(absent), arrow.text(""), cells)
    return cells


@contextmanager
def _mcap(file: BinaryIO, model: Model) -> Iterator[Callable[[Columns], None]]:
    """Indexed, with JSON messages on the topic /est, which Foxglove and PlotJuggler read."""
    from mcap.writer import Writer

    writer, channel = Writer(file), None
    writer.start(library=f"jumpfilter {VERSION}")

    def write(named: Columns) -> None:
        nonlocal channel
        names = [name for name, _ in named]
        if channel is None:
            kinds = {name: "string" if isinstance(c, Coded) else "number" for name, c in named}
            fields = {name: {"type": kind} for name, kind in (kinds | {"k": "integer"}).items()}
            schema = json.dumps({"title": model.name, "type": "object", "properties": fields})
            number = writer.register_schema("jumpfilter.Estimate", "jsonschema", schema.encode())
            channel = writer.register_channel("/est", "json", number)
        for piece in _pieces(named):
            listed = (
                [c.texts[i] for i in c.codes.tolist()] if isinstance(c, Coded) else c.tolist()
                for c in piece
            )
            for row in zip(*listed, strict=True):
                # JSON has no NaN, and MCAP no time before 0. Without a time, a step is a second.
                seconds = row[1] if row[1] == row[1] else row[0]
                time = min(max(round(seconds * 1e9), 0), 2**63)
                message = {
                    n: v
                    for n, v in zip(names, row, strict=True)
                    if type(v) is not float or v - v == 0
                }
                writer.add_message(channel, time, json.dumps(message).encode(), time)

    yield write
    writer.finish()  # type: ignore[no-untyped-call]
