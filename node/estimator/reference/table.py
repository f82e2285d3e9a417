"""A step with the gains of a table's entry. It updates no covariance."""

from math import hypot, nan

import numpy as np

from ....gains_store.riccati import Floats
from ..design import Design
from ..flags import Flag
from ..gate import Gate
from ..memory import Memory
from .angles import wrapped_states
from .gate import Score, screen
from .linearise import Comparison, compare
from .machine import advance, next_entry, surprises
from .result import Result
from .update import angles_part


def table_update(
    design: Design, gate: Gate, memory: Memory, entry: int, mode: int, y: Floats
) -> Result:
    """The stages in one, with the entry's gains M and K. It changes no memory.

        [x_next; x] = [A; I] prior + [M; K] innovation

    If the result is flagged MISSING or REJECTED, then x and x_next are predictions alone.
    """
    rows = design.rows
    comparison = compare(design, mode, memory.x_next, memory.u, y)
    mean = comparison.mean
    innovation = comparison.innovation
    if comparison.lacks_outputs:
        absent = [Score(0.0, 0) for _ in range(design.sizes.sensors)]
        result = Result(mean[rows.x], mean[rows.x_next], nan, innovation, absent, Flag.MISSING)
        return _wrapped(design, result)

    # The gains' last rows whiten the innovation, so one product gives the NIS as well.
    gains = design.gains[entry]
    if design.sizes.has_angles and angles_part(design, innovation):
        shift = _wrapped_in_turn(design, gains, innovation).dot(gains)
    else:
        shift = innovation.dot(gains)
    distance = hypot(*shift.tolist()[rows.y])
    nis = distance * distance
    if design.sizes.sensors:
        scores = _score_by_entry(design, entry, comparison)
    else:
        scores = [Score(nis, comparison.count)]

    flags = 0
    if screen(design, gate, scores):
        flags = Flag.REJECTED
    else:
        mean += shift
    nis = nis if comparison.count else nan
    result = Result(mean[rows.x], mean[rows.x_next], nis, innovation, scores, flags)
    return _wrapped(design, result) if design.sizes.has_angle_states else result


def _wrapped_in_turn(design: Design, gains: Floats, innovation: Floats) -> Floats:
    """The innovation, with each angle wrapped against the mean that the outputs before it leave.

    Row i of the whitener gives that difference, times the row's own element i.
    """
    whitener = gains[:, design.rows.y].T
    wrapped = innovation.copy()
    for i in np.flatnonzero(design.angles):
        white = whitener[i] @ wrapped
        if abs(white) > np.pi * whitener[i, i]:
            wrapped[i] -= np.copysign(2 * np.pi, white)
    return wrapped


def _wrapped(design: Design, result: Result) -> Result:
    result.x = wrapped_states(design, result.x)
    result.x_next = wrapped_states(design, result.x_next)
    return result


def _score_by_entry(design: Design, entry: int, comparison: Comparison) -> list[Score]:
    """Score each of the listed sensors, by the entry's covariance."""
    white = design.marginals[entry] @ comparison.innovation
    nis = np.bincount(design.owners, white**2)
    outputs = np.bincount(design.owners, comparison.present).astype(int)
    return list(map(Score, nis.tolist(), outputs.tolist()))


@np.errstate(all="ignore")
def table_only_step(design: Design, gate: Gate, memory: Memory, mode: int, y: Floats) -> Result:
    """The paper's filter, which never leaves the table."""
    flags = surprises(design, memory.counts, mode, on_table=True)
    lost = ~(abs(memory.x_next) <= design.precision.overflow)
    if lost.any():
        np.copyto(memory.x_next, design.initial_state, where=lost)
        flags |= Flag.DIFFUSE

    entry = next_entry(design, memory.counts, mode)
    result = table_update(design, gate, memory, entry, mode, y)
    if result.flags:
        # It only predicted. If an output was missing, then none counts as measured.
        result.covariance = design.prior_covariances[entry]
        result.pivots = design.pivots[entry]
        if result.flags == Flag.MISSING:
            result.pivots = np.zeros_like(result.pivots)
    result.flags |= flags
    memory.x_next[...] = result.x_next
    advance(design, memory.counts, mode, served=entry)
    return result
