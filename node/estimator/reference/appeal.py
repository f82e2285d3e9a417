"""A report has failed the gate. Either its sensor is wrong, or the filter has lost track.

A run of such reports is believed if they agree with each other and with the motion, and no other
sensor bears witness against them. An error of the filter's moves as the state does, so it shows as
innovations that change smoothly. Outliers do not. A sensor that repeats itself is not believed.

A witness is a sensor that goes on being accepted, although it would have noticed the error that the
report claims. So a barometer is no witness of a horizontal position, and a coarse sensor is none of
a small error. design/sensors.py works out what each would notice.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from ....gains_store.model import wrap
from ....gains_store.riccati import Bools, Floats
from ..design import Design
from ..flags import Flag
from ..gate import Gate
from ..memory import History, Memory
from .history import (
    ALLOWED_NIS,
    FAILING,
    PROVEN,
    accept,
    is_strained,
    is_stuck,
    put_on_probation,
    repeats_itself,
    strained,
)

# Reports in a row that follow from the two before them. These must also last a second, which most
# bursts of outliers do not. A sensor that is not proven yet has only a guess against it.
AGREEING = 8
AGREEING_UNPROVEN = 2
# A report agrees if it misses the curve through those two by less than the sum of these. The second
# is for the part of an error's bend that `design.bends` does not foresee.
AGREEMENT_NIS = 54  # 3 sd of a second difference, whose variance is 6 times an innovation's
AGREEMENT_SHARE = 0.0625  # of the square of this innovation or the last, whichever is larger

CLAIM_NIS = 25  # of one output, below which it claims no error that a witness could deny
BEYOND_CHANCE = 20  # above the allowed NIS; a narrow gate rejects healthy reports below it
SILENT_INTERVALS = 4  # of its own, and a second more, after which a sensor is no witness
_UNSEEN = 1e29  # stands for infinity among the errors that are noticed, in any precision
_MOST_REFUSALS = 2**31 - 1


class Appeal(NamedTuple):
    """A report that has failed the gate."""

    sensor: int
    nis: float
    outputs: Bools  # the sensor's that are present
    innovation: Floats
    variances: Floats  # of the innovation


class Testimony(IntEnum):
    """What other sensors say against a run of rejected reports."""

    NONE = 0
    AWAITED = 1  # one could, and its next report will show
    GIVEN = 2


def hear_appeal(design: Design, gate: Gate, memory: Memory, appeal: Appeal) -> Flag:
    """Believe the report, or count its rejection."""
    history = memory.histories[appeal.sensor]
    if not history.refused:
        history.first_refusal = history.age
    testimony = Testimony.NONE
    if design.sizes.sensors:
        _follow_innovations(design, memory, appeal)
        testimony = _testimony(design, memory, appeal)
    if _is_believed(design, gate, memory, appeal.sensor, testimony):
        _believe(design, memory, appeal.sensor)
        return Flag.REACQUIRED
    _refuse(design, memory, appeal, testimony)
    return Flag.REJECTED


def _follow_innovations(design: Design, memory: Memory, appeal: Appeal) -> None:
    """Count the rejected reports in a row that carry on the curve of those before."""
    history = memory.histories[appeal.sensor]
    outputs = appeal.outputs
    steps = max(history.age - history.last_refusal, 1)
    history.last_refusal = history.age

    change = appeal.innovation - memory.last_innovation
    if design.sizes.has_angles:
        change = np.where(design.angles, wrap(change), change)
    by_slope, by_value = design.bends
    bend = by_slope * memory.slopes + by_value * memory.last_innovation
    miss = change - steps * (memory.slopes + steps * bend)
    size = np.maximum(abs(appeal.innovation), abs(memory.last_innovation))
    allowed = AGREEMENT_NIS * appeal.variances + AGREEMENT_SHARE * size**2
    has_curve = history.refused >= 2
    agrees = has_curve and (miss * miss <= allowed)[outputs].all()
    history.agreed = min(history.agreed + 1, AGREEING) if agrees else 0
    memory.slopes[outputs] = change[outputs] / steps
    memory.last_innovation[outputs] = appeal.innovation[outputs]


def _testimony(design: Design, memory: Memory, appeal: Appeal) -> Testimony:
    """The best of any sensor that would notice the claimed error, or of all of them together."""
    history = memory.histories[appeal.sensor]
    run_steps = history.age - history.first_refusal
    claims = appeal.outputs & (appeal.innovation**2 > CLAIM_NIS * appeal.variances)
    notices = (abs(appeal.innovation) > design.noticed) @ claims  # any, by sensor
    best = Testimony.NONE
    of_all = Testimony.GIVEN
    for other in range(design.sizes.sensors):
        if other == appeal.sensor:
            continue
        standing = _standing(design, memory, other, run_steps)
        of_all = min(of_all, standing)
        if notices[other]:
            best = max(best, standing)
    return max(best, of_all) if notices[appeal.sensor] else best


def _standing(design: Design, memory: Memory, sensor: int, run_steps: int) -> Testimony:
    """What a sensor's word is worth, against a run of rejections that began so many steps ago."""
    history = memory.histories[sensor]
    if not _is_accepted(design, history) or is_strained(memory, sensor):
        return Testimony.NONE
    was_accepted_since = history.age < max(run_steps, 1)
    if history.refused:  # which may be a stray outlier, or the same error of the filter's
        return Testimony.AWAITED if was_accepted_since else Testimony.NONE
    # A report of the run's first step may have been sampled just before the error came.
    return Testimony.GIVEN if history.age < run_steps else Testimony.AWAITED


def _is_accepted(design: Design, history: History) -> bool:
    """Whether a sensor is still heard, and is not failing."""
    overdue = history.age - 2 * design.sizes.half_second
    is_heard = history.accepted and overdue <= SILENT_INTERVALS * max(history.interval, 1)
    return bool(is_heard and history.refused < FAILING)


def _is_believed(
    design: Design, gate: Gate, memory: Memory, sensor: int, testimony: Testimony
) -> bool:
    history = memory.histories[sensor]
    if history.has_misled and not is_stuck(history) and testimony is Testimony.NONE:
        return True
    if design.sizes.sensors and design.patiences[sensor] >= 0:
        return bool(0 < design.patiences[sensor] <= history.refused)
    if not gate.patience or (history.accepted and repeats_itself(history)):
        return False
    if testimony is Testimony.NONE and _has_agreed_enough(design, history):
        return True
    # With no sensor left to hold the filter, even reports that disagree are better than none.
    others = (each for other, each in enumerate(memory.histories) if other != sensor)
    is_alone = not any(_is_accepted(design, each) for each in others)
    return bool(is_alone and history.refused >= gate.patience)


def _has_agreed_enough(design: Design, history: History) -> bool:
    if history.accepted < PROVEN:
        return bool(history.agreed >= AGREEING_UNPROVEN)
    has_lasted = history.age - history.first_refusal >= 2 * design.sizes.half_second
    return bool(has_lasted and history.agreed >= AGREEING)


def _believe(design: Design, memory: Memory, sensor: int) -> None:
    """The filter starts again from this report, which is then a guess as the prior was."""
    memory.histories[sensor].accepted = 0
    memory.strain_numbers[sensor] = 0.0
    accept(design, memory, sensor, nis=0.0, outputs=0)
    put_on_probation(memory, sensor)
    for other, history in enumerate(memory.histories):
        # A stuck sensor may be what led the filter astray, and the wider gate must not let it in.
        if other != sensor and is_stuck(history) and not history.refused:
            history.refused = 1
            history.first_refusal = history.age


def _refuse(design: Design, memory: Memory, appeal: Appeal, testimony: Testimony) -> None:
    history = memory.histories[appeal.sensor]
    outputs = int(np.count_nonzero(appeal.outputs))
    is_near = appeal.nis < ALLOWED_NIS * outputs + BEYOND_CHANCE
    is_chance = is_near and not history.refused and not is_stuck(history)
    # Against a sensor that is not proven, a witness may be believed only because it came first.
    is_own_fault = testimony is Testimony.GIVEN and history.accepted >= PROVEN
    # Curved outputs can agree on a false solution, such as the mirror image in two anchors' line.
    is_settled = is_own_fault and not design.sizes.nonlinear_measurement
    history.contested = not (is_chance or is_settled)
    history.refused = min(history.refused + 1, _MOST_REFUSALS)
    if is_own_fault and (not history.has_misled or _others_see_all(design, appeal)):
        # The others mend what harm it did, while it is left out.
        strains = memory.strain_numbers
        strains[appeal.sensor] = strained(strains[appeal.sensor], 0.0, outputs)
        history.has_misled &= strains[appeal.sensor] > 0


def _others_see_all(design: Design, appeal: Appeal) -> bool:
    """Whether the other sensors would notice an error in each of the report's outputs."""
    return bool((design.noticed[appeal.sensor, appeal.outputs] < _UNSEEN).all())
