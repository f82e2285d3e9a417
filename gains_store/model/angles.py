"""What follows for a model's outputs from its angle states and its equations."""

import numpy as np

from ..equations.program import Op, Program
from ..riccati import Bools, Floats
from .dynamics import Dynamics
from .matrices import Axes

Names = tuple[str, ...]


def implied_angles(dynamics: Dynamics, axes: Axes, angle_states: Names, listed: Names) -> Names:
    """The outputs not listed that are an angle state or an atan2, plus or minus other things.

    Their prediction leaps by a whole turn, so only a wrapped innovation makes sense.
    """
    is_angle_state = np.isin(axes.states, angle_states)
    if dynamics.equations and dynamics.equations.measurement:
        programs = set(dynamics.equations.measurement)
        is_angle = np.any([_adds_an_angle(each, is_angle_state) for each in programs], axis=0)
    else:
        is_angle = (np.abs(dynamics.stacks["C"][..., is_angle_state]) == 1).any(axis=(0, 2))
    implied = [axes.outputs[row] for row in np.flatnonzero(is_angle)]
    return tuple(output for output in implied if output not in listed)


def _adds_an_angle(program: Program, is_angle_state: Bools) -> list[bool]:
    """For each row."""
    states = set(np.flatnonzero(is_angle_state).tolist())
    return [
        any(each in states or program.op_of(each) is Op.ATAN2 for each in program.summands(value))
        for value in program.values.tolist()
    ]


def angle_notes(dynamics: Dynamics, axes: Axes, angle_states: Names, angles: Names) -> list[str]:
    """On what would leap when an angle state is wrapped, as a multiple of it does."""
    if not angle_states:
        return []
    A = dynamics.stacks["A"]
    C = dynamics.stacks["C"]
    if dynamics.equations and dynamics.equations.motion:
        A = _fixed_slopes(dynamics.equations.motion)
    if dynamics.equations and dynamics.equations.measurement:
        C = _fixed_slopes(dynamics.equations.measurement)
    halves = [("state", axes.states, angle_states, A), ("output", axes.outputs, angles, C)]
    notes = []
    for kind, names, on_the_circle, slopes in halves:
        whole_turns = np.isin(names, on_the_circle)[:, None] & np.isclose(slopes, np.rint(slopes))
        leaps = ((slopes != 0) & ~whole_turns).any(axis=0) & np.isin(axes.states, angle_states)
        for row, column in np.argwhere(leaps):
            notes.append(
                f"the {kind} {names[row]!r} takes a multiple of the angle state "
                f"{axes.states[column]!r}, which leaps where that passes pi"
            )
    return notes


def _fixed_slopes(programs: tuple[Program, ...]) -> Floats:
    """(N, rows, n): the derivatives by the states that are constants, and 0 for all others."""
    slopes = []
    for program in programs:
        known = np.zeros(program.first_result + len(program.code))
        known[program.first_constant : program.first_result] = program.constants
        slopes.append(program.jacobian(known[program.derivatives[:, 2]])[:, : program.n])
    return np.array(slopes)
