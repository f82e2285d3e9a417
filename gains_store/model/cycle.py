"""One sensor's cycle: the phases through which it goes from a report to the next.

A phase follows from what has arrived. Phase 0 is that of an arrival, and the next ones count the
steps since. After them come the overdue phases, which count the steps since a report was due that
has not come. It may be lost, or still on its way; until it comes, the two look alike.
"""

from math import ceil, floor
from typing import NamedTuple

import numpy as np

from ..riccati import Floats
from .record import Sensor

# The chance of what the sensor's keys rule out: a report that is overdue though none is ever lost,
# or that comes off its beat. It only orders the ways into a phase, so any tiny number would do.
_SLIP = 1e-9
_DIGITS = 3  # of a delay in steps, so that one which is meant to be whole is so


class Cycle(NamedTuple):
    """The Markov chain of one sensor's phases."""

    on_time: Floats  # the transitions among the first phases, which are all that the keys allow
    slipping: Floats  # among all phases, where a report may also be overdue or off its beat
    if_absent: list[int]  # for each phase, the next one if no report arrives
    due: list[bool]  # for each phase, whether a report at the next step would be on its beat


ALWAYS_ARRIVES = Cycle(on_time=np.ones((1, 1)), slipping=np.ones((1, 1)), if_absent=[0], due=[True])


class _Phase(NamedTuple):
    """Where a sensor stands in its cycle."""

    age: int  # steps since the last report, or since the first that is overdue was due
    overdue: bool


class _Step(NamedTuple):
    """From one phase to the next."""

    arrives: float  # the chance
    if_absent: _Phase


def steps_released(delay: float, dt: float | None) -> int:
    """The steps that a node publishes during a delay, if the last goes out just before it ends."""
    if delay <= 0 or not dt:
        return 0
    return floor(round(delay / dt, _DIGITS)) + 1


def phase_count(sensor: Sensor, dt: float | None, wait: int) -> int:
    """With phases for `wait` steps at which a report is overdue."""
    return ceil(sensor.period(dt)) + _overdue_count(sensor, dt, wait)


def on_time_count(sensor: Sensor, dt: float | None, wait: int) -> int:
    """The phases that are met if reports come on time. Only a loss leads to the overdue ones."""
    return phase_count(sensor, dt, wait if sensor.loss else 0)


def _overdue_count(sensor: Sensor, dt: float | None, wait: int) -> int:
    """A loss needs a phase of its own, and a burst must be remembered until a report is due."""
    if not sensor.loss:
        return wait
    count = max(wait, 1)
    if not sensor.burst:
        return count
    ages = ceil(sensor.period(dt))
    return ages * ceil(count / ages)


def cycle(sensor: Sensor, dt: float | None, wait: int) -> Cycle:
    period = sensor.period(dt)
    overdue_count = _overdue_count(sensor, dt, wait)
    phases = [_Phase(age, overdue=False) for age in range(ceil(period))]
    phases += [_Phase(age, overdue=True) for age in range(overdue_count)]
    numbers = {phase: number for number, phase in enumerate(phases)}

    steps = [_step(sensor, period, overdue_count, phase) for phase in phases]
    arrives = np.array([step.arrives for step in steps])
    if_absent = [numbers[step.if_absent] for step in steps]
    on_time = slice(on_time_count(sensor, dt, wait))
    return Cycle(
        on_time=_transition(arrives, if_absent)[on_time, on_time],
        slipping=_transition(arrives.clip(_SLIP, 1 - _SLIP), if_absent),
        if_absent=if_absent,
        due=[_chance_of_arrival(sensor, period, phase) > 0 for phase in phases],
    )


def _transition(arrives: Floats, if_absent: list[int]) -> Floats:
    transition = np.zeros((len(arrives), len(arrives)))
    transition[:, 0] = arrives
    transition[np.arange(len(arrives)), if_absent] += 1 - arrives
    return transition


def _step(sensor: Sensor, period: float, overdue_count: int, phase: _Phase) -> _Step:
    arrives = _chance_of_arrival(sensor, period, phase)
    ages = ceil(period)
    age = phase.age + 1
    if not phase.overdue:
        if age < ages:
            return _Step(arrives, _Phase(age, overdue=False))
        return _Step(arrives, _Phase(0, overdue=overdue_count > 0))

    if age < overdue_count:
        return _Step(arrives, _Phase(age, overdue=True))
    if not sensor.loss:
        # Its time is up. Phase 0 expects a report, so a step without one is known to be amiss.
        return _Step(1.0, _Phase(0, overdue=False))
    if age % ages:
        # Between two reports, the loss of the first can be forgotten.
        return _Step(arrives, _Phase(age % ages, overdue=False))
    return _Step(arrives, _Phase(age - ages, overdue=True))


def _chance_of_arrival(sensor: Sensor, period: float, phase: _Phase) -> float:
    """At the next step. A period between two whole numbers is the one or the other by chance."""
    if phase.overdue and not sensor.loss:
        return 0.0  # a report that was on its way is worked in at its own step, not at this one
    early = floor(period)
    late = ceil(period)
    loss = sensor.chance_of_loss(phase.overdue)
    arrives_early = (late - period) * (1 - loss)
    age = phase.age % late + 1
    if age == late:
        return 1 - loss / (1 - arrives_early)
    return arrives_early if age == early else 0.0
