"""Filtering some runs, which is one task for a worker. Tasks do not depend on the workers."""

from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from ...gains_store.errors import InputError
from ...gains_store.model import Model
from ...gains_store.table import Table
from ..blocks import joined, size
from ..engine import Engine
from ..hindsight import Hindsight, Smoother
from ..loading import memory_limit, opened, with_fixed_dt
from ..published import FlagCodes, Progressed, joined_blocks
from ..reading.source import Notes
from ..record import Log
from ..settings import Asked, Settings
from ..track import check_length, track_limit
from .finding import Run
from .together import Together, can_go_together

_BATCH_STEPS = 2**15  # of runs that are in memory, so that a task is worth sending
_OTHER_SETTINGS = "recordings were made with other settings than the first, and got the first's"


class Job(NamedTuple):
    """What all the batches share."""

    source: Table | Model
    settings: Settings
    asked: Asked
    options: Mapping[str, Any]
    smooth: bool


class Filtered(NamedTuple):
    """Whole runs, one after the other. Their `run` counts on from one to the next."""

    names: list[str]
    firsts: list[int]  # the `run` with which each begins; its sender may have restarted in it
    block: Progressed
    smoothed: Hindsight | None

    @property
    def end(self) -> int:
        """The `run` with which a further one would begin."""
        return int(max(self.block.track.run[-1], self.block.estimated.run[-1])) + 1

    def following(self, first: int, words: list[tuple[str, ...]], codes: FlagCodes) -> "Filtered":
        """With its runs counted from `first`, and its flags, which `words` names, in `codes`."""
        estimated, track = self.block
        new_codes = np.array([codes.code(each) for each in words], np.int32)
        estimated = estimated._replace(run=estimated.run + first, flags=new_codes[estimated.flags])
        block = Progressed(estimated, track._replace(run=track.run + first))
        return self._replace(firsts=[first + each for each in self.firsts], block=block)


@dataclass
class Outcome:
    """All that came of a batch."""

    filtered: Filtered | None = None  # unless all its runs failed
    codes: FlagCodes = field(default_factory=FlagCodes)
    failures: dict[str, str] = field(default_factory=dict)
    notes: Notes = field(default_factory=Notes)
    counters: Counter[str] = field(default_factory=Counter)
    sparse: bool = False
    undefined: str | None = None


def in_batches(runs: list[Run], model: Model) -> Iterator[list[Run]]:
    """A file is a batch by itself, since its length is not known."""
    most = min(_BATCH_STEPS, track_limit(model))
    batch: list[Run] = []
    steps = 0
    for run in runs:
        length = len(run.log) if isinstance(run.log, Log) else most
        if batch and steps + length > most:
            yield batch
            batch = []
            steps = 0
        batch.append(run)
        steps += length
    if batch:
        yield batch


def filter_batch(job: Job, runs: list[Run]) -> Outcome:
    return _Batch(job).filter(runs)


def _joined_runs(parts: list[Filtered]) -> Filtered:
    """They count on from each other already."""
    smoothed = [part.smoothed for part in parts if part.smoothed is not None]
    return Filtered(
        names=[name for part in parts for name in part.names],
        firsts=[first for part in parts for first in part.firsts],
        block=joined_blocks([part.block for part in parts]),
        smoothed=joined(smoothed) if smoothed else None,
    )


class _Batch:
    """A run that fails leaves nothing in the outcome but its name and the reason."""

    def __init__(self, job: Job) -> None:
        self._job = job
        self._runner = job.settings.runner(job.source)
        self._model = self._runner.model
        self._smoother = Smoother(self._model, job.settings)
        self._outcome = Outcome()
        self._parts: list[Filtered] = []

    def filter(self, runs: list[Run]) -> Outcome:
        for together, group in groupby(runs, lambda run: can_go_together(self._runner, run.log)):
            some = list(group)
            if together and len(some) > 1:
                with suppress(InputError):  # Taken one by one, they show whose fault it is.
                    self._add_together(some)
                    continue
            for run in some:
                try:
                    self._add(run)
                except InputError as error:
                    self._outcome.failures[run.name] = str(error).removeprefix(f"{run.name}: ")
        if self._parts:
            self._outcome.filtered = _joined_runs(self._parts)
        return self._outcome

    def _add_together(self, runs: list[Run]) -> None:
        together = Together(self._runner, [run.log.steps for run in runs])
        smoothed = self._smoothed(together.block, self._outcome.notes)
        part = Filtered([run.name for run in runs], [*range(len(runs))], together.block, smoothed)
        self._keep(part, together.words, together.counters)
        for run in runs:
            for text in run.log.notes:
                self._outcome.notes.add(text, run.name)

    def _add(self, run: Run) -> None:
        job = self._job
        if isinstance(run.log, Log):
            opening = opened(self._model, [run.log], {})
        else:
            opening = opened(with_fixed_dt(self._model), [run.log], job.options)
        with opening as reading:
            if reading.recording and job.asked.settings_for(job.source, reading) != job.settings:
                reading.notes.add(_OTHER_SETTINGS)
            engine = Engine(self._runner, reading)
            whole = self._whole(engine)
        smoothed = self._smoothed(whole, reading.notes)

        self._keep(Filtered([run.name], [0], whole, smoothed), engine.words, engine.counters)
        outcome = self._outcome
        outcome.notes.take_over(reading.notes, run.name)
        outcome.sparse |= engine.sparse
        outcome.undefined = engine.undefined or outcome.undefined

    def _whole(self, engine: Engine) -> Progressed:
        smooth = self._job.smooth
        limit = track_limit(self._model) if smooth else memory_limit(self._model)
        blocks = []
        steps = 0
        for block in engine.blocks():
            steps += size(block.estimated)
            check_length(steps, limit, "--smooth" if smooth else "work on runs")
            blocks.append(block)
        if not steps:
            raise InputError("the log holds no measurement")
        return joined_blocks(blocks)

    def _smoothed(self, whole: Progressed, notes: Notes) -> Hindsight | None:
        return self._smoother.smoothed(whole, notes) if self._job.smooth else None

    def _keep(
        self, part: Filtered, words: list[tuple[str, ...]], counters: Mapping[str, int]
    ) -> None:
        first = self._parts[-1].end if self._parts else 0
        self._parts.append(part.following(first, words, self._outcome.codes))
        self._outcome.counters.update(counters)
