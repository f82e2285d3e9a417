"""From equations to matrices: exactly if they are affine, and else near a point."""

from typing import NamedTuple

import numpy as np

from ..equations.program import Program
from ..equations.record import Programs
from ..errors import InputError
from ..riccati import Floats
from . import checks, named
from .modes import HALF_LETTERS, WrittenMode

_NUDGE = 1e-3  # of a state's prior sd, or of 1: how far off a point is that stands in for another


class Tangent(NamedTuple):
    """Rows near a point, as by_states x + by_inputs u + offset."""

    by_states: Floats
    by_inputs: Floats
    offset: Floats

    def by_letter(self, half: str) -> dict[str, Floats]:
        """As the keys of a model."""
        return dict(zip(HALF_LETTERS[half], self, strict=False))


class Halves(NamedTuple):
    """The programs of a model's equations, affine or not. A half given as matrices is None."""

    motion: Programs | None = None
    measurement: Programs | None = None
    notes: tuple[str, ...] = ()

    def by_name(self) -> dict[str, Programs]:
        """Those that are there."""
        return {half: getattr(self, half) for half in named.HALVES if getattr(self, half)}

    def not_affine(self) -> "Halves":
        """With None for a half that is affine in every mode."""
        return Halves(_unless_affine(self.motion), _unless_affine(self.measurement))


def _unless_affine(programs: Programs | None) -> Programs | None:
    return None if all(program.is_affine for program in programs or ()) else programs


def tangent(program: Program, x: Floats, u: Floats) -> Tangent:
    """What is not finite at the point stays so. An affine program's is the same everywhere."""
    point = np.concatenate([x, u])
    if program.is_affine:
        point = np.zeros_like(point)  # where the offset has no rounding error
    values, entries = program.evaluate(point[: program.n], point[program.n :])
    jacobian = program.jacobian(entries)
    with np.errstate(all="ignore"):
        offset = values - jacobian @ point + 0.0  # never -0
    return Tangent(jacobian[:, : program.n], jacobian[:, program.n :], offset)


def rough_tangent(program: Program, x: Floats, sd: Floats) -> Tangent:
    """At x with inputs of 0, for use as a scale. A row that has none there is from nearby, or 0."""
    u = np.zeros(program.q)
    uneven = np.sqrt(np.arange(1, program.n + program.q + 1))  # so that no difference stays 0
    nudge = _NUDGE * uneven * np.append(np.where(sd > 0, sd, 1), np.ones(program.q))
    rows = np.zeros((len(program.values), program.n + program.q + 1))
    for side in (-1, 1, 0):  # the best comes last
        moved = side * nudge
        near = np.column_stack(tangent(program, x + moved[: program.n], u + moved[program.n :]))
        is_usable = (np.abs(near) <= checks.MAX_MAGNITUDE).all(axis=1)
        rows[is_usable] = near[is_usable]
    return Tangent(rows[:, : program.n], rows[:, program.n : -1], rows[:, -1])


def exact_tangent(program: Program, x: Floats, u: Floats) -> Tangent:
    """Raises InputError, naming the expression, where there is none."""
    found = tangent(program, x, u)
    for text, row in zip(program.texts, np.column_stack(found), strict=True):
        if not (np.abs(row) <= checks.MAX_MAGNITUDE).all():
            raise InputError(
                f"{text}: its value or a derivative is not finite here, or is beyond "
                f"{checks.MAX_MAGNITUDE:g}"
            )
    return found


def with_tangents(mode: WrittenMode, j: int, halves: Halves, x: Floats, sd: Floats) -> WrittenMode:
    """Mode j, with matrices for its equations: exact ones for a half that is affine."""
    tangents: dict[str, Floats] = {}
    for half, programs in halves.by_name().items():
        program = programs[j]
        if program.is_affine:
            found = exact_tangent(program, x, np.zeros(program.q))
        else:
            found = rough_tangent(program, x, sd)
        as_matrices = found._replace(offset=found.offset[:, None])
        tangents |= as_matrices.by_letter(half)
    # They cover all the outputs, even where the mode has written a D of 0.
    inside = mode.written_inside.difference(tangents)
    return mode._replace(matrices=mode.matrices | tangents, written_inside=inside)
