"""A log into memory, and whatever a caller holds as a log that is open for one pass."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from ..gains_store.errors import InputError, shown
from ..gains_store.model import Model
from ..gains_store.model.keys import with_dt
from ..gains_store.progress import Progress
from ..gains_store.riccati import Floats
from ..gains_store.table import Table
from ..node.estimator.runner import Runner
from .blocks import Block, in_pieces, joined, size
from .engine import Engine
from .reading.reader import Reading, open_log
from .reading.source import Notes
from .record import Log, Steps
from .track import Track, check_length

_MAX_NUMBERS = 10**8  # in memory, which is 800 MB of doubles
_PIECE_ROWS = 2**17  # of a Log, that are handed on at a time
_PRIOR_LOST = (
    "a `reset` in the recording brought a prior, which a Log cannot hold; give `replay` and `fit` "
    "the recording itself"
)
_INPUT_LOST = (
    "a `u_prev` in the recording replaced an input that [measurement] reads too, and a Log holds "
    "only the one that it read; give `replay` and `fit` the recording itself"
)


def read_log(model: Model | Table, *logs: Any, **options: Any) -> Log:
    """Read files, bags or DataFrames, merged by time. docs/logs.md lists the options."""
    model = model_of(model)
    with opened(model, logs, options) as reading:
        if reading.recording:
            return _recorded_log(model, reading)
        steps = joined(in_memory(model, reading.steps, "read_log", reading))
        return Log(reading.model, steps, reading.sparse, tuple(reading.notes))


def _recorded_log(model: Model, reading: Reading) -> Log:
    """A recording's steps, as its stream finally took them."""
    engine = Engine(Runner(model), reading)
    tracks = (block.track for block in engine.blocks())
    track = joined(in_memory(model, tracks, "read_log", reading))
    priors = track.prior[track.starts]
    if any(prior.x is not None or prior.cov is not None for prior in priors):
        reading.notes.add(_PRIOR_LOST)
    steps = _as_rows(model, track, reading.notes)
    return Log(reading.model, steps, engine.sparse, tuple(reading.notes))


def _as_rows(model: Model, track: Track, notes: Notes) -> Steps:
    """A row has only one input, which acts up to the next row.

    Where the next step brought its own `u_prev`, that is it. D then acted on another input, and y
    makes up for the difference. Equations allow no such thing, so they keep the inputs they read.
    """
    next_follows = np.append(~track.starts[1:] & (track.waits[1:] == 0), False)
    u = np.where(next_follows[:, None], np.roll(track.u_prev, -1, axis=0), track.u)
    y = track.y
    if model.measures_by_equations:
        is_read = model.structure.D.any(axis=(0, 1))
        is_moving = model.structure.B.any(axis=(0, 1))
        if (u != track.u)[:, is_read & is_moving].any():
            notes.add(_INPUT_LOST)
        u = np.where(is_read, track.u, u)
    elif model.D.any():
        y = y + (model.D[track.mode] @ (u - track.u)[..., None])[..., 0]
    if model.input_sensors:  # a copy of the last sample would pass for a new one
        u = np.where(track.sampled | (u != track.u), u, np.nan)
    rows = size(track)
    return Steps(
        k=track.k,
        t=np.full(rows, np.nan),
        mode=np.where(track.told, track.mode, np.int32(-1)),
        y=y,
        sd=track.sd,
        u=u,
        truth=np.full((rows, len(model.states)), np.nan),
        repeats=np.zeros(rows, np.int64),
    )


def model_of(source: Model | Table) -> Model:
    if not isinstance(source, Model | Table):
        raise InputError(f"expected a Model or a Table, as load_model gives, found {shown(source)}")
    return source.model if isinstance(source, Table) else source


def with_fixed_dt(source: Model | Table) -> Model:
    """Its model, less what would let it be made again for a log's own rate."""
    model = model_of(source)
    return replace(model) if model.continuous_keys else model


def memory_limit(model: Model) -> int:
    """The steps that a log or its estimates may have in memory."""
    numbers_a_step = 4 * len(model.states) + 4 * len(model.outputs) + 2 * len(model.inputs)
    return _MAX_NUMBERS // numbers_a_step


def in_memory(
    model: Model, blocks: Iterable[Block], purpose: str, reading: Reading, limit: int = 0
) -> list[Block]:
    """All the blocks. Without a `limit` on their steps, the model's `memory_limit` holds."""
    limit = limit or memory_limit(model)
    kept = []
    steps = 0
    for block in blocks:
        steps += size(block)
        check_length(steps, limit, purpose)
        kept.append(block)
    if not steps:
        raise InputError(f"{reading.name}: the log holds no measurement")
    return kept


@contextmanager
def opened(
    model: Model, logs: Sequence[Any], options: Mapping[str, Any], progress: Progress | None = None
) -> Iterator[Reading]:
    """`logs` is one open Reading, one Log, or any number of files and DataFrames."""
    if len(logs) == 1 and isinstance(logs[0], Reading):
        yield logs[0]
    elif any(isinstance(log, Log) for log in logs):
        _check_stands_alone(logs, options)
        yield _reading_of(model, logs[0])
    else:
        with open_log(model, logs, options, progress) as reading:
            yield reading


def _check_stands_alone(logs: Sequence[Any], options: Mapping[str, Any]) -> None:
    has_options = any(value for key, value in options.items() if key != "infer_mode")
    if len(logs) > 1 or has_options:
        raise InputError("a Log has been read already, so it stands alone and takes no options")


def _reading_of(model: Model, log: Log) -> Reading:
    """A log that was read for this model, or for one with the same names."""
    model = _matched(model, log)
    notes = Notes()
    for text in log.notes:
        notes.add(text)
    steps = log.steps._replace(truth=_truth_for(model, log))
    return Reading(model, "the log", notes, in_pieces(steps, _PIECE_ROWS), log.sparse)


def _matched(model: Model, log: Log) -> Model:
    """The model at the log's dt. One that cannot take this log is refused."""
    for key in ("modes", "outputs", "inputs"):
        if getattr(log.model, key) != getattr(model, key):
            raise InputError(f"the log was read for a model with other {key}; read it again")
    if log.model.dt == model.dt:
        return model
    if log.model.dt and model.continuous_keys:
        return with_dt(model, log.model.dt)
    raise InputError(f"the log was read for a dt of {log.model.dt}, not {model.dt}")


def _truth_for(model: Model, log: Log) -> Floats:
    """The log's truth in this model's states, with NaN for those that it lacks."""
    truth = np.full((len(log), len(model.states)), np.nan, order="F")
    for column, state in enumerate(model.states):
        if state in log.model.states:
            truth[:, column] = log.truth[:, log.model.states.index(state)]
    return truth
