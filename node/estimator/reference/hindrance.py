"""Noting what has kept the table from serving. off_table.py makes a cause of it.

Off the table, `counts.entry` is the complement of the latest hindrances, and so negative. Nothing
here changes an estimate, and an exported filter leaves it out.
"""

from typing import NamedTuple

from ..design import Design
from ..memory import Memory
from ..off_table import HINDERING_FLAGS, Hindrance
from .result import Measurement

NOTHING_NOTED = -1  # in `counts.entry`, before the first step
BEAT_KNOWN = 2  # reports accepted. The first has no beat to keep, and this step's own counts too.


class Before(NamedTuple):
    """Where the filter stood before a step."""

    entry: int
    mode: int


def notes_hindrances(design: Design) -> bool:
    """Whether there is a steady part to come back to. Without one, nothing is noted."""
    return design.sizes.watched and design.sizes.has_steady_part


def note(design: Design, memory: Memory, hindrances: int) -> None:
    if notes_hindrances(design):
        memory.counts.entry = ~hindrances


def note_exact_step(
    design: Design, memory: Memory, before: Before, measurement: Measurement, flags: int
) -> None:
    """After a step off the table. One that had no hindrance of its own keeps the earlier ones."""
    hindrances = flags & HINDERING_FLAGS
    if measurement.sd is not None:
        hindrances |= Hindrance.OWN_SD
    hindrances |= _of_schedule(design, memory, before.mode, measurement)
    note(design, memory, hindrances or _earlier(before.entry))


def _earlier(entry: int) -> int:
    if entry == NOTHING_NOTED:
        return Hindrance.STARTING
    return Hindrance.DRIFTED if entry >= 0 else ~entry


def _of_schedule(design: Design, memory: Memory, last: int, measurement: Measurement) -> int:
    """A sensor that has yet to report has no schedule to miss, so the filter is still starting."""
    if not design.sizes.sensors or last < 0:
        return 0
    expected = design.measured[memory.counts.mode].tolist()
    present = (abs(measurement.y) <= design.precision.huge).tolist()
    hindrances = 0
    for output, sensor in enumerate(design.owners.tolist()):
        accepted = memory.histories[sensor].accepted
        if expected[output] and not present[output]:
            hindrances |= Hindrance.OFF_SCHEDULE if accepted else Hindrance.STARTING
        if present[output] and accepted >= BEAT_KNOWN and not design.due.item(last, sensor):
            hindrances |= Hindrance.OFF_SCHEDULE
    return hindrances
