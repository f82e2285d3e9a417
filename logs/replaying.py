"""Filtering a log: its estimates, the smoother's, and the report."""

from collections.abc import Callable, Mapping, Sequence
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
from ..gains_store.table.file import checksum
from ..node.estimator.design import motion_numbers
from ..node.estimator.frames import frame
from ..node.estimator.gate import PATIENCE
from ..node.estimator.rows import ANY_MODE
from ..node.estimator.runner import Runner
from ..node.stream import MESSAGE_COUNTERS
from . import plots
from .blocks import Whole, joined, pick
from .engine import Engine
from .loading import memory_limit, opened, with_fixed_dt
from .mode_smoother import smooth_modes
from .pair_pass import in_hindsight
from .passes import covariances_at
from .published import Estimated
from .reading.reader import Reading
from .report import Reporter
from .smoother import Smoothed
from .smoother import smooth as smooth_track
from .tally import rms
from .track import Track, check_length, rows_of, track_limit
from .writing import Coded, columns, estimates_writer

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
_UNSETTLED = (
    "the smoother did not settle at {rows:,} rows, where the motion bends sharply or the filter "
    "was far off; their smooth_sd may be too small"
)


class _Kept(NamedTuple):
    """A whole filtered log, in memory."""

    estimated: Estimated
    track: Track
    words: list[tuple[str, ...]]  # for each code in `estimated.flags`


class _Settings(NamedTuple):
    """The keywords of Runner."""

    gate: float | str | None = None
    patience: int = PATIENCE
    table_only: bool = False
    online: bool = False
    infer_mode: bool = False


class _Holding(NamedTuple):
    """Why a replay holds the log in memory, and how many steps it may hold."""

    purpose: str
    limit: int


@dataclass(frozen=True, eq=False, repr=False)
class Replay:
    """Each array has one row for each estimate. docs/logs.md describes the report."""

    model: Model
    report: dict[str, Any]
    smooth: Floats | None
    smooth_sd: Floats | None
    _kept: _Kept | None
    _new_runner: Callable[[], Runner]  # like the one that filtered the log
    _chances: Callable[[_Kept], Floats | None]  # of the modes, for a plot

    def __len__(self) -> int:
        return int(self.report["steps"])

    def __repr__(self) -> str:
        return f"<Replay of {len(self):,} steps for {self.model.name!r}>"

    def _arrays(self) -> _Kept:
        if self._kept is None:
            raise InputError("this replay kept only its report, because of keep=False")
        return self._kept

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
        kept = self._arrays()
        names = []
        values = []
        named = columns(self.model, kept.estimated, kept.words, self.smooth, self.smooth_sd)
        for name, column in named:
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
        estimated = kept.estimated._replace(truth=self.model.wrapped(kept.estimated.truth))
        drawn = (self.model, estimated, kept.track, self.smooth)
        if xy is None:
            return plots.draw("replay", path, *drawn, self._chances(kept))
        covariances = partial(covariances_at, self._new_runner(), kept.track)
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
    progress: Progress | None = None,
    **options: Any,
) -> Replay:
    """Filter a Log, or files and DataFrames with the options of `read_log`.

    output: write the estimates to this file, as MCAP if its name ends in .mcap and else as CSV.
    plot: draw them into this file.
    plot_xy: two states, in whose plane that picture shows the path.
    keep: hold them in memory. Without this, `smooth` and `plot`, memory stays flat.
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

    with ExitStack() as closing:
        reading = closing.enter_context(opened(given_model, logs, options, progress))
        # A model may have been made again for the log's own rate.
        source = table if isinstance(table, Table) else reading.model
        settings = _recorded_settings(source, reading)
        settings = _overridden(settings, gate, patience, table_only, online, infer_mode)
        if settings.table_only and options.get("sd"):
            raise InputError("--sd needs exact steps, so it does not go with --table-only")

        new_runner = partial(Runner, source, **settings._asdict())
        runner = new_runner()
        model = runner.model
        engine = Engine(runner, reading)
        # The exact filter with the same gate, which takes every mode as known.
        kalman = Runner(model, settings.gate, patience=settings.patience)
        reporter = Reporter(engine, kalman, settings.gate)
        write = closing.enter_context(estimates_writer(output, model)) if output else None

        # A smoothed row can be written only once the whole log has been filtered.
        holding = _holding(model, smooth, plot, keep)
        kept = _filter(model, engine, reporter, holding, None if smooth else write)
        if not reporter.steps:
            raise InputError(f"{reading.name}: the log holds no measurement")
        report = reporter.summary()

        smooth_x = None
        smooth_sd = None
        smooth_chances = None
        pairing = partial(_pairing_runner, model, settings) if runner.infers else None
        if kept and smooth:
            smoothed, smooth_chances = _smoothed(kalman, pairing, kept)
            smooth_x, smooth_sd, unsettled = smoothed
            if unsettled.any():
                reading.notes.add(_UNSETTLED.format(rows=unsettled.sum()))
            report["smooth_rms"] = rms(model, smooth_x - kept.estimated.truth)
            if write:
                write(columns(model, kept.estimated, kept.words, smooth_x, smooth_sd))
        chances = partial(_chances_to_draw, pairing, smooth_chances)
        result = Replay(model, report, smooth_x, smooth_sd, kept, new_runner, chances)
        if plot:  # before the output takes its place, so that a failure leaves neither
            result.plot(plot, plot_xy)

    counters = engine.stream.counters
    report["messages"] = {name: counters[name] for name in MESSAGE_COUNTERS}
    report["notes"] = [*reading.notes, *_unused_notes(model, counters)]
    return result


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


def _recorded_settings(source: Table | Model, reading: Reading) -> _Settings:
    """Those of the node that made a recording. Any other log has the defaults."""
    if not reading.recording:
        return _Settings()
    recorded = reading.recording.settings
    if recorded["checksum"] != checksum(source):
        reading.notes.add("the recording was made with another table, so the estimates may differ")
    return _Settings(**{name: recorded[name] for name in _Settings._fields})


def _overridden(
    settings: _Settings,
    gate: float | str | None,
    patience: int | None,
    table_only: bool,
    online: bool,
    infer_mode: bool,
) -> _Settings:
    """With each argument that the caller gave in place of the setting."""
    if gate is not None:
        settings = settings._replace(gate=gate)
    if patience is not None:
        settings = settings._replace(patience=patience)
    if table_only or online:  # They exclude each other, so giving one overrides both.
        settings = settings._replace(table_only=table_only, online=online)
    if infer_mode:
        settings = settings._replace(infer_mode=infer_mode)
    return settings


def _holding(model: Model, smooth: bool, plot: FilePath | None, keep: bool) -> _Holding | None:
    if smooth:
        return _Holding("--smooth", track_limit(model))
    if plot:
        return _Holding("--plot", memory_limit(model))
    if keep:
        return _Holding("keep=True", memory_limit(model))
    return None


def _filter(
    model: Model,
    engine: Engine,
    reporter: Reporter,
    holding: _Holding | None,
    write: Callable[[Any], None] | None,
) -> _Kept | None:
    """Take the log through the engine, and report, hold and write each block as it comes."""
    blocks = []
    for block in engine.blocks():
        reporter.add(block)
        if holding:
            check_length(reporter.steps, holding.limit, holding.purpose)
            blocks.append(block)
        if write:
            write(columns(model, block.estimated, engine.words))
    if not blocks:
        return None
    estimated = joined([block.estimated for block in blocks])
    track = joined([block.track for block in blocks])
    return _Kept(estimated, track, engine.words)


def _pairing_runner(model: Model, settings: _Settings) -> Runner:
    return Runner(
        model, settings.gate, patience=settings.patience, infer_mode=True, every_pair=True
    )


def _has_hidden_modes(track: Track) -> bool:
    return not track.told.all() or bool((track.idle_mode[track.waits > 0] == ANY_MODE).any())


def _smoothed(
    kalman: Runner, pairing: Callable[[], Runner] | None, kept: _Kept
) -> tuple[Smoothed, Floats | None]:
    """With the modes' probabilities, if any was inferred. Each has a row for each estimate."""
    rows = rows_of(kept.track, kept.estimated.run, kept.estimated.k)
    if pairing is None or len(kalman.model.modes) == 1 or not _has_hidden_modes(kept.track):
        return pick(smooth_track(kalman, kept.track), rows), None
    x, sd, probabilities = pick(smooth_modes(pairing(), kept.track), rows)
    return Smoothed(x, sd, unsettled=np.zeros(len(x), np.bool_)), probabilities


def _chances_to_draw(
    pairing: Callable[[], Runner] | None, smoothed: Floats | None, kept: _Kept
) -> Floats | None:
    """The filter's own would hide a manoeuvre, since only the next measurement shows that."""
    if pairing is None or smoothed is not None:
        return smoothed
    runner = pairing()
    if not motion_numbers(runner.model).any():
        return kept.estimated.probabilities
    rows = rows_of(kept.track, kept.estimated.run, kept.estimated.k)
    return in_hindsight(runner, kept.track)[rows]


def _unused_notes(model: Model, counters: Mapping[str, int]) -> list[str]:
    notes = []
    for name, text in _UNUSED.items():
        is_usual = name == "late" and bool(model.sensors)  # Each sensor has its own delay.
        if counters[name] and not is_usual:
            notes.append(f"{counters[name]:,} of the measurements {text}")
    return notes
