"""The contract, held against all that the node published in one run. Each clause is a function."""

from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jumpfilter.gains_store.riccati import Bools, Floats

from .faults import Stall, first_witnessed
from .playing import Played
from .scenario import Scenario
from .sending import LONGEST_LATENCY, TIME_OF_DAY, wrapped
from .yardstick import largest_good_sd

WITHIN_SD = 6
NOTICE_SECONDS = 0.5
TROUBLED_SHARE = 0.001  # of the estimates of healthy machines, that may be doubtful or under alarm
_UNANSWERED_REPORTS = 8  # in a row from one source, which no estimate may fail to follow


class Breach(NamedTuple):
    """The first place at which a run breaks one clause."""

    clause: str
    time: float
    text: str


class Evidence:
    """A run's estimates as arrays, beside the truth. Each array has a row for each estimate."""

    def __init__(self, scenario: Scenario, played: Played) -> None:
        self.scenario = scenario
        self.machine = scenario.machine
        self.played = played
        estimates = played.estimates
        shape = (len(estimates), len(self.machine.units))
        self.times = np.array([each.time for each in estimates])
        self.stamps = np.array([each.fields["t"] for each in estimates], float)
        self.x = np.reshape([each.fields["x"] for each in estimates], shape)
        self.sd = np.reshape([each.fields["sd"] for each in estimates], shape)
        self.doubtful = np.array(["doubtful" in each.fields["flags"] for each in estimates], bool)
        self.troubled = self.doubtful | np.array([bool(each.alarms) for each in estimates], bool)

    @cached_property
    def unnoticed(self) -> Bools:
        """A fault has begun, and the node has not had its time to notice."""
        unnoticed = self.times <= self._first_fixed()
        for fault in self.scenario.faults:
            noticed = self._noticed(fault.shown(self.scenario.messages))
            # A jump comes half a step early, and an estimate may be for half a step ahead.
            begun = fault.start - 1.5 * self.machine.dt
            unnoticed |= (begun <= self.times) & (self.times <= noticed)
        return unnoticed

    def _first_fixed(self) -> float:
        """Until each of a vehicle's anchors has been heard, its mirror image may fit as well."""
        if all(len(team.sensors) == 1 for team in self.machine.teams(0)):
            return -np.inf
        return first_witnessed(self.machine, self.scenario.messages, state=0, after=0.0)

    def _noticed(self, shown: float) -> float:
        """The time to notice stands still while a stall keeps all reports from the node."""
        noticed = shown + NOTICE_SECONDS
        for fault in self.scenario.faults:
            is_total = isinstance(fault, Stall) and fault.sources == self.machine.sources
            if is_total and shown < fault.start < noticed:
                noticed += fault.end - fault.start
        return noticed

    @cached_property
    def well(self) -> Bools:
        """No fault lasts, and the time to recover from each is over."""
        well = np.ones(len(self.times), bool)
        for fault in self.scenario.faults:
            well &= (self.times < fault.start) | (self.times > fault.end + self.scenario.recovery)
        return well

    @cached_property
    def readings(self) -> Floats:
        """(readings, estimates): the true times that an estimate's `t` may stand for.

        It is in the senders' clock. Where they have several, or one has only just stepped, it may
        be in any of them.
        """
        errors = []
        for source in self.machine.sources:
            own = [each for each in self.scenario.messages if each.source == source.name]
            arrivals = np.array([each.arrival for each in own])
            # Until a source is heard, it is taken to have its first message's clock.
            clock_errors = np.array([each.clock_error for each in own[:1] + own] or [0.0])
            for age in (0, NOTICE_SECONDS):
                errors.append(clock_errors[arrivals.searchsorted(self.times - age + 1e-6)])
        return self.stamps - TIME_OF_DAY - np.unique(errors, axis=0)

    @cached_property
    def errors(self) -> Floats:
        """(estimates, states): in published sd, by the reading of its time that suits it best."""
        errors = np.array([self._errors_at(times) for times in self.readings])
        best = errors.max(axis=2).argmin(axis=0)
        return errors[best, np.arange(len(best))]

    def _errors_at(self, times: Floats) -> Floats:
        machine = self.machine
        truth = self.scenario.truth
        error = self.x - truth.states_at(times) * machine.units
        error[:, machine.is_angle] = wrapped(error[:, machine.is_angle])
        # Once a clock has moved, its stamps lie between the steps, and go to the nearest.
        moved = [fault.start for fault in self.scenario.faults if fault.moves_clocks]
        if moved:
            half = machine.dt / 2
            motion = abs(truth.states_at(times + half) - truth.states_at(times - half)) / 2
            slack = motion * machine.units * (self.times >= min(moved))[:, None]
            error = np.maximum(abs(error) - slack, 0)
        errors = np.nan_to_num(abs(error) / self.sd, nan=np.inf)
        is_in_run = (-machine.slowest_period <= times) & (times <= truth.end)
        errors[~is_in_run] = np.inf
        return errors

    def first(self, marked: Bools) -> Iterator[int]:
        """The first estimate that is marked, if any is."""
        yield from np.flatnonzero(marked)[:1].tolist()


def breaches(evidence: Evidence) -> list[Breach]:
    if not len(evidence.times):
        return [Breach("mute", 0.0, "no estimate came")]
    clauses = (_wrong, _lingers, _restless, _vague, _stale, _mute, _blames, _unnamed, _replay)
    return [breach for clause in clauses for breach in clause(evidence)]


def _wrong(evidence: Evidence) -> Iterator[Breach]:
    """The real error is within 6 sd, or the estimate is `doubtful`."""
    worst = evidence.errors.max(axis=1)
    wrong = (worst > WITHIN_SD) & ~evidence.doubtful & ~evidence.unnoticed
    for i in evidence.first(wrong):
        state = evidence.errors[i].argmax()
        text = f"x{state} is {worst[i]:.1f} sd off and not doubtful"
        others = f"{wrong.sum()} such, up to {worst[wrong].max():.1f} sd"
        yield Breach("wrong", evidence.times[i], f"{text}; {others}")


def _recovered(evidence: Evidence) -> float:
    """When the last fault must be forgotten. The start leaves as little known as any fault."""
    scenario = evidence.scenario
    return max((fault.end for fault in scenario.faults), default=0) + scenario.recovery


def _trouble(evidence: Evidence, i: int) -> str:
    words = ["doubtful"] * int(evidence.doubtful[i]) + evidence.played.estimates[i].alarms
    return ", ".join(words)


def _lingers(evidence: Evidence) -> Iterator[Breach]:
    """Neither `doubtful` nor an alarm outlasts the time to recover."""
    if not evidence.scenario.faults:
        return
    recovered = _recovered(evidence)
    for i in evidence.first(evidence.times > recovered):
        if evidence.doubtful[i]:
            yield Breach("lingers", evidence.times[i], _trouble(evidence, i))
            return
    later = [status for status in evidence.played.statuses if status.time > recovered]
    if later and later[0].alarms:
        yield Breach("lingers", later[0].time, ", ".join(later[0].alarms))


def _restless(evidence: Evidence) -> Iterator[Breach]:
    """A healthy system raises nothing. One run may have one report that is rejected by chance."""
    machine = evidence.machine
    troubled = evidence.troubled & evidence.well
    by_chance = (NOTICE_SECONDS + 2 * machine.slowest_period) / machine.dt
    already_told = any(_lingers(evidence))
    if troubled.sum() > by_chance and not already_told:
        for i in evidence.first(troubled):
            text = f"{_trouble(evidence, i)} with nothing wrong; {troubled.sum()} such"
            yield Breach("restless", evidence.times[i], text)


def _vague(evidence: Evidence) -> Iterator[Breach]:
    """After the time to recover, the estimator is as good as before."""
    ratios = evidence.sd / largest_good_sd(evidence.scenario, _recovered(evidence))
    for i in evidence.first((ratios.max(axis=1) > 1) & (evidence.times > _recovered(evidence))):
        text = (
            f"the sd of x{ratios[i].argmax()} is {ratios[i].max():.3g} times the largest good one"
        )
        yield Breach("vague", evidence.times[i], text)


def _stale(evidence: Evidence) -> Iterator[Breach]:
    """After the time to recover, estimates are of the present, or as near as the sensors are."""
    machine = evidence.machine
    ages = abs(evidence.times - evidence.readings).min(axis=0)
    oldest = machine.longest_delay + LONGEST_LATENCY + machine.slowest_period + 2 * machine.dt
    for i in evidence.first((ages > oldest) & (evidence.times > _recovered(evidence))):
        yield Breach("stale", evidence.times[i], f"its time is {ages[i]:.3g} s from the present")


def _mute(evidence: Evidence) -> Iterator[Breach]:
    """Estimates keep coming for as long as any source does, promptly and by the common clock."""
    scenario = evidence.scenario
    machine = evidence.machine
    longest = NOTICE_SECONDS + machine.longest_delay + LONGEST_LATENCY
    times = [0.0, *evidence.times.tolist(), scenario.end]
    for before, after in pairwise(times):
        if after - before <= longest:
            continue
        for source in machine.sources:
            own_faults = [each for each in scenario.faults if each.names == [source.name]]
            astray = [each for each in own_faults if each.moves_clocks]
            arrivals = [
                message.arrival
                for message in scenario.messages
                if before < message.arrival < after
                and message.source == source.name
                and message.is_prompt
                and not any(fault.start <= message.sent < fault.end for fault in astray)
            ]
            if len(arrivals) >= _UNANSWERED_REPORTS and arrivals[-1] - arrivals[0] > longest:
                text = f"no estimate for {after - before:.2f} s, though {source.name} reported"
                yield Breach("mute", before, text)
                return


def _blames(evidence: Evidence) -> Iterator[Breach]:
    """While one source is at fault, no alarm names a healthy one."""
    scenario = evidence.scenario
    for time, alarms in evidence.played.statuses:
        recent = [each for each in scenario.faults if each.start <= time]
        recent = [each for each in recent if time <= each.end + scenario.recovery]
        for alarm in alarms:
            kind, _, source = alarm.partition(":")
            if recent and source and not any(fault.may_raise(kind, source) for fault in recent):
                yield Breach("blames", time, f"{alarm}, which is healthy")
                return


def _unnamed(evidence: Evidence) -> Iterator[Breach]:
    """A lasting fault of a source raises an alarm that names it."""
    alarms = {alarm for status in evidence.played.statuses for alarm in status.alarms}
    named = {alarm.partition(":")[2] for alarm in alarms}
    for fault in evidence.scenario.faults:
        unnamed = [name for name in fault.owed_alarms() if name not in named]
        if unnamed:
            yield Breach("unnamed", fault.end, f"no alarm named {', '.join(unnamed)}")


def _replay(evidence: Evidence) -> Iterator[Breach]:
    """A recording replays bit for bit."""
    for time, field in evidence.played.replay_differences[:1]:
        yield Breach("replay", time, f"the replay differs in its {field}")
