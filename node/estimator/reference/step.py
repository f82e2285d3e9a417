"""A step in a known mode: on the table while its covariance can be believed, and else exact.

Two invariants hold between steps:

- The machine has been walked at every step, on the table or off it.
- The memory bounds the covariance of x_next from both sides, as design/bounds.py explains.
"""

from ....gains_store.riccati import Floats
from ..design import Design
from ..flags import Flag
from ..gate import Gate
from ..memory import ON_TABLE, Memory
from .bracket import fade, joins, leave, stays
from .exact import exact_step
from .gate import may_bar_a_report, pass_all
from .history import age, doubts
from .machine import advance, next_entry, surprises
from .result import Measurement, Result
from .table import table_update
from .update import angles_part


def step(design: Design, gate: Gate, memory: Memory, mode: int, measurement: Measurement) -> Result:
    """One step, after its inputs have been taken up, in a mode of the chain."""
    counts = memory.counts
    was_on_table = counts.footing == ON_TABLE
    flags = surprises(design, counts, mode, was_on_table)
    ordinary = counts.state >= 0 and not flags and not counts.ungated and measurement.sd is None
    is_watchful = design.sizes.sensors or memory.histories[0].refused  # or else nothing ages
    if is_watchful:
        age(memory, 1)
        ordinary = ordinary and not may_bar_a_report(memory)

    result = _try_table(design, gate, memory, mode, measurement.y) if ordinary else None
    if result is None:
        leave(design, memory)
        result = exact_step(design, gate, memory, mode, measurement)
        result.flags |= flags
        advance(design, counts, mode)
    if doubts(design, memory):
        result.flags |= Flag.DOUBTFUL
    return result


def _try_table(design: Design, gate: Gate, memory: Memory, mode: int, y: Floats) -> Result | None:
    """Take the whole step on the table, if its covariance can be believed and all of y passes."""
    counts = memory.counts
    entry = next_entry(design, counts, mode)
    bounds = stays(design, memory, entry, mode) if counts.footing == ON_TABLE else None
    if bounds is None:
        leave(design, memory)
        bounds = joins(design, memory, entry)
    if bounds is None:
        return None

    result = table_update(design, gate, memory, entry, mode, y)
    if result.flags or (design.sizes.has_angles and angles_part(design, result.innovation)):
        return None
    pass_all(design, memory, mode, y, result.scores)
    memory.x_next[...] = result.x_next
    fade(design, memory, entry, bounds)
    counts.footing = ON_TABLE
    advance(design, counts, mode, served=entry)
    return result
