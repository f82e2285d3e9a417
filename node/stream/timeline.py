"""The bounded history of one run, into which late messages are worked by rewinding."""

from collections import deque
from copy import copy
from dataclasses import dataclass
from math import inf
from typing import Any, NamedTuple

from ...gains_store.riccati import Floats
from ..estimator.estimate import Estimate
from ..estimator.flags import Flag
from ..estimator.inputs import NO_TROUBLE, Holding, Trouble, allowed_ahead
from ..estimator.memory import Checkpoint
from ..estimator.runner import MIDSTREAM, MODELS_PRIOR, Prior, Runner
from .averaging import step_inputs
from .driving import Driving, Handed
from .joining import join
from .journal import Journal, TakenStep
from .overdue import Commanded
from .rules import Rules
from .stored import Stored
from .wire import Input, Measurement, Reset, Revision, Values

# A stream whose first step is at most this has merely lost a few messages, so the prior of step 0
# still counts. A later first step is the middle of a stream.
EARLY = 10
LONG_AGO = -(2**63)  # a step before any other
_SPACING = 16  # computed steps between checkpoints; a rewind may have to redo so many more
_NEVER_AGAIN = 2**62  # steps between checkpoints, for a copy that will not rewind
_SAVED_BYTES = 2**20  # sensors rewind all the time, so they get as many checkpoints as fit in this


@dataclass(slots=True)
class Computed:
    """A step that has just been taken."""

    mode: str  # that it was taken in, or the likeliest
    message: Measurement  # all that had come for it, as one
    estimate: Estimate
    trouble: Trouble  # with its inputs


class _HeldMode(NamedTuple):
    """The latest mode that was reported. These sort by their step."""

    k: int
    mode: str


class Held(NamedTuple):
    """What a run begins with, until it is told otherwise. None stands for the model's."""

    mode: str | None = None
    inputs: Handed = Handed()
    varying: tuple[str, ...] = ()  # as in Prior


class Glimpse(NamedTuple):
    """A step that was computed aside, and what holds after it."""

    computed: Computed
    held: Held


@dataclass(slots=True)
class _Saved:
    """How things stood before step k."""

    k: int
    checkpoint: Checkpoint
    held: _HeldMode
    holding: Holding
    commanded: Commanded


class Timeline:
    """Stores a run's messages, and drives the runner over them. Invariants:

    - The estimate of a step depends only on the messages stored when it is computed, and never on
      the order in which they came.
    - The runner stands before the step `head`, unless `_stale_from` says that it must go back.
    - There is a checkpoint at or before `oldest`, and the messages since the first are stored.
    """

    def __init__(
        self,
        runner: Runner,
        rules: Rules,
        journal: Journal | None,
        reset: Reset | None,
        held: Held,
    ) -> None:
        model = runner.model
        self._runner = runner
        self._model = model
        self._rules = rules
        self._journal = journal
        self._history = rules.reach(model)
        self._nothing: list[float | None] = [None] * len(model.outputs)
        self._has_D = bool(model.structure.D.any())

        self._stored = Stored(self._history)
        self.measurements = self._stored.measurements
        self.modes = self._stored.modes
        self.inputs = self._stored.inputs

        self.head = 0  # the next step to compute
        self.begin: int | None = None  # the first step, once there is one
        self.revised: list[Revision] = []  # for whoever takes them
        self.undefined: str | None = None  # the latest expression that was not finite
        self._floor = LONG_AGO  # no step below this can change
        self._bypassed = LONG_AGO  # the last step that was taken by other means
        self._stale_from: int | None = None  # the first computed step that a message has changed
        self._news: dict[int, list[Measurement]] = {}  # that came after their step was computed
        self._latest: Computed | None = None  # the last step taken, until more is stored

        self.driving = Driving(runner)
        self.assume(reset, held)

        self._saved: deque[_Saved] = deque()
        self._unsaved = 0  # steps until the next checkpoint
        self._spacing = _SPACING
        if model.sensors:
            crowding = self._history * runner.checkpoint_bytes // _SAVED_BYTES
            self._spacing = min(1 + crowding, _SPACING)

    def assume(self, reset: Reset | None, held: Held) -> None:
        """What the run begins with. It can be changed until the first step is known."""
        model = self._model
        self._reset = reset
        self._varying = held.varying
        self._assumed = _HeldMode(LONG_AGO, held.mode or model.modes[model.initial_mode.argmax()])
        self._held = self._assumed
        self.driving.assume(held.inputs)

    @property
    def latest_mode(self) -> str:
        reported = (_HeldMode(k, mode) for k, mode in self.modes.items())
        return max([self._held, *reported]).mode

    @property
    def oldest(self) -> int:
        """The lowest step that a message can still change."""
        return max(self._floor, self.head - self._history)

    @property
    def final_before(self) -> int:
        """No rewind goes back beyond this step."""
        return self._saved[0].k if self._saved else LONG_AGO

    @property
    def prior(self) -> Prior:
        """Of the first step."""
        if self._reset is not None:
            return Prior(self._reset.x, self._reset.cov, varying=self._varying)
        return MIDSTREAM if (self.begin or 0) > 0 else MODELS_PRIOR

    def precedes_prior(self, k: int) -> bool:
        """Whether step k is before that of a reset's prior."""
        return self._reset is not None and self.begin is not None and k < self.begin

    def can_reach(self, k: int) -> bool:
        """Whether a rewind can still work in a message for step k."""
        return k >= self.head or k >= min(self.oldest, self.final_before)

    def has_input(self, k: int) -> bool:
        """Whether one was sent for step k, on either topic."""
        if k in self.inputs or k == self._bypassed:
            return True
        return any(part.u for part in self.measurements.get(k, ()))

    # Storing

    def add_measurement(self, message: Measurement, instead_of: Measurement | None = None) -> None:
        k = message.k
        self._latest = None
        self._stored.add_measurement(message, instead_of)
        if message.u is not None and not message.commands_held:
            self.driving.note(k, message.u)
        elif message.u_prev is not None:
            self.driving.note(k - 1, message.u_prev)
        if self.begin is None or k < self.begin:
            self.begin_at(k)
        if k < self.head:
            self._mark_stale(k)
            self._news.setdefault(k, []).append(message)

    def add_mode(self, k: int, mode: str) -> None:
        self._latest = None
        if k < self.oldest:
            # Too late for its own step, but it may still be the newest word on the mode.
            self._held = max(self._held, _HeldMode(k, mode))
            return
        self._stored.add_mode(k, mode)
        self._mark_stale(k)

    def add_input(self, message: Input, instead_of: Input | None = None) -> None:
        k = message.k
        self._latest = None
        self._stored.add_input(message, instead_of)
        self.driving.note(k, message.u)
        is_of_last_step = self._saved and k == self.head - 1
        if not is_of_last_step or self._has_D:
            self._mark_stale(k)
            return
        # It acts on nothing that was computed, so there is no need to rewind.
        given = self._inputs_of(k)
        self.driving.hold_instead(k, given)
        if self._journal is not None:
            self._journal.replace_input(k, self._runner.held_input, self.driving.sampled(given))

    def _inputs_of(self, k: int) -> Values:
        """Of a step that has an `input` message."""
        parts = self.measurements.get(k, ())
        may_bring_inputs = parts and self.driving.has_sensed
        reported = join(self._model, parts, None, None).u if may_bring_inputs else None
        return step_inputs(self._model, self.inputs[k], reported)

    def begin_at(self, k: int) -> None:
        """Make k the first step that has a message, unless a reset's prior is of a later one."""
        if self.precedes_prior(k):
            return
        from_step_0 = k <= EARLY and self._reset is None
        self.begin = min(k, 0) if from_step_0 else k
        self._stale_from = self.begin
        self.driving.begin_at(self.begin)
        if not self._saved:
            self.head = self.begin
        if self._reset is not None:  # its prior is that of this very step
            self._floor = k

    def _mark_stale(self, k: int) -> None:
        """Note that a message has come for step k, which may have been computed already."""
        if self.begin is None or k >= self.head:
            return
        k = max(k, self.begin)
        if self._stale_from is None or k < self._stale_from:
            self._stale_from = k

    # Handing over to the next run

    def close(self, k: int) -> Held:
        """What holds just before step k. Afterwards this timeline serves only `take_over`."""
        self._journal = None
        self.rewind()
        if self._saved and k < self.head:
            k = max(k, self.final_before)
            self._go_back_to(k)
            self.pass_to(k)
            return self._held_at(k, self._held.mode)
        if self._saved:
            self._take_up_inputs(self.head, k)
        else:
            self._start_inputs(before=inf)
        return self._held_at(k, self.latest_mode)

    def _held_at(self, k: int, mode: str) -> Held:
        """What the runner now holds, for a run whose prior is of step k."""
        return Held(mode, self.driving.handed_on(k), self._runner.varying_sensors())

    def take_over(self, old: "Timeline", k: int, shift: int) -> None:
        """Begin at the old run's step k, with all that it has since. Its `shift` is step 0 here.

        The measurements of step k itself are left out, since the prior was sent after them.
        """
        self.begin_at(k - shift)
        self.driving.commands = old.driving.commands
        self.driving.commands.renumber(shift)
        for step, mode in old.modes.items():
            if step >= k:
                self.add_mode(step - shift, mode)
        for step, samples in old.inputs.items():
            for given in samples if step >= k else ():
                self.add_input(given._replace(k=step - shift))
        for step, parts in old.measurements.items():
            for part in parts if step > k else ():
                self.add_measurement(part._replace(k=step - shift))

    # Computing

    def rewind(self, at_most: float = inf) -> bool:
        """Compute again the steps that late messages have changed. Returns whether any were."""
        stale = self._stale_from
        head = self.head
        if stale is None or head - stale > at_most:
            return False
        self._stale_from = None
        self._go_back_to(stale)
        self.pass_to(head)
        return stale < head

    def pass_to(self, k: int) -> None:
        """Compute the steps before k. A long stretch with nothing in it is crossed in one go."""
        while self.head < k:
            stored = self._stored.next_step(self.head, k)
            is_first = not self._saved
            if is_first or stored == self.head:
                self.step()
            else:
                self._hold_towards(stored)

    def _hold_towards(self, k: int) -> None:
        """Take some of the idle steps before k. Those that need an allowance are real steps."""
        calm_end = self.driving.calm_end(self.head, k)
        if calm_end > self.head:
            self._idle_until(calm_end)
        else:
            self.step(allowed_ahead(k - self.head))

    def step(self, allow_ahead: int = 0) -> Computed:
        """Compute the step at the head, with the allowance for so many idle steps after it."""
        k = self.head
        runner = self._runner
        if not self._unsaved:
            self._save()
        self._unsaved -= 1

        message, mode = self._assemble(k)
        u_prev = message.u_prev
        given = message.u
        u = None
        if self._model.inputs:
            is_sent = k in self.inputs
            if is_sent:
                given = step_inputs(self._model, self.inputs[k], given)
            u_prev, u = self.driving.feed(k, u_prev, given, is_sent, allow_ahead)
        sd = None if runner.table_only else message.sd
        input_before: Any = u_prev
        if input_before is None and self._journal is not None:
            input_before = runner.held_input  # read now, since the step replaces it
        estimate = runner.step(mode, message.y, u_prev, u, sd)
        if estimate.flags and Flag.UNDEFINED.word in estimate.flags:
            self.undefined = runner.undefined_expression()
        trouble = self.driving.trouble(k) if self._model.inputs else NO_TROUBLE
        computed = Computed(mode or self._model.modes[runner.last_mode], message, estimate, trouble)

        if self._journal is not None:
            self._journal.took(self._taken(computed, input_before, given))
        if k in self._news:
            self.revised.append(Revision(k, self._news.pop(k), estimate))
        self.head = k + 1
        self._latest = None if allow_ahead else computed
        return computed

    def computed_at(self, k: int) -> Computed:
        """As `look_at`, but a step that a rewind has just taken is not taken again."""
        latest = self._latest
        if latest is not None and latest.message.k == k and self._stale_from is None:
            return latest
        return self.look_at(k).computed

    def look_at(self, k: int) -> Glimpse:
        """Step k as the stored messages have it, from `oldest` on. This changes nothing."""
        checkpoint = self._runner.checkpoint()
        try:
            return copy(self).spend_on(k)
        finally:
            self._runner.restore(checkpoint)

    def spend_on(self, k: int) -> Glimpse:
        """For a shallow copy. Of all that it shares with the original, it moves only the runner."""
        start = k if self._stale_from is None else min(k, self._stale_from)
        nearest = next((saved for saved in reversed(self._saved) if saved.k <= start), None)
        self._saved = deque([] if nearest is None else [nearest])
        self.driving = copy(self.driving)
        self._journal = None
        self._news = {}
        self._spacing = _NEVER_AGAIN
        self._unsaved = _NEVER_AGAIN
        if nearest is None or start < self.head:
            self._go_back_to(start)
        self.pass_to(k)
        computed = self.step()
        return Glimpse(computed, self._held_at(k, self._held.mode))

    def bypass(self, k: int, mode: str | None) -> None:
        """The runner was taken up to step k by other means. Those steps are final."""
        self._stored.clear()
        self._saved.clear()
        self._latest = None
        self._bypassed = k
        self.head = k + 1
        self._floor = self.head
        if mode is not None:
            self._held = _HeldMode(k, mode)
        self._save()
        self._unsaved = 1

    def _assemble(self, k: int) -> tuple[Measurement, str | None]:
        """Step k's measurement, and the mode to take it in. None is for inferring that."""
        parts = self.measurements.get(k)
        told = self.modes.get(k)
        if parts is None:
            message = Measurement(k, self._nothing)
        elif len(parts) == 1:
            message = parts[0]
        else:
            message = join(self._model, parts, told, self._unreported_mode())
            told = message.mode

        if told is not None:
            self._held = _HeldMode(k, told)
            return message, told
        return message, self._idle_mode() if parts is None else self._unreported_mode()

    def _unreported_mode(self) -> str | None:
        """The mode that is held, or None to infer it."""
        if not self._runner.infers:
            return self._held.mode
        holds_a_report = self._rules.hold_mode and self._held.k > LONG_AGO
        return self._held.mode if holds_a_report else None

    def _idle_mode(self) -> str | None:
        """Of a step for which nothing has come."""
        return self._model.missing or self._unreported_mode()

    def _idle_until(self, k: int) -> None:
        runner = self._runner
        mode = runner.mode_number(self._idle_mode())
        runner.idle(mode, k - self.head)
        if self._journal is not None:
            self._journal.idled(self.head, k, mode, runner.last_mode, runner.held_input)
        self.driving.note_idle_steps()
        self.head = k

    def _taken(
        self,
        computed: Computed,
        u_prev: Floats,
        given: Values | None,
    ) -> TakenStep:
        k = self.head
        return TakenStep(
            k,
            mode=self._model.mode_index(computed.mode),
            u_prev=u_prev,
            u=self._runner.held_input,
            y=computed.message.y if k in self.measurements else None,
            held_variances=self.driving.variances,
            sampled=self.driving.sampled(given),
            sd=None if self._runner.table_only else computed.message.sd,
            mode_told=k in self.modes,
            inferred=Flag.INFERRED.word in computed.estimate.flags,
            estimate=computed.estimate,
            prior=self.prior if k == self.begin else None,
        )

    # Checkpoints

    def _save(self) -> None:
        """Note how things stand before the step at the head."""
        driving = self.driving
        checkpoint = self._runner.checkpoint()
        saved = _Saved(self.head, checkpoint, self._held, driving.holding, driving.commanded)
        self._saved.append(saved)
        self._unsaved = self._spacing
        long_past = self.head - self._history - _SPACING  # dropping a few at once is less work
        if len(self._saved) > 1 and self._saved[1].k < long_past:
            self._drop_old()

    def _drop_old(self) -> None:
        """Of the checkpoints from before the history, only the last is needed."""
        saved = self._saved
        oldest = self.head - self._history
        while saved[1].k < oldest:
            saved.popleft()
        self._stored.drop_before(saved[0].k)

    def _go_back_to(self, k: int) -> None:
        """To the last checkpoint at or before step k."""
        while self._saved and self._saved[-1].k > k:
            self._saved.pop()
        if k == self.begin or not self._saved:
            self._start()
        else:
            saved = self._saved.pop()
            self._runner.restore(saved.checkpoint)
            self.head = saved.k
            self._held = saved.held
            self.driving.holding = saved.holding
            self.driving.commanded = saved.commanded
        self._unsaved = 0

    def _start(self) -> None:
        """Go back to before the first step. A mode and an input from before it still hold."""
        self._saved.clear()
        self.head = self.begin or 0
        self._runner.start(self.prior)
        earlier_modes = (_HeldMode(k, mode) for k, mode in self.modes.items() if k < self.head)
        self._held = max([self._assumed, *earlier_modes])
        self._start_inputs(before=self.head)

    def _start_inputs(self, before: float) -> None:
        """Hold what the run was handed, and then what has come for the steps before this one."""
        self.driving.start(self.begin or 0)
        self._take_up_inputs(LONG_AGO, before)

    def _take_up_inputs(self, start: int, end: float) -> None:
        """Hold the inputs of the steps from `start` to before `end`, without computing those."""
        for k in sorted(step for step in self.inputs if start <= step < end):
            self.driving.hold(k, self._inputs_of(k))
