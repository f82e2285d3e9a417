"""Each kind of fault: what it does, when the wire first shows it, and whom an alarm may blame."""

from collections.abc import Iterator
from dataclasses import replace
from math import inf

import numpy as np

from .chance import Chance
from .machines import Machine, Source
from .sending import LONGEST_LATENCY, TIME_OF_DAY, Message
from .truth import Jolt, Truth

# A wrong value or a jump is at least this many noises, so that one report shows it.
_PLAIN = 40
# An alarm is owed to a fault that lasts for this long, and for this many reports.
_ALARM_SECONDS = 3.0
_ALARM_REPORTS = 14
# The reports that show a sensor to be noisy. The model states no noise for an input.
_OUTPUTS_NOISE = 1
_INPUTS_NOISE = 10
_UNSEEN_REPORTS = 10  # after a fault that nothing showed, over which its error comes to light
_CLOCK_REPORTS = 3  # that show how a clock runs
_MISFITS = ("rejected", "nis")  # the alarms for a sensor that disagrees with the filter


class Fault:
    """Something that is wrong from `start` to `end`, in true seconds.

    A subclass draws its particulars in `draw`, and overrides what it does. Its name on the command
    line is `kind`.
    """

    kind = ""
    jolts: tuple[Jolt, ...] = ()
    moves_clocks = False
    leaves_a_guess = False  # the filter starts from the model's prior, which the machine has left
    is_owed_an_alarm = False  # if it lasts

    def __init__(
        self, chance: Chance, machine: Machine, start: float, end: float, is_alone: bool
    ) -> None:
        self.chance = chance
        self.machine = machine
        self.start = start
        self.end = end
        self.is_alone = is_alone  # its run has no other fault
        self.reports_before = inf  # of its source, that the node had to learn from
        self.sources: list[Source] = []  # that are at fault
        self.particulars = ""
        self.draw()

    def __str__(self) -> str:
        words = (self.kind, "+".join(self.names), self.particulars)
        return f"{self.start:.2f} to {self.end:.2f} s: {' '.join(filter(None, words))}"

    @property
    def names(self) -> list[str]:
        return [source.name for source in self.sources]

    def draw(self) -> None:
        self.sources = [self.chance.pick(self.machine.sources)]

    def spoil(self, messages: list[Message], truth: Truth) -> list[Message]:
        """The messages as this fault leaves them."""
        return messages

    def meet(self, faults: "list[Fault]", messages: list[Message]) -> None:
        """Take note of what the run's other faults hide of this one."""

    def _count_reports_before(self, messages: list[Message], restart: "Fault | None") -> None:
        """A node that starts again before the fault is over has forgotten the earlier ones."""
        since = restart.end if restart and restart.end < self.end else 0.0
        own = (each for each in messages if each.source in self.names and each.arrival >= since)
        self.reports_before = len({each.sent for each in own if each.sent < self.start})

    def shown(self, messages: list[Message]) -> float:
        """When the wire could first show it. By default, when a report of its source was due."""
        return self.start + max(source.period for source in self.sources) + LONGEST_LATENCY

    def may_raise(self, alarm: str, source: str) -> bool:
        """Whether it is a reason for an alarm that names this source."""
        # Until the sensors are believed, a wrong prior looks like a fault of theirs.
        return source in self.names or (self.leaves_a_guess and alarm in _MISFITS)

    def owed_alarms(self) -> list[str]:
        """The sources that an alarm must name, if nothing else is wrong."""
        seconds = self.end - self.start
        if not (self.is_owed_an_alarm and self.is_alone) or seconds < _ALARM_SECONDS:
            return []
        return [each.name for each in self.sources if seconds > _ALARM_REPORTS * each.period]

    def _one_or_all(self) -> list[Source]:
        if self.chance.happens(0.4):
            return self.machine.sources
        return [self.chance.pick(self.machine.sources)]

    def _strikes(self, message: Message) -> bool:
        return self.start <= message.sent < self.end and message.source in self.names

    def _struck(self, messages: list[Message]) -> Iterator[Message]:
        return filter(self._strikes, messages)

    def _all_witnessed(self, messages: list[Message]) -> float:
        """When each position has been reported since the fault's end, which shows a wrong prior."""
        positions = self.machine.positions
        return max(first_witnessed(self.machine, messages, state, self.end) for state in positions)


def first_witnessed(machine: Machine, messages: list[Message], state: int, after: float) -> float:
    """When true reports have first shown this state, of those sampled after a time."""
    return min(
        max(_first_sound(messages, sensor, after + team.seconds) for sensor in team.sensors)
        for team in machine.teams(state)
    )


def _first_sound(messages: list[Message], sensor: Source, after: float) -> float:
    """When the first of a sensor's true reports arrives, of those sampled after a time."""
    own = (each for each in messages if each.source == sensor.name and each.is_sound)
    return min((each.arrival for each in own if each.sampled >= after), default=inf)


# The machine


class Jump(Fault):
    """The state really jumps, as when a robot is picked up or a vehicle is struck."""

    kind = "jump"

    def draw(self) -> None:
        machine = self.machine
        self.start = self.end = round(self.start / machine.dt) * machine.dt
        number = self.chance.pick(range(len(machine.axes)))
        axis = machine.axes[number]
        self.position = machine.positions[number]
        self.states = range(self.position, self.position + axis.shape.states)
        self.plain_from = self.start  # when the position is far from where it should be
        state = self.position
        size = _PLAIN * machine.noise(floating=True).max() * self.chance.magnitude(1, 20)
        # Free sensors do not allow such a speed, and in a noisy mode it would not be plain.
        may_be_struck = axis.shape.has_velocity and machine.triggered and not machine.switching
        if axis.shape.is_angle:
            size = self.chance.between(2, 3) / machine.units[state]
        elif may_be_struck and self.chance.happens(0.4):
            state += 1
            size = self.chance.between(15, 40) / axis.period
            self.plain_from += axis.period
        self.jolts = (Jolt(self.start, state, self.chance.sign() * size),)
        self.particulars = f"of x{state} by {self.jolts[0].size:.0f}"

    def shown(self, messages: list[Message]) -> float:
        after = self.plain_from - self.machine.dt / 2
        return first_witnessed(self.machine, messages, self.position, after)

    def may_raise(self, alarm: str, source: str) -> bool:
        # Until it is believed, a jump looks like a fault of the sensors that see it.
        witnesses = [each.name for state in self.states for each in self.machine.witnesses(state)]
        return alarm in _MISFITS and source in witnesses


class LateStart(Fault):
    """The node starts when the machine has long left the model's prior."""

    kind = "late_start"
    leaves_a_guess = True

    def draw(self) -> None:
        machine = self.machine
        self.start = self.end = 0.0
        jolts = []
        for axis, state in zip(machine.axes, machine.positions, strict=True):
            if not axis.shape.has_spring:
                size = self.chance.sign() * self.chance.magnitude(3, 1000) * axis.reach
                jolts.append(Jolt(0.0, state, size))
        self.jolts = tuple(jolts)

    def shown(self, messages: list[Message]) -> float:
        return self._all_witnessed(messages)


# Values


class Stuck(Fault):
    """A sensor repeats one reading, with fresh stamps."""

    kind = "stuck"
    is_owed_an_alarm = True

    def draw(self) -> None:
        self.sources = [self.chance.pick(self.machine.sensors)]

    def spoil(self, messages: list[Message], truth: Truth) -> list[Message]:
        struck = list(self._struck(messages))
        for message in struck[1:]:
            for key in message.fields.keys() & {"y", "u"}:
                message.fields[key] = struck[0].fields[key]
            message.is_true = False
        return messages

    def meet(self, faults: list[Fault], messages: list[Message]) -> None:
        restart = restart_among(faults)
        self._count_reports_before(
            messages, restart if restart and restart.leaves_a_guess else None
        )

    def shown(self, messages: list[Message]) -> float:
        if self.reports_before < (_INPUTS_NOISE if self.sources[0].inputs else _OUTPUTS_NOISE):
            return self.end + _UNSEEN_REPORTS * self.machine.slowest_period
        arrivals = sorted({message.arrival for message in self._struck(messages)})
        return arrivals[1] if len(arrivals) > 1 else self.end


class Outliers(Fault):
    """Some of a sensor's reports are wild, and agree with nothing."""

    kind = "outliers"

    def draw(self) -> None:
        self.sources = [self.chance.pick([each for each in self.machine.sensors if each.outputs])]
        self.share = self.chance.pick((0.1, 0.3, 1.0))
        self.particulars = f"{self.share:.0%}"

    def spoil(self, messages: list[Message], truth: Truth) -> list[Message]:
        machine = self.machine
        outputs = self.sources[0].outputs
        noise = (machine.noise(floating=True) * machine.output_units)[outputs]
        for message in self._struck(messages):
            if self.chance.happens(self.share):
                i = self.chance.pick(range(len(outputs)))
                size = _PLAIN * noise[i] * self.chance.magnitude(1, 100)
                if machine.is_angle_output[outputs[i]]:
                    size = self.chance.between(1, np.pi)
                y = list(message.fields["y"])
                y[i] += self.chance.sign() * float(size)
                message.fields["y"] = y
                message.is_true = False
        return messages


class Reset(Fault):
    """An operator sends `reset`: bare, or with a true prior, which may have its time."""

    kind = "reset"

    def draw(self) -> None:
        self.start = self.end = round(self.start / self.machine.dt) * self.machine.dt
        self.particulars = self.chance.pick(("bare", "with a prior", "with a prior and its time"))
        self.leaves_a_guess = self.particulars == "bare"

    def spoil(self, messages: list[Message], truth: Truth) -> list[Message]:
        fields = {} if self.leaves_a_guess else self._prior(truth)
        return [*messages, Message("reset", b"reset", fields, self.start, self.start, self.start)]

    def _prior(self, truth: Truth) -> dict[str, object]:
        machine = self.machine
        age = self.chance.pick(range(4)) * machine.dt
        lag = machine.slowest_period + machine.longest_delay + LONGEST_LATENCY + machine.dt
        x, earlier, later = truth.states_at(self.start - np.array([age, lag, -lag]))
        sd = machine.prior_sd * self.chance.magnitude(0.02, 1)
        fields: dict[str, object] = {}
        if self.particulars.endswith("time"):
            fields["t"] = TIME_OF_DAY + self.start - age
        else:
            # It will stand for the next report, whose time the operator knows only roughly.
            sd = sd + abs(x - earlier) + abs(x - later)
        x = x + sd * np.clip(self.chance.normal(len(x)), -2, 2)
        cov = np.diag((sd * machine.units) ** 2)
        return fields | {"x": (x * machine.units).tolist(), "cov": cov.tolist()}

    def shown(self, messages: list[Message]) -> float:
        return self._all_witnessed(messages) if self.leaves_a_guess else self.start


# Clocks


class ClockStep(Fault):
    """All the senders' clocks step together, for good, as when NTP sets them."""

    kind = "clock_step"
    moves_clocks = True

    def draw(self) -> None:
        self.end = self.start
        self.step = self._draw_step()
        self.particulars = f"by {self.step:+.3f} s"

    def _draw_step(self) -> float:
        """More than latency and the rounding to steps can explain."""
        least = max(2 * LONGEST_LATENCY, 2 * self.machine.dt)
        most = self.chance.pick((10 * least, 100 * least, 1e5))
        return self.chance.sign() * self.chance.magnitude(least, most)

    def _strikes(self, message: Message) -> bool:
        return message.sent >= self.start

    def spoil(self, messages: list[Message], truth: Truth) -> list[Message]:
        for message in self._struck(messages):
            message.clock_error += self.step
        return messages

    def shown(self, messages: list[Message]) -> float:
        stamped = (message for message in self._struck(messages) if "t" in message.fields)
        return min((message.arrival for message in stamped), default=self.end)

    def may_raise(self, alarm: str, source: str) -> bool:
        return alarm == "clock"


class OwnClock(ClockStep):
    """One source's clock steps away from the rest, and later back."""

    kind = "own_clock"

    def draw(self) -> None:
        self.sources = [self.chance.pick(self.machine.sources)]
        self.step = self._draw_step()
        self.particulars = f"by {self.step:+.3f} s"

    def spoil(self, messages: list[Message], truth: Truth) -> list[Message]:
        for message in self._struck(messages):
            message.has_own_clock = True
        return super().spoil(messages, truth)

    _strikes = Fault._strikes

    def meet(self, faults: list[Fault], messages: list[Message]) -> None:
        self._count_reports_before(messages, restart_among(faults))

    def may_raise(self, alarm: str, source: str) -> bool:
        # One that was ahead before the node knew it looks like a latency of all the others.
        always_led = self.step > 0 and self.reports_before < _CLOCK_REPORTS
        return source in self.names or (always_led and alarm == "clock")


class TimeBase(OwnClock):
    """One source stamps with its uptime until its clock is set. It may do so from the start."""

    kind = "time_base"

    def draw(self) -> None:
        self.sources = [self.chance.pick(self.machine.sources)]
        self.step = self.chance.magnitude(10, 1e6) - TIME_OF_DAY
        if self.chance.happens(0.5):
            self.start = 0.0
        # Of two clocks that never agreed, nothing says which is right.
        others = len(self.machine.sources) - 1
        self.is_a_tie = self.start == 0 and others == 1
        self.is_owed_an_alarm = others > 0 and not self.is_a_tie

    def may_raise(self, alarm: str, source: str) -> bool:
        return source in self.names or (self.is_a_tie and alarm == "clock")


class Drift(Fault):
    """The clock of one source, or of all, runs fast or slow. What it has gained stays."""

    kind = "drift"
    moves_clocks = True

    def draw(self) -> None:
        self.sources = self._one_or_all()
        rate = self.chance.magnitude(2e-4, 5e-3)
        if len(self.sources) < len(self.machine.sources):
            rate = min(rate, self.machine.dt / (self.end - self.start))
        self.rate = self.chance.sign() * rate
        self.particulars = f"by {self.rate * 1e6:+.0f} ppm"

    def spoil(self, messages: list[Message], truth: Truth) -> list[Message]:
        names = self.names
        for message in messages:
            if message.source in names and message.sent > self.start:
                message.fields["t"] += self.rate * (min(message.sent, self.end) - self.start)
        return messages


# Senders


class Silence(Fault):
    """One source sends nothing, or none does. One may be silent from the start."""

    kind = "silence"
    is_owed_an_alarm = True

    def draw(self) -> None:
        self.sources = self._one_or_all()
        is_partial = len(self.sources) < len(self.machine.sources)
        if is_partial and self.chance.happens(0.25):
            self.start = 0.0

    def spoil(self, messages: list[Message], truth: Truth) -> list[Message]:
        return [message for message in messages if not self._strikes(message)]

    def owed_alarms(self) -> list[str]:
        # A command that never came has no beat to miss.
        sensors = [sensor.name for sensor in self.machine.sensors]
        return [name for name in super().owed_alarms() if self.start or name in sensors]


class SensorRestart(Silence):
    """A sender dies, and comes back with a new `run`."""

    kind = "sensor_restart"

    def draw(self) -> None:
        self.sources = [self.chance.pick(self.machine.sources)]

    def spoil(self, messages: list[Message], truth: Truth) -> list[Message]:
        for message in messages:
            is_of_new_life = message.source in self.names and message.sent >= self.end
            if is_of_new_life and "run" in message.fields:
                message.fields["run"] += " again"
        return super().spoil(messages, truth)


# The network


class Loss(Fault):
    """A share of the messages is lost."""

    kind = "loss"

    def draw(self) -> None:
        self.sources = self._one_or_all()
        self.share = self.chance.between(0.1, 0.6)
        self.particulars = f"{self.share:.0%}"

    def _picks(self, message: Message) -> bool:
        return self._strikes(message) and self.chance.happens(self.share)

    def spoil(self, messages: list[Message], truth: Truth) -> list[Message]:
        return [message for message in messages if not self._picks(message)]


class Reordering(Loss):
    """A share of the messages is held up, and overtaken."""

    kind = "reordering"

    def _late_arrival(self, message: Message) -> float:
        lateness = self.chance.between(0, 3 * self.machine.slowest_period)
        return max(message.arrival, min(message.arrival + lateness, self.end))

    def spoil(self, messages: list[Message], truth: Truth) -> list[Message]:
        for message in filter(self._picks, messages):
            message.arrival = self._late_arrival(message)
            message.is_prompt = False
        return messages


class Repeats(Reordering):
    """A share of the messages comes again."""

    kind = "repeats"

    def spoil(self, messages: list[Message], truth: Truth) -> list[Message]:
        copies = [
            replace(message, arrival=self._late_arrival(message), is_prompt=False)
            for message in filter(self._picks, messages)
        ]
        return messages + copies


class Stall(Fault):
    """A link delivers nothing, and then its whole backlog: at once, or a source at a time."""

    kind = "stall"

    def draw(self) -> None:
        sources = self.machine.sources
        self.sources = self._one_or_all()
        if len(sources) > 2 and self.chance.happens(0.3):
            spared = self.chance.pick(sources)
            self.sources = [source for source in sources if source is not spared]
        self.by_source = self.chance.happens(0.4)
        self.spacing = self.chance.magnitude(1e-5, 1e-3)  # seconds between messages of the backlog

    def spoil(self, messages: list[Message], truth: Truth) -> list[Message]:
        names = self.names
        on_link = [each for each in messages if each.source in names and each.arrival >= self.start]
        on_link.sort(key=self._place_in_queue)
        free_at = self.end
        for message in on_link:
            if message.arrival >= free_at:
                break
            message.arrival = free_at
            message.is_prompt = False
            free_at += self.spacing
        return messages

    def _place_in_queue(self, message: Message) -> tuple[bool, str, float]:
        is_after = message.arrival >= self.end
        group = message.source if self.by_source and not is_after else ""
        return is_after, group, message.arrival


# The node


class NodeRestart(Fault):
    """The node is killed, and started again. What is sent meanwhile is lost."""

    kind = "node_restart"

    def draw(self) -> None:
        self.leaves_a_guess = self.chance.happens(0.45)
        # After a reboot, only the time of day tells how long the node was down.
        self.has_rebooted = not self.leaves_a_guess and self.chance.happens(0.3)
        self.misjudged = self.chance.between(-1, 1) if self.has_rebooted else 0.0  # seconds
        if not self.leaves_a_guess:
            self.particulars = "with saved state" + ", after a reboot" * self.has_rebooted

    def spoil(self, messages: list[Message], truth: Truth) -> list[Message]:
        return [message for message in messages if not self.start <= message.arrival < self.end]

    def shown(self, messages: list[Message]) -> float:
        # A saved state must be right at once, unless another fault may have come since the save.
        if self.is_alone and not self.leaves_a_guess:
            return -inf
        return self._all_witnessed(messages)


def restart_among(faults: list[Fault]) -> NodeRestart | None:
    return next((fault for fault in faults if isinstance(fault, NodeRestart)), None)


# In the order in which they act on a message.
KINDS: dict[str, type[Fault]] = {
    fault.kind: fault
    for fault in (
        *(Jump, LateStart, Stuck, Outliers, Reset),
        *(ClockStep, OwnClock, TimeBase, Drift),
        *(Silence, SensorRestart, Loss, Reordering, Repeats, Stall, NodeRestart),
    )
}
