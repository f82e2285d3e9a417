"""Which steps go out, and when: the part of a stream that all kinds of sender share."""

from collections import defaultdict, deque
from collections.abc import Callable, Collection, Sequence
from heapq import heappop, heappush
from math import inf
from typing import NamedTuple

from ..estimator.flags import Flag
from ..estimator.inputs import Trouble
from ..estimator.runner import Runner
from .joining import filled, senders
from .journal import Journal, TakenStep
from .revisions import handed_on, late_rejections
from .rules import MAX_GAP, MAX_WAITING, MESSAGE_COUNTERS, Rules
from .sources import KEPT_GAPS, Source, latest_steps, sources_of
from .timeline import EARLY, LONG_AGO, Computed, Held, Timeline
from .trial import Trial
from .wire import Measurement, Reset, Result, Revision, Run

_MAX_LISTED_GAP = 100_000  # lost steps that `list_lost` reports one by one
_MAX_STEPS_APART = 2**61  # no time is taken to be further off, so that its step fits in 64 bits
_KEPT_SAMPLES = 2000  # several steps of even the quickest sensor
_SHORT_REWIND = 32  # steps, which take too little time to hold up the next message
_GRACE = 0.5  # steps that a prediction waits, so that jitter does not replace a measurement
_COUNTED_ON_ARRIVAL = {*MESSAGE_COUNTERS, Flag.CROWDED.word}  # and not when they flag a result


class Stamp(NamedTuple):
    """A step and its time, from which the times of later steps are counted on."""

    k: int
    t: float


class _Wanted(NamedTuple):
    """A step that goes out when it is ready. These sort by their step."""

    k: int
    since: int  # in nanoseconds


def whole_steps(steps: float) -> int:
    if abs(steps) > _MAX_STEPS_APART:
        return _MAX_STEPS_APART if steps > 0 else -_MAX_STEPS_APART
    return round(steps)


class Flow:
    """Holds steps until they are ready, has the timeline compute them, and flags the results.

    A flag that is noted between two results stands on the second. Each step below the timeline's
    head has gone out, or was passed over for good.
    """

    def __init__(self, runner: Runner, rules: Rules) -> None:
        model = runner.model
        rules.check_model(model)
        self.model = model
        self.runner = runner
        self.rules = rules
        self.counters: defaultdict[str, int] = defaultdict(int)
        self.sources: dict[str, Source] = sources_of(model)
        # By source, the steps of its latest samples of inputs, which give its rate.
        self.sample_steps = {name: deque[int](maxlen=_KEPT_SAMPLES) for name in self.sources}
        self.last_heard: int | None = None  # when the stream last moved on
        self.age = 0.0  # of the newest step by then, in steps
        self.doubts_a_clock = False  # some source's, which then has the alarm `clock`
        self.run: Run = None
        self.companions: tuple[Run, ...] = ()
        self.restarts = 0
        self.on_restart: list[Callable[[], None]] = []
        self._notes: dict[Flag, None] = {}  # for the next result, in the order of their coming
        self._wanted: list[_Wanted] = []  # a heap
        self._journal = Journal() if rules.keep else None
        self._needs_mode = len(model.modes) > 1 and not rules.hold_mode
        self._steps_can_wait = self._needs_mode or rules.wait > 0
        self._open_run(None, Held())

    def _open_run(self, reset: Reset | None, held: Held) -> None:
        self.timeline = Timeline(self.runner, self.rules, self._journal, reset, held)
        self.reset = reset
        self.trial: Trial | None = None  # while the prior of this run is in doubt
        self.newest = -1  # the highest k that a sender has reached in this run
        self.gaps: deque[int] = deque(maxlen=KEPT_GAPS)  # by which that last moved
        self.mode_reported = LONG_AGO  # the last step whose mode came on its own topic
        self.sparse = False  # steps without a message are usual, as with stamps and sensors
        self.origin: float | None = None  # the time of step 0, once a stamp has been placed
        self.stamp = Stamp(0, 0.0)  # the last k and t that came together

    def restart(self, reset: Reset | None = None) -> list[Result]:
        """Let out what is waiting, and begin another run."""
        results = self._end_run()
        # A reset is about the state. A sender of changes will repeat neither mode nor input.
        end = max(self.timeline.head, self.newest + 1)
        self._open_run(reset, Held() if reset is None else self.timeline.close(end))
        for forget in self.on_restart:
            forget()
        return results

    def restart_at(self, reset: Reset, k: int, shift: int) -> list[Result]:
        """Begin another run on the same grid, with the prior at step k. Step `shift` becomes 0."""
        results = self._end_run()
        old = self.timeline
        head = old.head
        self.reset = reset
        self.trial = None
        self.timeline = Timeline(self.runner, self.rules, self._journal, reset, old.close(k))
        self.timeline.take_over(old, k, shift)
        if head > k + 1:
            self.timeline.pass_to(head - shift)  # these times have gone out already
        self.age -= max(k - self.newest, 0)  # a free run has got there by its own clock
        self.newest = max(self.newest, k) - shift
        if self.origin is not None:
            self.origin += shift * (self.model.dt or 0)
        for source in self.sources.values():
            source.renumber(shift)
        return results

    def _end_run(self) -> list[Result]:
        results = self.release(None)
        self._settle_all()
        self.restarts += 1
        for steps in self.sample_steps.values():
            steps.clear()
        self._notes.pop(Flag.RESUMED, None)
        self.note(Flag.RESET)
        return results

    def begin_from(self, prior: Reset, held: Held, k: int) -> None:
        """Before any report: the run begins at step k, from another stream's estimate."""
        self.reset = prior
        self.timeline.assume(prior, held)
        self.timeline.begin_at(k)

    def place_prior(self, k: int, t: float | None) -> bool:
        """Before a run's first numbered message, of step k and time t: find the step of its prior.

        Returns False if the message is from just before the prior, and so is too late.
        """
        dt = self.model.dt
        if self.reset is None or self.reset.t is None or t is None or dt is None:
            return True
        lead = whole_steps((t - self.reset.t) / dt)
        if lead >= 0:
            self.timeline.begin_at(k - lead)
        elif -lead <= self.rules.reach(self.model):
            return False
        else:
            self.restart()  # the prior is of another clock, and says nothing about this step
        return True

    def step_at(self, t: float) -> int:
        """The step that is nearest to a time, as results give it."""
        start = self.stamp if self.origin is None else Stamp(0, self.origin)
        return start.k + whole_steps((t - start.t) / (self.model.dt or inf))

    def time_of(self, k: int) -> float | None:
        """Of a step that has no stamp of its own."""
        dt = self.model.dt
        if dt is None:
            return None
        if self.origin is not None:
            return self.origin + k * dt
        return self.stamp.t + (k - self.stamp.k) * dt

    def move_to(self, k: int, now: int, age: float = 0.0) -> None:
        if self.newest >= 0:
            self.gaps.append(k - self.newest)
        self.newest = k
        self.last_heard = now
        self.age = age

    def catch_up(self) -> None:
        """Rewind a short way now, between messages, so that the next estimate need not wait."""
        if self.timeline.rewind(at_most=_SHORT_REWIND):
            self.note(Flag.REWOUND)

    # Flags

    def note(self, flag: Flag) -> None:
        """Flag the next result."""
        self._notes[flag] = None

    def count(self, flag: Flag) -> None:
        """Count a message under this flag, and flag the next result."""
        self.counters[flag.word] += 1
        self.note(flag)

    def uncount(self, flag: Flag) -> None:
        """Take back `count`, for a message that has turned out to be in line."""
        self.counters[flag.word] -= 1
        self._notes.pop(flag, None)

    def step_flags(
        self,
        *,
        after_gap: bool,
        is_first: bool,
        measured: bool,
        mode_told: bool,
        input_came: bool,
        has_input: bool,
        brings_sd: bool,
        trouble: Trouble,
    ) -> list[Flag]:
        """The flags for a step's place in the stream. Steps that go as arrays get theirs here too.

        input_came: for the step before, or with this one as its `u_prev`.
        has_input: some input has been given, however long ago.
        """
        flags = []
        if after_gap and not self.sparse:
            flags.append(Flag.GAP)
        if is_first and self.timeline.prior.midstream:
            flags.append(Flag.MIDSTREAM)
        if trouble.held or (measured and not input_came and self._misses_input(has_input)):
            flags.append(Flag.INPUT_HELD)
        if trouble.doubtful:
            flags.append(Flag.DOUBTFUL)
        if brings_sd and self.runner.table_only:
            flags.append(Flag.SD_IGNORED)
        if self.sparse:
            return flags
        if not measured:
            flags.append(Flag.LOST)
        elif self._needs_mode and not mode_told and not self.runner.infers:
            flags.append(Flag.MODE_HELD)
        return flags

    def _misses_input(self, has_input: bool) -> bool:
        """Whether it is news that no input came for a step.

        Inputs on their own topic hold until the next, as do all those of a sparse stream. There,
        only their total absence is news. Sensors that give inputs have rules of their own.
        """
        has_input_topic = self.counters["inputs"] > 0
        inputs_hold = has_input_topic or (self.sparse and has_input)
        return bool(self.model.inputs) and not self.model.input_sensors and not inputs_hold

    # When a step goes out

    def want(self, k: int, now: int) -> None:
        """Let step k go out when it is ready."""
        heappush(self._wanted, _Wanted(k, now))

    def offer(self, k: int, now: int) -> list[Result]:
        """`want` and `release`, which for a step that is ready need no queue."""
        if not self._wanted and not self._seconds_to_wait(k):
            return self._results_to(k)
        self.want(k, now)
        return self.release(now)

    def release(self, now: int | None) -> list[Result]:
        """Compute the steps that are ready, or have waited long enough. None waits for nothing."""
        results = []
        wanted = self._wanted
        while wanted:
            can_wait = self._steps_can_wait and len(wanted) < MAX_WAITING
            if can_wait and now is not None and now < self._due(wanted[0]):
                break
            k = heappop(wanted).k
            if k >= self.timeline.head:
                results += self._results_to(k)
        return results

    def tick(self, now: int) -> list[Result]:
        """Give up on what is overdue, and predict the steps that are."""
        results = self.release(now)
        for _ in range(MAX_GAP):
            due = None if self._wanted else self._prediction_due()
            if due is None or now < due:
                break
            self.note(Flag.FREE_RUN)
            results += self._results_to(self.timeline.head)
        return results

    @property
    def deadline(self) -> int | None:
        """When `tick` will next have something to do."""
        if self._wanted:
            return self._due(self._wanted[0])
        return self._prediction_due() if self.rules.free_run else None

    def _prediction_due(self) -> int | None:
        """When --free-run publishes the next step, if nothing comes for it."""
        dt = self.model.dt
        if not self.rules.free_run or self.newest < 0 or dt is None or self.last_heard is None:
            return None
        steps = self.timeline.head - (self.newest + self.age) + _GRACE
        return self.last_heard + round(steps * dt * 1e9)

    def _due(self, wanted: _Wanted) -> int:
        """When a step may go out, if nothing more comes for it."""
        return wanted.since + round(self._seconds_to_wait(wanted.k) * 1e9)

    def _seconds_to_wait(self, k: int) -> float:
        seconds = 0.0
        if k not in self.timeline.modes and self._awaits_mode(k):
            seconds = self.rules.mode_timeout
        if self.rules.wait > seconds and self._awaits_outputs(k):
            seconds = self.rules.wait
        return seconds

    def _awaits_mode(self, k: int) -> bool:
        if not self._needs_mode or self.sparse:
            return False
        # A mode that can be inferred is waited for only while a sender of modes is heard.
        return not self.runner.infers or k - self.mode_reported <= EARLY

    def _awaits_outputs(self, k: int) -> bool:
        """Whether step k has yet to hear from a sensor that is due, or has only some outputs."""
        model = self.model
        parts = self.timeline.measurements.get(k, ())
        if self.sparse and model.sensors:
            heard = {name for part in parts for name in senders(model, part)}
            unheard = (sensor.name for sensor in model.output_sensors if sensor.name not in heard)
            age = k - (self.timeline.begin or 0)
            return any(self.sources[name].is_due(k, age) for name in unheard)
        mode = self.timeline.modes.get(k)
        expected = len(model.outputs) if mode is None else model.output_counts[mode]
        return 0 < sum(len(filled(part)) for part in parts) < expected

    # Results

    def _results_to(self, k: int) -> list[Result]:
        """Compute the steps up to k, and give the last."""
        timeline = self.timeline
        if timeline.rewind():
            self.note(Flag.REWOUND)
        if k <= timeline.head:
            return [self._next_result(after_gap=False)]

        results = []
        if not self.sparse:
            lost = k - timeline.head
            has_begun = timeline.head != timeline.begin
            if self.rules.list_lost and has_begun and lost <= _MAX_LISTED_GAP:
                results = [self._next_result(after_gap=False) for _ in range(lost)]
            self.counters[Flag.LOST.word] += k - timeline.head  # those that get no result
        timeline.pass_to(k)
        return [*results, self._next_result(after_gap=True)]

    def _next_result(self, after_gap: bool) -> Result:
        """Compute the step at the timeline's head."""
        timeline = self.timeline
        k = timeline.head
        computed = timeline.step()
        revised = timeline.revised
        timeline.revised = []
        if self.trial is not None:
            self._go_on_with_trial(self.trial, [*revised, Revision(k, (), computed.estimate)])
        late_rejected = self._tell_of(revised) if revised else ()
        flags = self._flags(k, computed, after_gap)
        return Result(
            k,
            self._time(computed.message),
            computed.mode,
            computed.estimate,
            flags,
            self.run,
            revised,
            self.companions,
            self.restarts,
            late_rejected,
            timeline.undefined if flags and Flag.UNDEFINED.word in flags else None,
        )

    def _tell_of(self, revised: list[Revision]) -> tuple[str, ...]:
        """Flag the next result with what became of late reports. Gives the sensors rejected."""
        if not any(revision.estimate.flags for revision in revised):
            return ()
        rejected = late_rejections(self.model, revised)
        if rejected:
            self.note(Flag.LATE_REJECTED)
        for flag in handed_on(revised):
            self.note(flag)
        return rejected

    def _go_on_with_trial(self, trial: Trial, steps: list[Revision]) -> None:
        for step in steps:
            trial.observe(step.k, step.estimate)
        if trial.is_passed:
            self.trial = None

    def _flags(self, k: int, computed: Computed, after_gap: bool) -> tuple[str, ...]:
        """The words for a result. This counts them, and takes up the notes."""
        words = self.words_for(k, computed, after_gap, self._notes)
        self._notes.clear()
        for word in words:
            if word not in _COUNTED_ON_ARRIVAL:
                self.counters[word] += 1
        return words

    def words_for(
        self, k: int, computed: Computed, after_gap: bool = False, notes: Collection[Flag] = ()
    ) -> tuple[str, ...]:
        """A step's own flags and then the stream's, each once. This changes nothing."""
        timeline = self.timeline
        message = computed.message
        input_came = not self.model.inputs or self._input_came(k, message)
        flags = self.step_flags(
            after_gap=after_gap,
            is_first=k == timeline.begin,
            measured=k in timeline.measurements,
            mode_told=k in timeline.modes,
            input_came=input_came,
            has_input=input_came or self._has_input(message),
            brings_sd=message.sd is not None,
            trouble=computed.trouble,
        )
        if self.trial is not None or self.doubts_a_clock:
            flags.append(Flag.DOUBTFUL)
        words = computed.estimate.flags
        if notes or flags:
            words = tuple(dict.fromkeys([*words, *[flag.word for flag in (*notes, *flags)]]))
        return words

    def _input_came(self, k: int, message: Measurement) -> bool:
        if k == 0:  # which needs none
            return True
        return message.u_prev is not None or self.timeline.has_input(k - 1)

    def _has_input(self, message: Measurement) -> bool:
        """A run starts with an input of 0, so any other has been given."""
        return message.u is not None or bool(self.runner.held_input.any())

    def _time(self, message: Measurement) -> float | None:
        if self.origin is None and message.t is not None:
            self.stamp = Stamp(message.k, message.t)
            return message.t
        return self.time_of(message.k)

    # For work on a whole log

    def is_calm(self, k: int) -> bool:
        """Whether step k has just gone out, and no message is owed anything."""
        is_latest = 0 <= k == self.newest == self.timeline.head - 1
        return is_latest and not self._notes and not self._wanted

    def bypass(self, ks: Sequence[int], mode: str | None, t: float | None) -> None:
        """As Stream.bypass."""
        for k in latest_steps(ks):
            self.move_to(k, self.last_heard or 0)
        self.timeline.bypass(self.newest, mode)
        self.counters["in_order"] += len(ks)
        if t is not None:
            self.stamp = Stamp(self.newest, t)

    def final_steps(self, everything: bool) -> list[TakenStep]:
        """As Stream.final_steps."""
        if self._journal is None:
            return []
        if everything:
            self._settle_all()
        else:
            self._journal.settle(self.restarts, self.timeline.final_before)
        return self._journal.hand_on()

    def _settle_all(self) -> None:
        """No more messages will come for the steps so far, so work in those that came late."""
        if self._journal is not None:
            self.timeline.rewind()
            self._journal.settle(self.restarts)
