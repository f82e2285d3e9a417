"""The gate: which outputs a step may use.

Every kind of step scores each sensor against the prior alone, so that one which is wrong cannot
condemn another, and brings those scores here. A model that lists no sensors has one, which owns all
the outputs.

A sensor that keeps failing may be broken, or the filter may have lost track. While any other sensor
vouches for the filter the first is likelier, so only a sensor's own `patience` forces it in then.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ....gains_store.riccati import Bools
from ..design import Design
from ..flags import Flag
from ..gate import Gate
from ..memory import Counts, History, Memory
from .machine import LONGEST_COUNT

FAILING = 3  # rejections in a row, after which a sensor is no witness; chance seldom gives three
SILENT_STEPS = 1000  # without an accepted report, after which it is none either,
SILENT_INTERVALS = 8  # unless that is within so many of its own intervals, as for a slow sensor
_MOST_REFUSALS = 2**31 - 1


@dataclass(slots=True)
class Score:
    """How one sensor's report stands against the prior."""

    nis: float
    outputs: int  # that are present; 0 if it did not report
    rejected: bool = False

    def published_nis(self, design: Design) -> float:
        """A number, even if the NIS has overflowed."""
        overflow = design.precision.overflow
        return self.nis if self.nis < overflow else overflow


class Verdict(NamedTuple):
    """What the gate allows, by output."""

    objections: int  # the flags REJECTED and REACQUIRED, where they apply
    used: Bools
    forced: Bools  # used only because the gate has run out of patience


def owned(design: Design, marks: Bools) -> list[Bools]:
    """The marked outputs of each sensor."""
    if not design.sizes.sensors:
        return [marks]
    return [marks & (design.owners == sensor) for sensor in range(design.sizes.sensors)]


def screen(design: Design, gate: Gate, scores: list[Score]) -> bool:
    """Mark the scores that are beyond the gate, and return whether any is. It remembers nothing."""
    any_rejected = False
    for sensor, score in enumerate(scores):
        limit = gate.limits[score.outputs]
        if design.sizes.sensors:
            sensors_own = design.sensor_limits.item(sensor, score.outputs)
            if sensors_own >= 0:
                limit = sensors_own
        if not score.nis <= limit:  # which holds for NaN too
            score.rejected = True
            any_rejected = True
    return any_rejected


def age(memory: Memory, steps: int) -> None:
    """Let steps go by for every sensor."""
    for history in memory.histories:
        history.age = min(history.age + steps, LONGEST_COUNT)


def accept_passed(memory: Memory, scores: list[Score]) -> None:
    """Note that every sensor which reported, and was not rejected, was used."""
    for sensor, score in enumerate(scores):
        if score.outputs and not score.rejected:
            _accept(memory, sensor)


def judge(
    design: Design, gate: Gate, memory: Memory, present: Bools, scores: list[Score]
) -> Verdict:
    """The whole stage: judge the scores, remember how that went, and say which outputs to use."""
    if not memory.counts.ungated:
        screen(design, gate, scores)
    elif present.any():
        memory.counts.ungated -= 1

    # Those that passed go first, because they are the witnesses against the others.
    accept_passed(memory, scores)
    objections = 0
    used = present
    forced = np.zeros_like(present)
    for sensor, score in enumerate(scores):
        if not score.rejected:
            continue
        outputs = owned(design, present)[sensor]
        outcome = _hear_appeal(design, gate, memory, sensor)
        objections |= outcome
        if outcome == Flag.REACQUIRED:
            score.rejected = False
            forced = forced | outputs
        else:
            used = used & ~outputs
    return Verdict(objections, used, forced)


def _hear_appeal(design: Design, gate: Gate, memory: Memory, sensor: int) -> Flag:
    """Believe a sensor that has failed the gate, or count its rejection."""
    if _out_of_patience(design, gate, memory, sensor):
        _accept(memory, sensor)
        return Flag.REACQUIRED
    record = _refusals(memory, sensor)
    record.refused = min(record.refused + 1, _MOST_REFUSALS)
    return Flag.REJECTED


def _out_of_patience(design: Design, gate: Gate, memory: Memory, sensor: int) -> bool:
    """Whether a sensor that has just failed the gate has waited long enough to be believed."""
    has_own_patience = design.sizes.sensors and design.patiences[sensor] >= 0
    patience = design.patiences[sensor] if has_own_patience else gate.patience
    if not patience or _refusals(memory, sensor).refused < patience:
        return False
    if has_own_patience:
        return True
    others = (history for other, history in enumerate(memory.histories) if other != sensor)
    return not any(map(_is_witness, others))


def _is_witness(history: History) -> bool:
    """Whether a sensor still vouches for the filter: it is heard, and it is being accepted."""
    heard = history.age <= SILENT_STEPS or history.age // SILENT_INTERVALS <= history.interval
    return bool(heard and history.refused < FAILING)


def _refusals(memory: Memory, sensor: int) -> History | Counts:
    """The record whose `refused` is this sensor's."""
    return memory.histories[sensor] if memory.histories else memory.counts


def _accept(memory: Memory, sensor: int) -> None:
    if not memory.histories:
        memory.counts.refused = 0
        return
    history = memory.histories[sensor]
    history.refused = 0
    if history.age:
        history.interval = history.age
    history.age = 0
