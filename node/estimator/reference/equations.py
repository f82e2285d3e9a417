"""A model's equations, where they are not affine, and what is noted when one is not finite."""

from ....gains_store.equations.program import Program
from ..design import Design
from ..flags import Flag
from ..memory import Memory


def measurement_program(design: Design, mode: int) -> int:
    """The programs are numbered: first each mode's motion, and then each mode's measurement."""
    return design.sizes.modes + mode


def find_program(design: Design, number: int) -> Program:
    program = design.programs[number]
    assert program is not None
    return program


def note_undefined(memory: Memory, program: int, row: int, flags: int = 0) -> None:
    """Have the step raise these flags, because a row or its derivative was not finite."""
    memory.trouble.flags |= flags | Flag.UNDEFINED
    memory.trouble.program = program
    memory.trouble.row = row


def collect_trouble(memory: Memory) -> int:
    """The flags that have been noted since the last step."""
    flags: int = memory.trouble.flags
    memory.trouble.flags = 0
    return flags


def undefined_expression(design: Design, memory: Memory) -> str:
    """The text of the one that was noted last."""
    row: int = memory.trouble.row
    return find_program(design, memory.trouble.program).texts[row]
