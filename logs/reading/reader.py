"""The one place where logs are opened, whatever their format."""

import io
import os
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence, Sized
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, fields
from itertools import chain
from math import isfinite
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ...gains_store.errors import InputError, located, shown, unknown
from ...gains_store.model import Model
from ...gains_store.model.keys import with_dt
from ...gains_store.progress import Progress
from ...gains_store.riccati import Floats
from ..blocks import at_least, joined, pick, size
from ..record import Steps
from .columns import File, Plan, quantities
from .formats import Opened, read_sources
from .formats.arrays import of_frame
from .geodetic import LocalFrame
from .grid import Grid
from .merge import merged
from .opening import open_file, watched
from .rows import RowReader, Rows
from .source import Notes, Options
from .steps import Joiner
from .units import check_unit, quantile

if TYPE_CHECKING:
    from .recorded import Recording

MAX_FILES = 200
_SAMPLE = 40_000  # first rows, from which the grid is chosen


@dataclass
class Reading:
    """A log that is open for one pass. It has steps, or else it is a node's recording."""

    model: Model  # for the log's dt
    name: str
    notes: Notes  # complete once the steps are
    steps: Iterable[Steps] = ()
    sparse: bool = False  # steps without a row are usual, not lost
    recording: "Recording | None" = None


@contextmanager
def open_log(
    model: Model, logs: Sequence[Any], keywords: Mapping[str, Any], progress: Progress | None = None
) -> Iterator[Reading]:
    """`logs` are paths and DataFrames, and `keywords` the fields of Options."""
    options, notes = _options(keywords), Notes()
    model = model if options.dt is None else with_dt(model, options.dt)
    if not 1 <= len(logs) <= MAX_FILES:
        raise InputError(f"give 1 to {MAX_FILES} logs, found {len(logs)}")
    names = [_name(log, number, len(logs)) for number, log in enumerate(logs, 1)]
    if recording := _recording(model, logs, options, notes, progress):
        yield Reading(model, names[0], notes, recording=recording)
        return
    plan, files, handles = Plan(model, options, names), list[File](), list[io.BufferedReader]()
    with ExitStack() as closing:
        for number, (log, name) in enumerate(zip(logs, names, strict=True)):
            with located(name):
                if not isinstance(log, str | os.PathLike):
                    files.append(File(name, [of_frame(log)], []))
                    continue
                file = None if os.path.isdir(log) else closing.enter_context(open_file(log))
                handles += [file] if file and file.seekable() else []
                opened = Opened(Path(log), file, plan.wanted(number), options, notes, [], closing)
                files.append(File(name, read_sources(opened), opened.problems))
        reading = _pipeline(model, plan, files, options, notes)
        reading.steps = watched(reading.steps, handles, progress, 1)
        yield reading


def _pipeline(
    model: Model, plan: Plan, files: list[File], options: Options, notes: Notes
) -> Reading:
    name, frame = ", ".join(file.name for file in files), LocalFrame(options.origin)
    readers = [
        RowReader(model, bound, number, options, plan.derived, frame, notes)
        for number, bound in enumerate(plan.bind(files, notes))
    ]
    for scaled in options.scale:
        if not any(scaled in reader.scaled for reader in readers):
            raise unknown(
                "name in --scale", scaled, (q for q in quantities(model) if q[:2] != "--")
            )
    logged = (r.bound.source for r in readers if r.bound.roles.get("t", -1) == r.bound.source.clock)
    hints = [source.hint for source in logged if source.hint]
    blocks = merged(model, readers, notes)
    first = at_least(blocks, _SAMPLE)
    sample = pick(joined(first), slice(_SAMPLE))

    def place(source: int, number: int) -> str:
        return readers[source].place(number, len(readers) > 1)

    joiner = Joiner(model, notes, place, blank=bool((sample.mode >= 0).all()) and not model.sensors)
    joiner.needs_modes = not (options.infer_mode or any("mode" in r.bound.roles for r in readers))
    grid = None
    with _hinted(name, hints):
        if not readers[0].numbered:
            grid = Grid(model, sample.time, joiner.speaks(sample), options.dt is not None, notes)
    for hint in hints:
        notes.add(hint)
    fine = options.dt is not None and size(sample) > 1 and quantile(np.diff(sample.k), 0.5) > 1.5
    sparse = bool(model.sensors) or (grid.fixed if grid else fine)
    joiner.drops_empty = bool(grid and grid.fixed)

    def placed() -> Iterator[tuple[Rows, Floats]]:
        for rows in chain(first, blocks):
            with _hinted(name, hints):
                k, off = (
                    grid.place(rows.time, joiner.speaks(rows))
                    if grid
                    else (rows.k, np.zeros(size(rows)))
                )
                if (early := k < 0).any():
                    raise InputError(
                        f"{place(rows.source[early][0], rows.place[early][0])}: the time goes back "
                        "to before the log's first row; split the log where its clock was reset"
                    )
            yield rows._replace(k=k), off
        if frame.origin is not None and not len(options.origin):
            notes.add(
                "east and north count from the first fix, at {:.9g}, {:.9g}".format(*frame.origin)
            )

    return Reading(grid.model if grid else model, name, notes, joiner.steps(placed()), sparse)


@contextmanager
def _hinted(name: str, hints: list[str]) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{name}: {'. But '.join([str(error), *hints[:1]])}") from None


def _options(keywords: Mapping[str, Any]) -> Options:
    """As the commands take them, or with a string in place of a list."""
    known = [field.name for field in fields(Options)]
    for key in keywords:
        if key not in known:
            raise unknown("option", key, known)
    given = {
        key: value
        for key, value in keywords.items()
        if value is not None and not (isinstance(value, Sized) and len(value) == 0)
    }
    for key in ("held", "geodetic"):
        if isinstance(given.get(key), str):
            given[key] = (
                [name.strip() for name in given[key].split(",")]
                if key == "geodetic"
                else [given[key]]
            )
    for key in ("columns", "where", "sd", "scale"):
        if not isinstance(given.get(key, {}), Mapping):
            raise InputError(f"{key} must be a mapping from names, found {shown(given[key])}")
    options = Options(**given)
    if options.time_unit is not None:
        check_unit(options.time_unit)
    if options.decimal not in (None, ".", ","):
        raise InputError(f"--decimal is . or , found {shown(options.decimal)}")
    if len(options.geodetic) not in (0, 2, 3):
        raise InputError("--geodetic takes the columns LAT,LON or LAT,LON,HEIGHT")
    for value in (*options.scale.values(), *options.origin):
        if not (isinstance(value, Real) and isfinite(value)):
            raise InputError(f"--scale and --origin take finite numbers, found {shown(value)}")
    if len(options.origin) and not (
        options.geodetic and len(options.origin) in (2, 3) and abs(options.origin[0]) <= 90
    ):
        raise InputError(
            "--origin takes LAT,LON or LAT,LON,HEIGHT in degrees, and needs --geodetic"
        )
    return options


def _name(log: Any, number: int, count: int) -> str:
    if isinstance(log, str | os.PathLike):
        return os.fsdecode(log)
    if isinstance(log, getattr(sys.modules.get("pandas"), "DataFrame", ())):
        return f"frame{number}" if count > 1 else "the DataFrame"
    raise InputError(f"a log is a path or a DataFrame, found {shown(log)}")


def _recording(
    model: Model, logs: Sequence[Any], options: Options, notes: Notes, progress: Progress | None
) -> "Recording | None":
    """With --column, it is read as any MCAP file is."""
    if options.columns or not all(map(_may_be_recorded, logs)):
        return None
    from .recorded import open_recording

    recording = open_recording(model, list(map(Path, logs)), notes, progress)
    plain = Options(decimal=options.decimal, dt=options.dt, infer_mode=options.infer_mode)
    if recording and options != plain:
        raise InputError("a node's recording takes no options for reading, since it has no columns")
    return recording


def _may_be_recorded(log: Any) -> bool:
    if not isinstance(log, str | os.PathLike):
        return False
    if not os.path.isfile(log):
        return os.path.isdir(log) and not os.path.exists(os.path.join(log, "metadata.yaml"))
    with located(os.fsdecode(log)), open_file(log) as file:
        return file.read(5) in (b"\x89MCAP", b"")
