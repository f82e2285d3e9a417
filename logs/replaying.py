"""Filtering a log: its estimates, the smoother's, and the report."""

from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..gains_store.errors import InputError, shown, unknown
from ..gains_store.files import FilePath
from ..gains_store.model import Model
from ..gains_store.progress import Progress
from ..gains_store.riccati import Floats
from ..gains_store.table import Table
from ..node.estimator.frames import frame
from ..node.stream import MESSAGE_COUNTERS
from . import plots
from .blocks import Whole, joined
from .engine import Engine, Filtering
from .hindsight import Hindsight, Smoother
from .loading import memory_limit, model_of, opened, with_fixed_dt
from .passes import covariances_at
from .published import Estimated, Progressed
from .reading.reader import Reading
from .report import Reporter
from .runs.batches import Filtered
from .runs.engine import RunEngine
from .runs.finding import Runs, find_runs
from .runs.report import run_fields, run_numbers
from .settings import Asked, Settings
from .tally import SquaredErrors, rms
from .track import Track, check_length, track_limit
from .writing import Coded, Columns, Write, columns, estimates_writer

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

# The stream's counters that get a note, with what it says of those measurements.
_UNUSED = {
    "duplicate": "repeated a step, and were ignored",
    "too_late": "came too late to be used",
    "stray": "jumped far ahead alone, and were ignored",
    "late": "came out of order; only later steps gain from them",
}


class _Kept(NamedTuple):
    """A filtered log in memory, or some of its runs."""

    estimated: Estimated
    tracks: list[Track]  # which are joined only for a plot
    words: list[tuple[str, ...]]  # for each code among the flags
    smoothed: Hindsight | None = None
    run: Coded | None = None  # of each estimate, if there are runs

    @property
    def block(self) -> Progressed:
        return Progressed(self.estimated, joined(self.tracks))

    def columns(self, model: Model) -> Columns:
        return columns(model, self.estimated, self.words, self.smoothed, self.run)


class _Holding(NamedTuple):
    """Why a replay holds the log in memory, and how many steps it may hold."""

    purpose: str
    limit: int


@dataclass(frozen=True, eq=False, repr=False)
class Replay:
    """Each array has one row for each estimate. docs/logs.md describes the report."""

    model: Model
    report: dict[str, Any]
    _kept: _Kept | None
    _source: Table | Model  # with the settings, for a filter like the one that took the log
    _settings: Settings

    def __len__(self) -> int:
        return int(self.report["steps"])

    def __repr__(self) -> str:
        return f"<Replay of {len(self):,} steps for {self.model.name!r}>"

    def _arrays(self) -> _Kept:
        if self._kept is None:
            raise InputError("this replay kept only its report, because of keep=False")
        return self._kept

    @property
    def run(self) -> NDArray[np.str_] | None:
        """The name of each estimate's run, with `each` or `by`."""
        run = self._arrays().run
        return None if run is None else np.array(run.texts)[run.codes]

    @property
    def smooth(self) -> Floats | None:
        return self._kept.smoothed.x if self._kept and self._kept.smoothed else None

    @property
    def smooth_sd(self) -> Floats | None:
        return self._kept.smoothed.sd if self._kept and self._kept.smoothed else None

    @property
    def k(self) -> Whole:
        return self._arrays().estimated.k

    @property
    def t(self) -> Floats:
        return self._arrays().estimated.t

    @property
    def modes(self) -> NDArray[np.str_]:
        return np.array(self.model.modes)[self._arrays().estimated.mode]

    @property
    def x(self) -> Floats:
        return self._arrays().estimated.x

    @property
    def x_next(self) -> Floats:
        return self._arrays().estimated.x_next

    @property
    def sd(self) -> Floats:
        return self._arrays().estimated.sd

    @property
    def nis(self) -> Floats:
        return self._arrays().estimated.nis

    @property
    def probabilities(self) -> Floats | None:
        probabilities = self._arrays().estimated.probabilities
        return probabilities if probabilities.size else None

    @property
    def flags(self) -> list[tuple[str, ...]]:
        kept = self._arrays()
        return [kept.words[code] for code in kept.estimated.flags.tolist()]

    def to_frame(self) -> "DataFrame":
        """A pandas DataFrame with the columns that `output` gets."""
        names = []
        values = []
        for name, column in self._arrays().columns(self.model):
            names.append(name)
            if isinstance(column, Coded):
                values.append(np.array(column.texts, object)[column.codes])
            else:
                values.append(column)
        return frame(names, values)

    def plot(self, path: FilePath | None = None, xy: Sequence[str] | None = None) -> "Figure":
        """Draw the estimates, measurements and modes, and save the picture if `path` is given.

        xy: two states. The picture is then the path in their plane, with its error ellipses.
        """
        kept = self._arrays()
        block = kept.block
        estimated, track = block
        estimated = estimated._replace(truth=self.model.wrapped(estimated.truth))
        drawn = (self.model, estimated, track, self.smooth, kept.run)
        if xy is None:
            smoother = Smoother(self.model, self._settings)
            chances = smoother.chances_to_draw(block, kept.smoothed)
            return plots.draw("replay", path, *drawn, chances)
        covariances = partial(covariances_at, self._settings.runner(self._source), track)
        return plots.draw("replay_path", path, *drawn, _plane(self.model, xy), covariances)


def replay(
    table: Table | Model,
    *logs: Any,
    gate: float | str | None = None,
    patience: int | None = None,
    table_only: bool = False,
    online: bool = False,
    infer_mode: bool = False,
    smooth: bool = False,
    output: FilePath | None = None,
    plot: FilePath | None = None,
    plot_xy: Sequence[str] | None = None,
    keep: bool = True,
    each: bool = False,
    by: str | None = None,
    executor: Executor | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> Replay:
    """Filter a Log, or files and DataFrames with the options of `read_log`.

    output: write the estimates to this file, as MCAP if its name ends in .mcap and else as CSV.
    plot: draw them into this file.
    plot_xy: two states, in whose plane that picture shows the path.
    keep: hold them in memory. Without this, `smooth` and `plot`, memory stays flat.
    each: each log is a run of its own.
    by: each value of this column is a run of its own.
    executor: filters the runs. It changes no result.
    The other arguments are the estimator's. They override those that a recording brings.
    """
    if isinstance(table, Table):
        table.check_dt(options.get("dt"))
    given_model = table if isinstance(table, Model) else with_fixed_dt(table)
    options["infer_mode"] = infer_mode
    if plot_xy is not None:
        _plane(given_model, plot_xy)
        if not plot:
            raise InputError("--plot-xy needs --plot FILE, for the picture")

    asked = Asked(gate, patience, table_only, online, infer_mode)
    if table_only and options.get("sd"):
        raise InputError("--sd needs exact steps, so it does not go with --table-only")

    with ExitStack() as closing:
        write = closing.enter_context(estimates_writer(output, given_model)) if output else None
        if each or by:
            runs = find_runs(table, logs, options, asked, each, by)
            engine = RunEngine(runs, asked, smooth, executor, progress)
            result = _replay_runs(runs, engine, _holding(given_model, plot, keep), write)
        else:
            reading = closing.enter_context(opened(given_model, logs, options, progress))
            # A model may have been made again for the log's own rate.
            source = table if isinstance(table, Table) else reading.model
            settings = asked.settings_for(source, reading)
            holding = _holding(given_model, plot, keep)
            result = _replay_one(source, settings, reading, smooth, holding, write)
        if plot:  # before the output takes its place, so that a failure leaves neither
            result.plot(plot, plot_xy)
    return result


def _replay_one(
    source: Table | Model,
    settings: Settings,
    reading: Reading,
    smooth: bool,
    holding: _Holding | None,
    write: Write | None,
) -> Replay:
    """Take the log through the engine, and report, hold and write each block as it comes."""
    model = model_of(source)
    engine = Engine(settings.runner(source), reading)
    smoother = Smoother(model, settings)
    reporter = Reporter(engine, smoother.kalman, settings.gate)
    if smooth:
        holding = _Holding("--smooth", track_limit(model))

    blocks = []
    for block in engine.blocks():
        reporter.add(block)
        if holding:
            check_length(reporter.steps, holding.limit, holding.purpose)
            blocks.append(block)
        if write and not smooth:  # A smoothed row waits until the whole log has been filtered.
            write(columns(model, block.estimated, engine.words))
    if not reporter.steps:
        raise InputError(f"{reading.name}: the log holds no measurement")
    report = reporter.summary()

    kept = _kept(blocks, engine.words) if blocks else None
    if kept and smooth:
        smoothed = smoother.smoothed(kept.block, reading.notes)
        kept = kept._replace(smoothed=smoothed)
        report["smooth_rms"] = rms(model, smoothed.x - kept.estimated.truth)
        if write:
            write(kept.columns(model))
    report |= _closing_fields(model, engine, reading.notes)
    return Replay(model, report, kept, source, settings)


def _replay_runs(
    runs: Runs, engine: RunEngine, holding: _Holding | None, write: Write | None
) -> Replay:
    """Likewise for runs, which come whole and smoothed already."""
    model = model_of(runs.source)
    reporter = Reporter(engine, runs.settings.kalman(model), runs.settings.gate)
    smooth_errors = SquaredErrors(model)
    by_run: dict[str, Any] = {}

    parts = []
    for part in engine.parts():
        reporter.add(part.block)
        by_run |= run_fields(model, part)
        if part.smoothed:
            smooth_errors.add(part.smoothed.x - part.block.estimated.truth)
        if holding:
            check_length(reporter.steps, holding.limit, holding.purpose)
            parts.append(part)
        if write:
            write(_kept_runs([part], engine.words).columns(model))
    report = reporter.summary()
    if part.smoothed:
        report["smooth_rms"] = smooth_errors.rms()
    report |= {"runs": by_run, "failed_runs": engine.failures}
    report |= _closing_fields(model, engine, [*engine.failure_notes(), *runs.notes])

    kept = _kept_runs(parts, engine.words) if parts else None
    return Replay(model, report, kept, runs.source, runs.settings)


def _kept(blocks: list[Progressed], words: list[tuple[str, ...]]) -> _Kept:
    estimated = joined([block.estimated for block in blocks])
    return _Kept(estimated, [block.track for block in blocks], words)


def _kept_runs(parts: list[Filtered], words: list[tuple[str, ...]]) -> _Kept:
    kept = _kept([part.block for part in parts], words)
    smoothed = [part.smoothed for part in parts if part.smoothed]
    names = [name for part in parts for name in part.names]
    firsts = [first for part in parts for first in part.firsts]
    run = Coded(run_numbers(firsts, kept.estimated.run), names)
    return kept._replace(smoothed=joined(smoothed) if smoothed else None, run=run)


def _closing_fields(model: Model, engine: Filtering, notes: Iterable[str]) -> dict[str, Any]:
    counters = engine.counters
    return {
        "messages": {name: counters[name] for name in MESSAGE_COUNTERS},
        "notes": [*notes, *_unused_notes(model, counters)],
    }


def _plane(model: Model, names: Sequence[str]) -> list[int]:
    """The numbers of two states, which are named in a list or as "x,y"."""
    if isinstance(names, str):
        names = [name.strip() for name in names.split(",")]
    if len(names) != 2 or names[0] == names[1]:
        raise InputError(f"--plot-xy takes two different states, as in x,y, found {shown(names)}")
    for name in names:
        if name not in model.states:
            raise unknown("state in --plot-xy", name, model.states)
    return [model.states.index(name) for name in names]


def _holding(model: Model, plot: FilePath | None, keep: bool) -> _Holding | None:
    if plot:
        return _Holding("--plot", memory_limit(model))
    if keep:
        return _Holding("keep=True", memory_limit(model))
    return None


def _unused_notes(model: Model, counters: Mapping[str, int]) -> list[str]:
    notes = []
    for name, text in _UNUSED.items():
        is_usual = name == "late" and bool(model.sensors)  # Each sensor has its own delay.
        if counters[name] and not is_usual:
            notes.append(f"{counters[name]:,} of the measurements {text}")
    return notes
