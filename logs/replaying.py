"""Filtering a log: its estimates, the smoother's, and the report."""

from contextlib import ExitStack
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from ..gains_store.errors import InputError
from ..gains_store.files import FilePath
from ..gains_store.model import Model
from ..gains_store.progress import Progress
from ..gains_store.riccati import Floats
from ..gains_store.table import Table
from ..gains_store.table.file import checksum
from ..node.estimator.frames import frame
from ..node.estimator.gate import PATIENCE
from ..node.estimator.runner import Runner
from ..node.stream import MESSAGE_COUNTERS
from . import plots
from .blocks import Whole, joined, size
from .engine import Engine
from .loading import memory_limit, opened, with_fixed_dt
from .published import Estimated
from .reading.reader import Reading
from .report import Reporter
from .smoother import smooth as smoothed
from .track import Track, check_length, rows_of, track_limit
from .writing import Coded, columns, estimates_writer

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

_UNUSED = {
    "duplicate": "repeated a step, and were ignored",
    "too_late": "came too late to be used",
    "stray": "jumped far ahead alone, and were ignored",
    "late": "came out of order; only later steps gain from them",
}
_ASSUMED = (
    "the smoother takes each step's likeliest mode as known, so it is approximate, and its sd "
    "leaves out the doubt about the modes"
)


@dataclass(frozen=True, eq=False, repr=False)
class Replay:
    """Each array has one row for each estimate. docs/logs.md describes the report."""

    model: Model
    report: dict[str, Any]
    smooth: Floats | None
    smooth_sd: Floats | None
    _kept: tuple[Estimated, Track, list[tuple[str, ...]]] | None

    def __len__(self) -> int:
        return int(self.report["steps"])

    def __repr__(self) -> str:
        return f"<Replay of {len(self):,} steps for {self.model.name!r}>"

    def _arrays(self) -> tuple[Estimated, Track, list[tuple[str, ...]]]:
        if self._kept is None:
            raise InputError("this replay kept only its report, because of keep=False")
        return self._kept

    @property
    def k(self) -> Whole:
        return self._arrays()[0].k

    @property
    def t(self) -> Floats:
        return self._arrays()[0].t

    @property
    def modes(self) -> NDArray[np.str_]:
        return np.array(self.model.modes)[self._arrays()[0].mode]

    @property
    def x(self) -> Floats:
        return self._arrays()[0].x

    @property
    def x_next(self) -> Floats:
        return self._arrays()[0].x_next

    @property
    def sd(self) -> Floats:
        return self._arrays()[0].sd

    @property
    def nis(self) -> Floats:
        return self._arrays()[0].nis

    @property
    def probabilities(self) -> Floats | None:
        return chances if (chances := self._arrays()[0].probabilities).size else None

    @property
    def flags(self) -> list[tuple[str, ...]]:
        found, _, words = self._arrays()
        return [words[code] for code in found.flags.tolist()]

    def to_frame(self) -> "DataFrame":
        """A pandas DataFrame with the columns that `output` gets."""
        found, _, words = self._arrays()
        named = columns(self.model, found, words, self.smooth, self.smooth_sd)
        plain = [
            np.array(c.texts, object)[c.codes] if isinstance(c, Coded) else c for _, c in named
        ]
        return frame([name for name, _ in named], plain)

    def plot(self, path: FilePath | None = None) -> "Figure":
        """Draw the estimates, measurements and modes, and save the picture if `path` is given."""
        return plots.draw("replay", path, self.model, *self._arrays()[:2], self.smooth)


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
    keep: bool = True,
    progress: Progress | None = None,
    **options: Any,
) -> Replay:
    """Filter a Log, or files and DataFrames with the options of `read_log`.

    output: write the estimates to this file, as MCAP if its name ends in .mcap and else as CSV.
    plot: draw them into this file.
    keep: hold them in memory. Without this, `smooth` and `plot`, memory stays flat.
    The other arguments are the estimator's. They override those that a recording brings.
    """
    if isinstance(table, Table):
        table.check_dt(options.get("dt"))
    given = table if isinstance(table, Model) else with_fixed_dt(table)
    with ExitStack() as closing:
        options |= {"infer_mode": infer_mode}
        reading = closing.enter_context(opened(given, logs, options, progress))
        table = table if isinstance(table, Table) else reading.model
        settings = _settings(table, reading, gate, patience, table_only, online, infer_mode)
        if settings["table_only"] and options.get("sd"):
            raise InputError("--sd needs exact steps, so it does not go with --table-only")
        estimator = Runner(table, **settings)
        model, engine = estimator.model, Engine(estimator, reading)
        gating = {name: settings[name] for name in ("gate", "patience")}
        reporter, blocks, steps = Reporter(model, engine, gating), [], 0
        write = closing.enter_context(estimates_writer(output, model)) if output else None
        for found, track in engine.blocks():
            reporter.add(found, track)
            steps += size(found)
            if smooth or plot or keep:
                limit = track_limit(model) if smooth else memory_limit(model)
                check_length(
                    steps, limit, "--smooth" if smooth else "--plot" if plot else "keep=True"
                )
                blocks.append((found, track))
            if write and not smooth:
                write(columns(model, found, engine.words))
        if not steps:
            raise InputError(f"{reading.name}: the log holds no measurement")
        report, kept, x, sd = reporter.summary(), None, None, None
        if blocks:
            found = joined([b[0] for b in blocks])
            track = joined([b[1] for b in blocks])
            kept = (found, track, engine.words)
        if smooth:
            rows = rows_of(track, found.run, found.k)
            x, sd = (X[rows] for X in smoothed(Runner(model, **gating), track))
            report["smooth_rms"] = reporter.rms(x - found.truth)
            if estimator.infers:
                reading.notes.add(_ASSUMED)
            if write:
                write(columns(model, found, engine.words, x, sd))
        if plot:  # before the output takes its place, so that a failure leaves neither
            plots.draw("replay", plot, model, found, track, x)
    counters = engine.stream.counters
    report["messages"] = {name: counters[name] for name in MESSAGE_COUNTERS}
    unused = {
        name: text
        for name, text in _UNUSED.items()
        if counters[name] and not (name == "late" and model.sensors)
    }
    report["notes"] = [
        *reading.notes,
        *(f"{counters[name]:,} of the measurements {text}" for name, text in unused.items()),
    ]
    return Replay(model, report, x, sd, kept)


def _settings(
    table: Table | Model,
    reading: Reading,
    gate: float | str | None,
    patience: int | None,
    table_only: bool,
    online: bool,
    infer_mode: bool,
) -> dict[str, Any]:
    """The keywords of Estimator."""
    settings: dict[str, Any] = {
        "gate": None,
        "patience": PATIENCE,
        "table_only": False,
        "online": False,
        "infer_mode": False,
    }
    if reading.recording:
        settings = {name: reading.recording.settings[name] for name in settings}
        if reading.recording.settings["checksum"] != checksum(table):
            reading.notes.add(
                "the recording was made with another table, so the estimates may differ"
            )
    if table_only or online:
        settings |= {"table_only": table_only, "online": online}
    given = {"gate": gate, "patience": patience, "infer_mode": infer_mode or None}
    return settings | {name: value for name, value in given.items() if value is not None}
