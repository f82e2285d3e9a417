"""The gate: which outputs a step may use.

Every kind of step scores each sensor against the prior alone, so that one which is wrong cannot
condemn another, and brings those scores here. A model that lists no sensors has one, which owns all
the outputs.

history.py has what the gate remembers, and appeal.py decides when a rejected sensor is believed.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ....gains_store.riccati import Bools, Floats
from ..design import Design
from ..flags import Flag
from ..gate import Gate
from ..memory import Memory
from .appeal import Appeal, hear_appeal
from .history import ALLOWED_NIS, accept, is_stuck, note_values, repeats_itself

NO_GATE = 1e29  # a limit that stands for infinity, in any precision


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


class Evidence(NamedTuple):
    """A step's measurement, by output."""

    y: Floats
    present: Bools
    innovation: Floats
    variances: Floats  # of the innovation


class Verdict(NamedTuple):
    """What the gate allows, by output."""

    objections: int  # the flags REJECTED and REACQUIRED, where they apply
    used: Bools
    forced: Bools  # used only because their sensor has won its appeal


def owned(design: Design, marks: Bools) -> list[Bools]:
    """The marked outputs of each sensor."""
    if not design.sizes.sensors:
        return [marks]
    return [marks & (design.owners == sensor) for sensor in range(design.sizes.sensors)]


def screen(design: Design, gate: Gate, scores: list[Score]) -> bool:
    """Mark the scores that are beyond the gate, and return whether any is. It remembers nothing."""
    any_rejected = False
    for sensor, score in enumerate(scores):
        if not score.nis <= _limit(design, gate, sensor, score.outputs):  # which holds for NaN too
            score.rejected = True
            any_rejected = True
    return any_rejected


def _limit(design: Design, gate: Gate, sensor: int, outputs: int) -> float:
    """On the NIS of a report with so many outputs."""
    if design.sizes.sensors:
        sensors_own: float = design.sensor_limits.item(sensor, outputs)
        if sensors_own >= 0:
            return sensors_own
    return gate.limits[outputs]


def pass_all(design: Design, memory: Memory, mode: int, y: Floats, scores: list[Score]) -> None:
    """The whole stage for a step on the table, which lacks no output and has passed `screen`."""
    if design.sizes.sensors:
        _note_reports(design, memory, y, design.measured[mode], scores)
        _accept_passed(design, memory, scores)
        return
    (score,) = scores
    if score.outputs:
        accept(design, memory, 0, score.nis, score.outputs)


def may_bar_a_report(memory: Memory) -> bool:
    """Whether `judge` may reject a report that passes `screen`, so that a step needs all of it."""
    return any(
        history.has_misled or (history.must_vary and repeats_itself(history, further=1))
        for history in memory.histories
    )


def judge(
    design: Design, gate: Gate, memory: Memory, evidence: Evidence, scores: list[Score]
) -> Verdict:
    """The whole stage: judge the scores, remember how that went, and say which outputs to use."""
    present = evidence.present
    if not memory.counts.ungated:
        screen(design, gate, scores)
    elif present.any():
        memory.counts.ungated -= 1
    if design.sizes.sensors:
        _note_reports(design, memory, evidence.y, present, scores)
        _bar_stuck_sensors(design, gate, memory, scores)

    # Those that passed go first, because they are the witnesses against the others.
    _accept_passed(design, memory, scores)
    objections = 0
    used = present
    forced = np.zeros_like(present)
    for sensor, score in enumerate(scores):
        if not score.rejected:
            continue
        outputs = owned(design, present)[sensor]
        appeal = Appeal(sensor, score.nis, outputs, evidence.innovation, evidence.variances)
        outcome = hear_appeal(design, gate, memory, appeal)
        objections |= outcome
        if outcome == Flag.REACQUIRED:
            score.rejected = False
            forced = forced | outputs
        else:
            used = used & ~outputs
    return Verdict(objections, used, forced)


def _note_reports(
    design: Design, memory: Memory, y: Floats, present: Bools, scores: list[Score]
) -> None:
    for sensor, score in enumerate(scores):
        if score.outputs:
            outputs = present & (design.owners == sensor)
            note_values(design, memory, sensor, y, outputs, passes=not score.rejected)


def _bar_stuck_sensors(design: Design, gate: Gate, memory: Memory, scores: list[Score]) -> None:
    """A sensor that seems stuck may only be at rest, so it is used for as long as it fits well.

    Once rejected it stays so, even when the gate has grown to reach it. If it was used, then its
    first new value goes to appeal, so that the filter starts again from there.
    """
    for sensor, score in enumerate(scores):
        history = memory.histories[sensor]
        if not score.outputs or _limit(design, gate, sensor, score.outputs) >= NO_GATE:
            continue
        if is_stuck(history):
            score.rejected |= bool(history.refused or score.nis > ALLOWED_NIS * score.outputs)
        elif history.has_misled:
            score.rejected = True


def _accept_passed(design: Design, memory: Memory, scores: list[Score]) -> None:
    for sensor, score in enumerate(scores):
        if score.outputs and not score.rejected:
            accept(design, memory, sensor, score.nis, score.outputs)
