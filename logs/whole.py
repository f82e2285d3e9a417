"""All the steps of a log or of its runs in memory, for work that goes over them many times."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from typing import Any, NamedTuple

from ..gains_store.model import Model
from ..gains_store.progress import Progress
from .blocks import joined
from .engine import Engine, Filtering
from .loading import in_memory, model_of, opened
from .reading.reader import Reading
from .reading.source import Notes
from .runs.engine import RunEngine
from .runs.finding import find_runs
from .settings import Asked, Settings
from .track import Track, track_limit


class WholeLog(NamedTuple):
    """The stream core has put its rows in order. The estimates that it made are not kept."""

    model: Model  # for the log's dt
    track: Track
    sparse: bool
    undefined: str | None  # the latest expression that was not finite
    notes: Notes
    failed_runs: dict[str, str] | None = None  # only if there are runs


def whole_log(
    model: Model,
    logs: Sequence[Any],
    options: Mapping[str, Any],
    progress: Progress | None,
    *,
    each: bool,
    by: str | None,
    executor: Executor | None,
) -> WholeLog:
    infer_mode = options["infer_mode"]
    if not (each or by):
        with opened(model, logs, options, progress) as reading:
            runner = Settings(infer_mode=infer_mode).runner(reading.model)
            return _gathered(Engine(runner, reading), reading)

    asked = Asked(infer_mode=infer_mode, overrides_all=True)
    runs = find_runs(model, logs, options, asked, each, by)
    engine = RunEngine(runs, asked, False, executor, progress)
    whole = _gathered(engine, Reading(model_of(runs.source), "the runs", runs.notes))
    for text in engine.failure_notes():
        whole.notes.add(text)
    return whole._replace(failed_runs=engine.failures)


def _gathered(engine: Filtering, reading: Reading) -> WholeLog:
    model = reading.model
    tracks = (block.track for block in engine.blocks())
    track = joined(in_memory(model, tracks, "fit", reading, track_limit(model)))
    return WholeLog(model, track, engine.sparse, engine.undefined, reading.notes)
