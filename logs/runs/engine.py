"""All the runs in order, as though they were one log whose sender restarts."""

from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from functools import partial

from ...gains_store.errors import InputError
from ...gains_store.progress import Progress, quiet
from ..loading import model_of
from ..published import FlagCodes, Progressed
from ..settings import Asked
from .batches import Filtered, Job, Outcome, filter_batch, in_batches
from .finding import Runs

_LISTED_FAILURES = 20  # in the notes; the report has all


class RunEngine:
    """Filters the runs once, here or on the executor's workers. It is an error if all fail."""

    def __init__(
        self,
        runs: Runs,
        asked: Asked,
        smooth: bool,
        executor: Executor | None,
        progress: Progress | None,
    ) -> None:
        self._runs = runs
        self._job = Job(runs.source, runs.settings, asked, runs.options, smooth)
        self._mapper: Callable[..., Iterator[Outcome]] = map if executor is None else executor.map
        self._progress = progress or quiet
        self._codes = FlagCodes()
        self.words = self._codes.words
        self.counters = Counter[str]()
        self.sparse = False
        self.undefined: str | None = None
        self.failures = dict(runs.failures)

    def blocks(self) -> Iterator[Progressed]:
        return (part.block for part in self.parts())

    def parts(self) -> Iterator[Filtered]:
        batches = list(in_batches(self._runs.runs, model_of(self._runs.source)))
        first = 0
        for done, outcome in enumerate(self._mapper(partial(filter_batch, self._job), batches), 1):
            self._progress("Filtering the runs", done / len(batches))
            self._runs.notes.take_over(outcome.notes)
            self.failures.update(outcome.failures)
            self.counters.update(outcome.counters)
            self.sparse |= outcome.sparse
            self.undefined = outcome.undefined or self.undefined
            if outcome.filtered is not None:
                part = outcome.filtered.following(first, outcome.codes.words, self._codes)
                first = part.end
                yield part
        if not first:
            name, why = next(iter(self.failures.items()))
            raise InputError(f"no run can be used; the first is {name}: {why}")

    def failure_notes(self) -> list[str]:
        notes = [f"the run {name} was left out: {why}" for name, why in self.failures.items()]
        unlisted = len(notes) - _LISTED_FAILURES
        if unlisted > 0:
            notes[_LISTED_FAILURES:] = [f"{unlisted:,} more runs were left out; --json has all"]
        return notes
