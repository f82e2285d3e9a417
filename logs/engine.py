"""A log through the stream core that a live node uses.

Rows go in as messages wherever their order is in doubt. A stretch that is in order, and that no
later row reaches back into, is given to the same estimator as arrays, with the same results.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..gains_store.riccati import Bools, Floats, Indices
from ..node.estimator import Estimator
from ..node.estimator.estimate import ALL, FLAG_WORDS
from ..node.stream import MAX_GAP, Rules, Stream
from ..node.stream.wire import Measurement, Report, Result, Revision
from .blocks import Whole, held, joined, latest, pick, size
from .reading.reader import Reading
from .record import Steps
from .track import Track

_BLOCK = 2**20  # numbers in the estimates of a block
_STREAM_FLAGS = ("duplicate", "gap", "input_held", "lost", "mode_held")  # in the core's order


class Estimated(NamedTuple):
    """What a node would have published."""

    run: Whole
    k: Whole
    t: Floats
    mode: Indices
    x: Floats
    x_next: Floats
    sd: Floats
    nis: Floats
    online: Bools
    flags: Indices  # into the engine's `words`
    probabilities: Floats  # no columns, unless modes are inferred
    truth: Floats


Block = tuple[Estimated, Track]  # the track may lag behind


class Engine:
    def __init__(self, estimator: Estimator, reading: Reading) -> None:
        self._estimator, self._model, self._reading = estimator, estimator.model, reading
        rules = Rules(mode_timeout=0, list_lost=True)
        if reading.recording:
            settings = reading.recording.settings
            rules = Rules(**{name: settings[name] for name in vars(rules) if name in settings})
        self.stream = Stream(estimator, replace(rules, keep=True))
        self.words: list[tuple[str, ...]] = []
        self._codes: dict[tuple[str, ...], int] = {}
        self._reach = rules.reach(self._model)
        self._rows = max(
            _BLOCK // (4 * len(self._model.states) + 4 * len(self._model.outputs)), 256
        )
        self._run, self._settled = 0, -(2**63)  # the last step that has gone into the track
        self._previous = -1  # the last row's step
        self._results: list[tuple[int, Result, Any]] = []
        self._journal: dict[int, Revision] = {}
        self._revisions: list[tuple[int, Revision]] = []
        self._truths: dict[int, Floats] = {}

    @property
    def sparse(self) -> bool:
        return self._reading.sparse or self.stream.flow.sparse

    def blocks(self) -> Iterator[Block]:
        if self._reading.recording:
            yield from self._events(self._reading.recording.events)
        else:
            yield from self._steps(self._reading.steps)
        self._take(self.stream.flush())
        timeline = self.stream.flow.timeline
        timeline.rewind()
        self._note(timeline.revised)
        yield from self._gathered(everything=True)
        if any("input_held" in words for words in self.words):
            self._reading.notes.add(
                "where the log lacks an input, the last was held; sd does not allow for that, and "
                "a fit takes it for process noise"
            )

    def _events(self, events: Iterable[Any]) -> Iterator[Block]:
        from .reading.recorded import Timeout

        stream = self.stream
        for message, now in events:
            if isinstance(message, Timeout):
                self._take(stream.flush() if message.final else stream.tick(now))
            else:
                self._take(stream.receive(message, now))
            if len(self._results) >= 4096:
                yield from self._gathered()

    def _steps(self, blocks: Iterable[Steps]) -> Iterator[Block]:
        """The last rows of a block wait for the next, which may reach back into them."""
        kept: list[Steps] = []
        for block in blocks:
            steps = joined([*kept, block])
            end = max(size(steps) - self._reach, 0)
            yield from self._rows_up_to(steps, end)
            kept = [pick(steps, slice(end, None))]
        for steps in kept:
            yield from self._rows_up_to(steps, size(steps))

    def _rows_up_to(self, steps: Steps, end: int) -> Iterator[Block]:
        gaps = np.diff(steps.k, prepend=self._previous)
        odd = np.flatnonzero((gaps <= 0) | ((gaps > MAX_GAP) & (not self._reading.sparse)))
        odd, row = np.append(odd, end + self._reach), 0
        while row < end:
            safe = min(int(odd[odd.searchsorted(row)]) - self._reach, end)
            if safe > row and self.stream.flow.is_calm(self._previous):
                if not self._reading.sparse:  # lost steps get rows too
                    safe = min(
                        safe,
                        row + 1 + int(steps.k[row:safe].searchsorted(self._previous + self._rows)),
                    )
                safe = min(safe, row + self._rows)
                yield from self._gathered(everything=True)
                yield self._as_arrays(pick(steps, slice(row, safe)))
                row = safe
            else:
                self._as_message(pick(steps, row))
                row += 1
                if len(self._results) >= 4096:
                    yield from self._gathered()
            self._previous = int(steps.k[row - 1])
            for _ in range(steps.repeats[row - 1]):
                self.stream.flow.count("duplicate")

    def _as_message(self, step: Any) -> None:
        message = as_measurement(self._model.modes, step)
        self._truths[message.k] = step.truth
        if len(self._truths) > 16:  # for rows that wait to be confirmed as a jump or a restart
            del self._truths[next(iter(self._truths))]
        sparse = self._reading.sparse
        self._take(self.stream.receive(Report(ALL, message, True) if sparse else message, 0))

    def _as_arrays(self, given: Steps) -> Block:
        model, flow, sparse = self._model, self.stream.flow, self._reading.sparse
        steps, present = (given, np.ones(size(given), np.bool_)) if sparse else self._filled(given)
        told, infers = steps.mode >= 0, self._estimator.infers
        last = -1 if infers else model.mode_index(flow.timeline.latest_mode)
        js = steps.mode if infers else held(steps.mode, told, np.int32(last))
        if model.missing is not None:
            js = np.where(present, js, np.int32(model.mode_index(model.missing)))
        waits = np.diff(steps.k, prepend=self._previous) - 1 if sparse else None
        sd = (
            None
            if self._estimator.table_only or np.isnan(steps.sd).all()
            else np.ascontiguousarray(steps.sd)
        )
        y, u = np.ascontiguousarray(steps.y), np.ascontiguousarray(steps.u)
        out = self._estimator.run_arrays(js, y, u if model.inputs else None, sd, waits)

        after_gap = present & ~np.append(True, present[:-1])
        marks = [
            np.append(False, steps.repeats[:-1] > 0),
            after_gap,
            after_gap & bool(model.inputs),
        ]
        marks += [~present, present & ~told & (not (sparse or infers))]
        bits = out.flag_bits + sum(mark * (256 << i) for i, mark in enumerate(marks))
        codes = np.zeros(bits.max() + 1, np.int32)
        for code in np.flatnonzero(np.bincount(bits)).tolist():
            own = (word for i, word in enumerate(_STREAM_FLAGS) if code & 256 << i)
            codes[code] = self._code((*FLAG_WORDS[code & 255], *own))

        t, run = self._times(steps), np.full(size(steps), self._run)
        mode = model.modes[steps.mode[told][-1]] if told.any() else None
        stamp = None if np.isnan(t[-1]) else float(t[-1])
        self.stream.bypass(Measurement(int(steps.k[-1]), (), mode, t=stamp), size(given))
        flow.counters["duplicate"] += int(given.repeats[:-1].sum())
        self._settled = int(steps.k[-1])
        observed = told | (~present & (model.missing is not None)) | (sparse and not infers)
        js, chances = out.mode_numbers, out.probabilities
        chances = np.zeros((len(js), 0)) if chances is None else chances
        estimates = (out.x, out.x_next, out.sd, out.nis, out.entries < 0, codes[bits], chances)
        return (
            Estimated(run, steps.k, t, js, *estimates, steps.truth),
            Track(run, steps.k, js, observed, y, steps.sd, u, u * np.nan, *out.verdicts()),
        )

    def _filled(self, steps: Steps) -> tuple[Steps, Bools]:
        """With a row for each lost step too, and which rows are the log's."""
        rows = steps.k - self._previous - 1
        present = np.zeros(rows[-1] + 1, np.bool_)
        present[rows] = True
        if present.all():
            return steps, present

        def spread(field: Any, absent: float) -> Any:
            whole = np.full((len(present), *field.shape[1:]), absent, field.dtype)
            whole[rows] = field
            return whole

        t, y, sd, u, truth = (spread(X, np.nan) for X in (steps.t, *steps[3:7]))
        u = held(u, np.isfinite(u), self._estimator.memory.u)
        k = np.arange(len(present)) + self._previous + 1
        return Steps(
            k, t, spread(steps.mode, -1), y, sd, u, truth, spread(steps.repeats, 0)
        ), present

    def _times(self, steps: Steps) -> Floats:
        """A row without a stamp counts on from the last."""
        (k, t), last = self.stream.flow.stamp, latest(np.isfinite(steps.t))
        ks, ts = np.append(steps.k, k)[last], np.append(steps.t, t)[last]
        counted = ts + (steps.k - ks) * (self._model.dt or np.nan)
        return np.where(np.isnan(steps.t), counted, steps.t)

    def _code(self, words: tuple[str, ...]) -> int:
        if words not in self._codes:
            self._codes[words] = len(self.words)
            self.words.append(words)
        return self._codes[words]

    def _take(self, results: list[Result]) -> None:
        for result in results:
            if "reset" in result.flags:
                self._settle(None)
                self._run, self._settled = self._run + 1, -(2**63)
            self._note(result.revised)
            self._results.append((self._run, result, self._truths.pop(result.k, None)))

    def _note(self, revisions: Sequence[Revision]) -> None:
        for revision in revisions:
            if revision.measurement.k > self._settled:
                self._journal[revision.measurement.k] = revision

    def _settle(self, before: int | None) -> None:
        """Move steps that can change no more into the track."""
        for k in sorted(k for k in self._journal if before is None or k < before):
            self._revisions.append((self._run, self._journal.pop(k)))
            self._settled = k

    def _gathered(self, everything: bool = False) -> Iterator[Block]:
        self._settle(None if everything else self._results[-1][1].k - self._reach - 1)
        if self._results or self._revisions:
            yield self._estimated(), self._track()
        self._results, self._revisions = [], []

    def _estimated(self) -> Estimated:
        model, results = self._model, [result for _, result, _ in self._results]
        estimates, n = [result.estimate for result in results], len(model.states)
        chances = len(model.modes) * self._estimator.infers
        return Estimated(
            np.array([run for run, _, _ in self._results], np.int64),
            np.array([result.k for result in results], np.int64),
            np.array([result.t for result in results], np.float64),
            np.array([model.mode_index(result.mode) for result in results], np.int32),
            _matrix([estimate.x for estimate in estimates], n),
            _matrix([estimate.x_next for estimate in estimates], n),
            _matrix([estimate.sd for estimate in estimates], n),
            np.array([estimate.nis for estimate in estimates], np.float64),
            np.array([estimate.source != "table" for estimate in estimates], np.bool_),
            np.array([self._code(result.flags) for result in results], np.int32),
            _matrix([estimate.probabilities for estimate in estimates], chances),
            _matrix([truth for _, _, truth in self._results], n),
        )

    def _track(self) -> Track:
        model, revisions = self._model, [revision for _, revision in self._revisions]
        parts, m, q = [r.measurement for r in revisions], len(model.outputs), len(model.inputs)
        numbers = {sensor.name: s for s, sensor in enumerate(model.sensors)} or {ALL: 0}
        nis = np.full((len(parts), len(numbers)), np.nan)
        rejected = np.zeros(nis.shape, np.bool_)
        for row, revision in enumerate(revisions):
            for name, _, own, refused in revision.estimate.verdicts():
                nis[row, numbers[name]], rejected[row, numbers[name]] = own, refused
        holds = self.stream.flow.rules.hold_mode or (self.sparse and not self._estimator.infers)
        told = [r.told or holds or len(model.modes) == 1 for r in revisions]
        return Track(
            np.array([run for run, _ in self._revisions], np.int64),
            np.array([part.k for part in parts], np.int64),
            np.array([model.mode_index(part.mode) for part in parts], np.int32),
            np.array(told, np.bool_),
            _matrix([part.y for part in parts], m),
            _matrix([part.sd for part in parts], m),
            _matrix([part.u for part in parts], q),
            _matrix([part.u_prev for part in parts], q),
            nis,
            rejected,
        )


def as_measurement(modes: Sequence[str], step: Any) -> Measurement:
    """From one row of Steps."""
    y, sd = ([v if v == v else None for v in row.tolist()] for row in (step.y, step.sd))
    return Measurement(
        int(step.k),
        y,
        modes[step.mode] if step.mode >= 0 else None,
        u=step.u.tolist() or None,
        t=float(step.t) if step.t == step.t else None,
        sd=sd if any(sd) else None,
    )


def _matrix(rows: list[Any], width: int) -> Floats:
    blank = [None] * width
    return np.array([blank if row is None else row for row in rows], np.float64).reshape(
        len(rows), width
    )
