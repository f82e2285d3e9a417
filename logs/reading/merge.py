"""The rows of all sources in order of time, with each sensor's values moved back by its delay."""

from collections.abc import Iterator, Sequence
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...gains_store.errors import InputError
from ...gains_store.model import Model
from ..blocks import joined, pick, size
from .rows import RowReader, Rows
from .source import Notes

_APART = 10**7  # seconds between two sources' first stamps, beyond which they have no common clock


def merged(model: Model, readers: Sequence[RowReader], notes: Notes) -> Iterator[Rows]:
    """A row that is out of order in its own source keeps its place there."""
    streams = [reader.blocks(len(readers) > 1) for reader in readers]
    streams = [chain([next(stream)], stream) for stream in streams]  # each now knows its origin
    numbered = readers[0].numbered
    origins = [reader.clock.origin if reader.clock else 0 for reader in readers]
    if not numbered and max(origins) - min(origins) > _APART:
        first, last = (readers[origins.index(f(origins))].bound.title for f in (min, max))
        raise InputError(
            f"{last} begins {float(max(origins) - min(origins)):.3g} s after {first}, so they do "
            "not share a clock; name the columns of one that they do share with --column t="
        )
    streams = [
        _on_one_clock(
            stream, float(origin - min(origins)), bool(reader.clock and reader.clock.dated)
        )
        for stream, origin, reader in zip(streams, origins, readers, strict=True)
    ]
    delay = 0 if numbered else max((sensor.delay for sensor in model.sensors), default=0)
    if len(streams) == 1 and not delay:
        yield from streams[0]
        return

    reached: dict[int, Any] = dict.fromkeys(range(len(streams)), -np.inf)  # while they have more
    spans, waiting, keys = dict[int, list[float]](), list[Rows](), list[NDArray[Any]]()
    while reached:
        source = min(reached, key=reached.__getitem__)
        if (rows := next(streams[source], None)) is None:
            del reached[source]
        else:
            key = _order(rows.k if numbered else rows.time, reached[source])
            reached[source] = spans.setdefault(source, [key[0], 0])[1] = key[-1]
            for part, moved in _by_delay(model, rows, key) if delay else [(rows, key)]:
                waiting.append(part)
                keys.append(moved)
        key, rows = np.concatenate(keys), joined(waiting)
        ready = key < min(reached.values(), default=np.inf) - delay
        waiting, keys = [pick(rows, ~ready)], [key[~ready]]
        if ready.any():
            yield pick(rows, np.flatnonzero(ready)[np.argsort(key[ready], kind="stable")])
    for source, (_, end) in spans.items():
        for other, (start, _) in spans.items():
            if (
                end < start
                and readers[source].bound.roles.keys() != readers[other].bound.roles.keys()
            ):
                names = readers[source].bound.title, readers[other].bound.title
                notes.add("{} ends before {} begins; do they share a clock?".format(*names))


def _on_one_clock(stream: Iterator[Rows], offset: float, dated: bool) -> Iterator[Rows]:
    for rows in stream:
        time = rows.time + offset
        yield rows._replace(time=time, t=time if dated else rows.t)


def _order(times: NDArray[Any], before: Any) -> NDArray[Any]:
    """Keys that never fall, and that one wild stamp does not drag along."""
    previous, following = np.append(times[:1], times[:-1]), np.append(times[1:], times[-1:])
    middle = np.sort([previous, times, following], axis=0)[1]
    keys: NDArray[Any] = np.maximum.accumulate(middle)
    return keys if before == -np.inf else np.maximum(keys, before)


def _by_delay(model: Model, rows: Rows, key: NDArray[Any]) -> Iterator[tuple[Rows, NDArray[Any]]]:
    """A mode goes with the delayed values if its row has nothing else."""
    m, rest, rest_mode = len(model.outputs), rows.values.copy(), rows.mode.copy()
    taken = np.zeros(size(rows), np.bool_)
    for sensor in (sensor for sensor in model.sensors if sensor.delay):
        own = [i + half for i in model.sensor_outputs(sensor.name) for half in (0, m)]
        values, has = np.full(rest.shape, np.nan), np.isfinite(rest[:, own]).any(axis=1)
        values[:, own], rest[:, own] = rest[:, own], np.nan
        alone = has & np.isnan(rest).all(axis=1)
        mode, rest_mode = np.where(alone, rest_mode, -1), np.where(alone, -1, rest_mode)
        late = rows._replace(time=rows.time - sensor.delay, t=rows.t - sensor.delay)
        yield pick(late._replace(values=values, mode=mode), has), key[has] - sensor.delay
        taken |= alone
    yield pick(rows._replace(values=rest, mode=rest_mode), ~taken), key[~taken]
