"""The rows of all sources in order of time, with each sensor's values moved back by its delay."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...gains_store.model import Model, Sensor
from ...node.estimator.stamps import ignored_delays
from ..blocks import joined, pick, size
from .cells import NO_MODE
from .clock import Clock
from .roles import layout_of
from .rows import RowReader, Rows
from .source import Notes
from .units import HOUR


@dataclass
class _Keyed:
    """Rows with the keys by which they are merged, which are steps or times."""

    rows: Rows
    keys: NDArray[Any]

    @cached_property
    def lowest(self) -> Any:
        return self.keys.min() if len(self.keys) else np.inf

    def only(self, which: Any) -> "_Keyed":
        return _Keyed(pick(self.rows, which), self.keys[which])


@dataclass(eq=False)
class _Feed:
    """One source in the merge. None of its rows to come has a key below `last_key`."""

    reader: RowReader
    blocks: Iterator[Rows]
    first_key: Any = None
    last_key: Any = -np.inf

    def next_block(self) -> _Keyed | None:
        rows = next(self.blocks, None)
        if rows is None:
            return None
        keys = _rising_keys(rows.k if self.reader.numbered else rows.time)
        if self.first_key is None:
            self.first_key = keys[0]
        else:
            keys = np.maximum(keys, self.last_key)
        self.last_key = keys[-1]
        return _Keyed(rows, keys)


def merged(model: Model, readers: Sequence[RowReader], notes: Notes) -> Iterator[Rows]:
    """A row that is out of order in its own source keeps its place there."""
    feeds = _feeds_on_one_clock(readers)
    moved: list[Sensor] = []
    if not readers[0].numbered:
        moved = [sensor for sensor in model.sensors if sensor.delay or _lead(model, sensor)]
    elif any(reader.clock for reader in readers):
        _note_ignored_delays(model, notes)
    if len(feeds) == 1 and not moved:
        yield from feeds[0].blocks
        return
    yield from _interleaved(model, feeds, moved)
    _note_sources_that_never_meet(feeds, notes)


def _feeds_on_one_clock(readers: Sequence[RowReader]) -> list[_Feed]:
    """Their times all count from the earliest stamp of any."""
    clocks = [reader.clock for reader in readers if reader.clock]
    earliest = min((clock.start for clock in clocks), default=Fraction(0))
    # Counts from one zero give `t` as they stand. Otherwise it is the seconds from the first row.
    keeps_stamps = len({each.offset for each in clocks}) <= 1 and not any(c.dated for c in clocks)
    delays = [float(each.clock.start - earliest) if each.clock else 0.0 for each in readers]
    # The earliest is read first, since its first fix is the origin of --geodetic.
    streams = {i: _started(readers[i].blocks()) for i in np.argsort(delays, kind="stable").tolist()}
    feeds = []
    for i, reader in enumerate(readers):
        blocks = _shifted(streams[i], delays[i], keeps_stamps, reader.clock, clocks)
        feeds.append(_Feed(reader, blocks))
        # A later part in local time waits its turn, to learn of any change of summer time.
        if reader.clock and reader.clock.is_local and not reader.numbered and delays[i] > HOUR:
            feeds[i].last_key = delays[i]
    return feeds


def _started(stream: Iterator[Rows]) -> Iterator[Rows]:
    first_block = next(stream)
    return chain([first_block], stream)


def _shifted(
    stream: Iterator[Rows],
    delay: float,
    keeps_stamps: bool,
    clock: Clock | None,
    clocks: Sequence[Clock],
) -> Iterator[Rows]:
    delay += clock.summer_shift(clocks) if clock else 0
    for rows in stream:
        time = rows.time + delay
        yield rows._replace(time=time, t=rows.t if keeps_stamps else time)


def _interleaved(model: Model, feeds: list[_Feed], moved: list[Sensor]) -> Iterator[Rows]:
    """Read on in the source that is furthest behind, and give out what no later row can precede."""
    longest_delay = max([0, *(sensor.delay + _lead(model, sensor) for sensor in moved)])
    unfinished = list(feeds)
    waiting: list[_Keyed] = []
    while unfinished:
        furthest_behind = min(unfinished, key=lambda feed: feed.last_key)
        block = furthest_behind.next_block()
        if block is None:
            unfinished.remove(furthest_behind)
        elif moved:
            waiting.extend(_split_by_delay(model, moved, block))
        else:
            waiting.append(block)

        reached_by_all = min((feed.last_key for feed in unfinished), default=np.inf)
        limit = reached_by_all - longest_delay
        # Only the parts that have begun are touched, since many files may be waiting their turn.
        begun = [part for part in waiting if part.lowest < limit]
        if not begun:
            continue
        rows = joined([part.rows for part in begun])
        keys = np.concatenate([part.keys for part in begun])
        waiting = [
            part.only(part.keys >= limit) if part.lowest < limit else part for part in waiting
        ]
        waiting = [part for part in waiting if len(part.keys)]
        ready = np.flatnonzero(keys < limit)
        yield pick(rows, ready[np.argsort(keys[ready], kind="stable")])


def _rising_keys(times: NDArray[Any]) -> NDArray[Any]:
    """Keys that never fall. A median of three keeps one wild stamp from dragging them along."""
    previous = np.append(times[:1], times[:-1])
    following = np.append(times[1:], times[-1:])
    _, median, _ = np.sort([previous, times, following], axis=0)
    keys: NDArray[Any] = np.maximum.accumulate(median)
    return keys


def _lead(model: Model, sensor: Sensor) -> float:
    """The seconds by which its samples are moved back, so that a step has those that act in it.

    The nearest step would give it the half step before, and so lag the inputs.
    """
    return max(1 - sensor.period(model.dt), 0) / 2 * (model.dt or 0)


def _split_by_delay(model: Model, sensors: list[Sensor], block: _Keyed) -> Iterator[_Keyed]:
    """Each of these sensors' values as rows of their own at their true time, and then the rest.

    A mode goes with the delayed values if its row has nothing else.
    """
    rows = block.rows
    layout = layout_of(model)
    other_values = rows.values.copy()
    other_modes = rows.mode.copy()
    emptied = np.zeros(size(rows), np.bool_)
    for sensor in sensors:
        outputs = np.array(model.sensor_outputs(sensor.name), np.intp)
        inputs = np.array(model.sensor_inputs(sensor.name), np.intp)
        columns = np.r_[
            layout.y.start + outputs, layout.sd.start + outputs, layout.u.start + inputs
        ]
        reported = np.isfinite(other_values[:, columns]).any(axis=1)
        values = np.full(other_values.shape, np.nan)
        values[:, columns] = other_values[:, columns]
        other_values[:, columns] = np.nan

        alone = reported & np.isnan(other_values).all(axis=1)
        modes = np.where(alone, other_modes, NO_MODE)
        other_modes[alone] = NO_MODE
        emptied |= alone

        # The log's first stamp fixes the grid, so the lead moves nothing to before it.
        back = sensor.delay + np.clip(rows.time, 0, _lead(model, sensor))
        moved = rows._replace(
            time=rows.time - back, t=rows.t - sensor.delay, values=values, mode=modes
        )
        yield _Keyed(moved, block.keys - back).only(reported)
    others = rows._replace(values=other_values, mode=other_modes)
    yield _Keyed(others, block.keys).only(~emptied)


def _note_ignored_delays(model: Model, notes: Notes) -> None:
    """For a log that has both k and t, whose author may expect t to count."""
    delays = ignored_delays(model)
    if delays:
        notes.add(
            f"k names each value's own step, so {delays}; if the rows are numbered as they "
            "arrived, name the time with --column t=, and it is"
        )


def _note_sources_that_never_meet(feeds: list[_Feed], notes: Notes) -> None:
    """Sources of the same roles may well follow each other, as the parts of one log do."""
    for earlier in feeds:
        for later in feeds:
            first = earlier.reader.binding
            second = later.reader.binding
            if earlier.last_key < later.first_key and first.roles.keys() != second.roles.keys():
                notes.add(
                    f"{first.title} ends before {second.title} begins; do they share a clock?"
                )
