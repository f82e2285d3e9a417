"""A log through the stream core that a live node uses.

Rows go in as messages wherever their order is in doubt. A stretch that is in order, and that no
later row reaches back into, goes to the same runner as arrays, by bulk.py.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import fields, replace
from math import isnan
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from ..gains_store.model import Model
from ..gains_store.riccati import Floats
from ..node.estimator.arguments import with_nones
from ..node.estimator.estimate import ALL
from ..node.estimator.flags import Flag
from ..node.estimator.runner import Runner
from ..node.stream import MAX_GAP, Rules, Stream
from ..node.stream.snapshot import Resumption
from ..node.stream.wire import Measurement, Report, Result
from .blocks import Whole, joined, pick, size
from .bulk import Bulk
from .published import FlagCodes, Progressed, estimated_of
from .reading.reader import Reading
from .record import Steps
from .row_inputs import HeldCommands
from .track import track_of

if TYPE_CHECKING:
    from .reading.recorded import Event

# A log's rows have all that they will ever have, so nothing is waited for.
LOG_RULES = Rules(mode_timeout=0, list_lost=True, keep=True)

# What is filtered at a time, so that memory stays flat.
_BULK_NUMBERS = 2**20  # in the estimates and the track of one stretch of arrays
_LEAST_BULK_ROWS = 256
_FOLLOWED_ROWS = 4096  # where sensors give inputs, since a silence may cut a stretch short
_LEAST_CUT_ROWS = 64  # before a silent input; fewer are quicker as messages
_GATHERED = 4096  # results of messages, or events of a recording
_WAITING_TRUTHS = 16  # of rows that may yet be confirmed as a jump or a restart
_INPUTS_HELD = (
    "where the log lacks an input, the last was held; sd does not allow for that, and a fit takes "
    "it for process noise; if a sensor gives that input, list it in a [[sensor]]"
)
_SENSOR_SILENT = (
    "inputs stopped at the rows that are flagged input_held, and were held; sd allows for that "
    "unless a row is doubtful too"
)


class Filtering(Protocol):
    """An Engine, or the like for many runs. All is known once the blocks have been taken."""

    words: list[tuple[str, ...]]  # for each code among the flags
    undefined: str | None

    @property
    def sparse(self) -> bool: ...

    @property
    def counters(self) -> Mapping[str, int]: ...

    def blocks(self) -> Iterator[Progressed]: ...


class Engine:
    """Filters one log, once.

    The blocks hold every estimate, and every step that the filter took, each once and in order.
    """

    def __init__(self, runner: Runner, reading: Reading) -> None:
        self._runner = runner
        self.undefined: str | None = None  # the latest expression that was not finite
        self._model = runner.model
        self._reading = reading
        rules = _rules(reading)
        self.stream = Stream(runner, rules)
        self._codes = FlagCodes()
        self.words = self._codes.words

        self._reach = rules.reach(self._model)
        numbers_a_row = 4 * len(self._model.states) + 4 * len(self._model.outputs)
        self._bulk_rows = max(_BULK_NUMBERS // numbers_a_row, _LEAST_BULK_ROWS)
        self._commands = HeldCommands(self._model)
        self._last_k = -1  # of the last row
        self._results: list[Result] = []  # that are in no block yet
        self._result_truths: list[Floats | None] = []
        self._truths: dict[int, Floats] = {}  # by step, of rows that have no result yet

    @property
    def sparse(self) -> bool:
        """Whether steps without a row are usual, and not lost."""
        return self._reading.sparse or self.stream.flow.sparse

    @property
    def counters(self) -> Mapping[str, int]:
        return self.stream.counters

    def blocks(self) -> Iterator[Progressed]:
        if self._reading.recording:
            yield from self._play_events(self._reading.recording.events)
        else:
            yield from self._play_rows(self._reading.steps)
        self._keep(self.stream.flush())
        yield from self._gathered(everything=True)
        if any(Flag.INPUT_HELD.word in words for words in self.words):
            self._reading.notes.add(_SENSOR_SILENT if self._model.input_sensors else _INPUTS_HELD)

    def _play_events(self, events: Iterable["Event"]) -> Iterator[Progressed]:
        from .reading.recorded import Reload, Timeout  # with mcap, which only a recording needs
        from .reloads import Reloads

        reloads = Reloads(self._runner, self._reading)
        for count, (message, now) in enumerate(events, 1):
            if isinstance(message, Resumption):
                self._resume(message, now)
            elif isinstance(message, Reload):
                runner = reloads.runner_after(message)
                if runner is not None:
                    yield from self._gathered(everything=True)
                    self.stream = self.stream.successor(runner, message.resumption, now)
            elif not isinstance(message, Timeout):
                self._keep(self.stream.receive(message, now))
            elif message.final:
                self._keep(self.stream.flush())
            else:
                self._keep(self.stream.tick(now))
            # An input adds a step to the journal, but may give no result.
            if len(self._results) >= _GATHERED or count % _GATHERED == 0:
                yield from self._gathered()

    def _resume(self, resumption: Resumption, now: int) -> None:
        if tuple(resumption.snapshot.states) == self._model.states:
            self.stream.resume(resumption, now)
        else:
            self._reading.notes.add("the node began from a saved filter of other states")

    def _play_rows(self, blocks: Iterable[Steps]) -> Iterator[Progressed]:
        """The last rows of a block wait for the next, which may reach back into them."""
        waiting: list[Steps] = []
        for block in blocks:
            steps = joined([*waiting, block])
            end = max(size(steps) - self._reach, 0)
            yield from self._play_rows_before(steps, end)
            waiting = [pick(steps, slice(end, None))]
        for steps in waiting:
            yield from self._play_rows_before(steps, size(steps))

    def _play_rows_before(self, steps: Steps, end: int) -> Iterator[Progressed]:
        limits = self._bulk_limits(steps, end)
        row = 0
        next_try = 0  # the first row that may go as arrays
        while row < end:
            limit = int(limits[row])
            bulk = None
            if limit > row >= next_try and self.stream.flow.is_calm(self._last_k):
                stretch = self._stretch(pick(steps, slice(row, limit)))
                bulk = Bulk(self.stream, stretch, self._commands)
                if bulk.rows < min(size(stretch), _LEAST_CUT_ROWS):
                    bulk = None
                    next_try = row + _LEAST_CUT_ROWS
            if bulk is not None:
                yield from self._gathered(everything=True)
                block = bulk.take(self._modes_hold(), self._codes)
                if self._model.equations:
                    self._note_undefined(
                        self.words[code] for code in np.unique(block.estimated.flags)
                    )
                yield block
                row += bulk.rows
            else:
                self._send(pick(steps, row), vouched=limit > row)
                row += 1
                if len(self._results) >= _GATHERED:
                    yield from self._gathered()
            self._last_k = int(steps.k[row - 1])
            for _ in range(steps.repeats[row - 1]):
                self.stream.flow.count(Flag.DUPLICATE)

    def _bulk_limits(self, steps: Steps, end: int) -> Whole:
        """For each row, the one before which a stretch of arrays from it must stop.

        A row that goes back needs the stream's judgement, as does one that leaps ahead where steps
        are counted. So the rows that it could reach back into must have gone in as messages.
        """
        gaps = np.diff(steps.k, prepend=self._last_k)
        in_doubt = gaps <= 0
        if not self._reading.sparse:
            in_doubt |= gaps > MAX_GAP
        stop_before = np.where(in_doubt, np.arange(size(steps)) - self._reach, end)
        return np.minimum(_least_from_here(stop_before), end)

    def _stretch(self, steps: Steps) -> Steps:
        """The first of these rows, as many as are filtered at a time."""
        rows = _FOLLOWED_ROWS if self._model.input_sensors else self._bulk_rows
        if not self._reading.sparse:  # lost steps get rows too
            rows = min(rows, 1 + int(steps.k.searchsorted(self._last_k + rows)))
        return pick(steps, slice(rows))

    def _send(self, step: Any, vouched: bool) -> None:
        """One row of Steps, as a message. It is `vouched` for if it might have gone as arrays."""
        message = as_measurement(self._model, step, self._commands)
        self._truths[message.k] = step.truth
        if len(self._truths) > _WAITING_TRUTHS:
            del self._truths[next(iter(self._truths))]
        if self._reading.sparse:
            report = Report(ALL, message, numbered=True, vouched=vouched)
            self._keep(self.stream.receive(report, 0))
        else:
            self._keep(self.stream.receive(message, 0))

    def _keep(self, results: list[Result]) -> None:
        for result in results:
            self._results.append(result)
            self._result_truths.append(self._truths.pop(result.k, None))
            self.undefined = result.undefined or self.undefined

    def _note_undefined(self, flags: Iterable[tuple[str, ...]]) -> None:
        """From the flags of the steps that have just been taken."""
        if any(Flag.UNDEFINED.word in words for words in flags):
            self.undefined = self.stream.flow.runner.undefined_expression()

    def _gathered(self, everything: bool = False) -> Iterator[Progressed]:
        """The results so far, with the steps that are final. `everything` is the stream's."""
        taken = self.stream.final_steps(everything)
        if not self._results and not taken:
            return
        estimated = estimated_of(
            self._model, self._results, self._result_truths, self._runner.infers, self._codes
        )
        self._results = []
        self._result_truths = []
        yield Progressed(estimated, track_of(self._model, taken, self._modes_hold()))

    def _modes_hold(self) -> bool:
        """Whether a mode is reported only when it changes."""
        return self.stream.flow.rules.hold_mode or self.sparse


def _least_from_here(values: Whole) -> Whole:
    """For example, [5, 2, 7] gives [2, 2, 7]."""
    return np.minimum.accumulate(values[::-1])[::-1]


def _rules(reading: Reading) -> Rules:
    """A recording brings those of its node."""
    if not reading.recording:
        return LOG_RULES
    settings = reading.recording.settings
    names = [field.name for field in fields(Rules) if field.name in settings]
    return replace(Rules(**{name: settings[name] for name in names}), keep=True)


def as_measurement(model: Model, step: Any, commands: HeldCommands) -> Measurement:
    """From one row of Steps."""
    sd = with_nones(step.sd)
    u = with_nones(step.u)
    commands_held = commands.fill_one(u)
    return Measurement(
        k=int(step.k),
        y=with_nones(step.y),
        mode=model.modes[step.mode] if step.mode >= 0 else None,
        u=None if u.count(None) == len(u) else u,
        t=None if isnan(step.t) else float(step.t),
        sd=None if sd.count(None) == len(sd) else sd,
        commands_held=commands_held,
    )
