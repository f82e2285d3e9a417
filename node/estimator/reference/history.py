"""What the gate remembers of each sensor, and the doubt that follows from it.

An estimate is doubtful while any sensor is strained or contested:

- Its strain is the sum of how far its NIS has been above an allowance, and is never negative. That
  is Page's test for an innovation that has grown, and it catches what the gate lets through.
- It is contested if it is being rejected, and no other sensor shows that the fault is its own.
  Then it may as well be the filter that is wrong. appeal.py finds that out.

A model that lists no sensors has one history. It counts neither reports nor repeats, and has an age
only while it is being rejected, so that a run of ordinary steps changes only its strain.
"""

from ....gains_store.riccati import Bools, Floats
from ..design import Design
from ..estimate import ALL
from ..memory import History, Memory
from .machine import LONGEST_COUNT

FAILING = 3  # rejections in a row; chance seldom gives three, and nor do stray outliers
PROVEN = 4  # reports accepted, until which the prior that judged them may have been a bad guess

ALLOWED_NIS = 4  # for each output; an sd that is out by less than a factor of 2 strains nothing
DOUBTFUL_STRAIN = 40  # a healthy sensor passes it less than once in 10^8 reports
PROBATION_STRAIN = 50  # from which about three good reports end the doubt
MOST_STRAIN = 70  # so that ten good reports end it, whatever came before

# A sensor is stuck once it has repeated a value this often, beyond so many times its usual repeats.
STUCK_REPEATS = 2
USUAL_REPEATS = 3
# A coarse sensor at rest repeats itself too. It is known by changes of the same size, since it
# counts. These are in units of the noise's sd.
SAME_CHANGE = 0.0001  # by which two may differ, through rounding
FINE_CHANGE = 0.25  # a count below this is too small to hide the noise
LEAP = 8  # a change above this is too large to be the last before rest

LOST_TRACK = "lost_track"  # the reason for a doubt in which the prior is the likelier to be wrong


def age(memory: Memory, steps: int) -> None:
    """Let steps go by for every sensor that has been heard."""
    for history in memory.histories:
        if history.refused or history.accepted:
            history.age = min(history.age + steps, LONGEST_COUNT)


def note_values(
    design: Design, memory: Memory, sensor: int, y: Floats, outputs: Bools, passes: bool
) -> None:
    """Hold a listed sensor's report against its last, to see whether it is stuck."""
    history = memory.histories[sensor]
    changes = abs(y - memory.last_y)[outputs]
    changes_before = memory.last_change[outputs]
    noises = design.noise_sd[outputs]
    memory.last_y[outputs] = y[outputs]
    if not (history.accepted or history.refused):
        history.must_vary &= bool(y[outputs].any())  # as an earlier run may have found
        return
    if not changes.any():
        history.repeats = min(history.repeats + 1, LONGEST_COUNT)
        return

    if passes and not history.refused:  # so the repeats that have just ended did no harm
        history.usual_repeats = max(history.usual_repeats, history.repeats)
    history.repeats = 0
    memory.last_change[outputs] = changes
    moved = changes > 0
    if (moved & (abs(changes - changes_before) <= SAME_CHANGE * noises)).any():
        history.counts = True
    if (moved & (changes < FINE_CHANGE * noises)).any():
        history.is_fine = True
    may_rest = history.counts and not history.is_fine and not (changes > LEAP * noises).any()
    # Many sensors, such as a wheel's, give exactly 0 at rest, whatever their noise.
    history.must_vary = bool(y[outputs].any() and not may_rest)


def repeats_itself(history: History, further: int = 0) -> bool:
    """Whether a sensor has given one value for longer than is usual, or will with so many more."""
    return bool(history.repeats + further >= STUCK_REPEATS + USUAL_REPEATS * history.usual_repeats)


def is_stuck(history: History) -> bool:
    """Whether it does so although its noise would have had to show."""
    return bool(history.must_vary) and repeats_itself(history)


def strained(strain: float, nis: float, outputs: int) -> float:
    """The strain after one more report."""
    strain += nis - ALLOWED_NIS * outputs
    if strain < 0:
        return 0.0
    return strain if strain < MOST_STRAIN else MOST_STRAIN  # which NaN is not


def put_on_probation(memory: Memory, sensor: int) -> None:
    """Doubt the estimates until a few more of the sensor's reports have fitted."""
    memory.strain_numbers[sensor] = max(memory.strain_numbers[sensor], PROBATION_STRAIN)


def accept(design: Design, memory: Memory, sensor: int, nis: float, outputs: int) -> None:
    """Note that a sensor's report was used."""
    history = memory.histories[sensor]
    strains = memory.strain_numbers
    was_strained = is_strained(memory, sensor)
    strains[sensor] = strained(strains[sensor], nis, outputs)
    if history.refused:
        # The gate may only have grown to meet it, or an error that swings may be crossing 0.
        if history.contested and (history.refused >= FAILING or _is_unproven(design, history)):
            history.accepted = 0
            if design.sizes.sensors or nis > ALLOWED_NIS * outputs:
                put_on_probation(memory, sensor)
        history.refused = 0
        history.contested = False
        history.interval = history.interval or history.age
        history.age = 0
    if not design.sizes.sensors:
        return
    history.has_misled = is_stuck(history)
    if history.has_misled:
        put_on_probation(memory, sensor)
    history.accepted = min(history.accepted + 1, PROVEN)
    if was_strained and history.accepted < PROVEN:  # a wide prior fits anything
        strains[sensor] = max(strains[sensor], DOUBTFUL_STRAIN + 1)
    history.interval = history.age or history.interval
    history.age = 0


def is_strained(memory: Memory, sensor: int) -> bool:
    return bool(memory.strain_numbers[sensor] > DOUBTFUL_STRAIN)


def _lasts(design: Design, history: History) -> bool:
    """Of a contest. A stray outlier raises no doubt, if the next report soon shows what it was."""
    is_long = history.refused >= FAILING or history.age > design.sizes.half_second
    return bool(is_long or _is_unproven(design, history) or is_stuck(history))


def _is_unproven(design: Design, history: History) -> bool:
    return bool(design.sizes.sensors and history.accepted < PROVEN)


def doubts(design: Design, memory: Memory) -> bool:
    """Whether the estimate may be much worse than its covariance says."""
    for history in memory.histories:
        if history.contested and _lasts(design, history):
            return True
    return bool(max(memory.strain_numbers.tolist()) > DOUBTFUL_STRAIN)


def reasons_for_doubt(design: Design, memory: Memory) -> dict[str, str]:
    """The word of an alarm, for each sensor that is stuck or for which `doubts` holds."""
    reasons = {}
    for sensor, name in enumerate(design.format.sensors or [ALL]):
        history = memory.histories[sensor]
        is_contested = history.contested and _lasts(design, history)
        if is_stuck(history):
            reasons[name] = "stuck"
        elif is_contested or is_strained(memory, sensor):
            misfit = "rejected" if is_contested else "nis"
            reasons[name] = LOST_TRACK if _is_unproven(design, history) else misfit
    return reasons
