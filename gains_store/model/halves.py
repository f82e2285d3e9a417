"""The two halves of a model, its motion and its measurement, where they are given as equations."""

from collections.abc import Sequence
from contextlib import nullcontext

from ..equations.assembly import Assembled, Row, Vocabulary, assemble
from ..equations.graph import Budget
from ..equations.program import Program
from ..errors import InputError, located
from . import checks, named
from .matrices import Axes
from .modes import HALF_LETTERS, WrittenMode
from .tangents import Halves


def read_halves(
    modes: Sequence[WrittenMode], axes: Axes, dt: float | None, continuous: bool
) -> Halves:
    """Raises InputError."""
    assembler = _Assembler(axes, dt, continuous)
    programs = {}
    for half in named.HALVES:
        if any(half in mode.tables for mode in modes):
            programs[half] = tuple(assembler.program(half, mode, len(modes)) for mode in modes)
    notes = [
        f"{key}.{name} is never used"
        for mode in modes
        for key in ("constants", "define")
        for name in mode.tables.get(key, ())
        if name not in assembler.used
    ]
    return Halves(programs.get("motion"), programs.get("measurement"), tuple(dict.fromkeys(notes)))


class _Assembler:
    """Makes each mode's programs. Modes with the same equations share them."""

    def __init__(self, axes: Axes, dt: float | None, continuous: bool) -> None:
        self._axes = axes
        self._dt = dt
        self._continuous = continuous
        self._budget = Budget()
        self._made: list[tuple[list[Row], Vocabulary, Assembled]] = []
        self.used: set[str] = set()

    def program(self, half: str, mode: WrittenMode, modes: int) -> Program:
        with located(f"mode {mode.name!r}") if modes > 1 else nullcontext():
            for letter in HALF_LETTERS[half]:
                if letter in mode.matrices:
                    raise InputError(
                        f"give [{half}] or {letter}, not both; the {half} is equations in all "
                        "modes, or matrices in all"
                    )
            rows = self._motion(mode) if half == "motion" else self._measurement(mode)
            assembled = self._assembled(rows, mode)
        self.used |= assembled.used
        return assembled.program

    def _motion(self, mode: WrittenMode) -> list[Row]:
        texts = mode.tables.get("motion", {})
        checks.among("state in [motion]", texts, self._axes.states)
        return [
            Row(f"motion.{state}", texts.get(state), None if self._continuous else column)
            for column, state in enumerate(self._axes.states)
        ]

    def _measurement(self, mode: WrittenMode) -> list[Row]:
        outputs = self._axes.outputs
        texts = mode.tables.get("measurement", {})
        measured = mode.measured_among(outputs)
        checks.among("output in [measurement]", texts, outputs)
        named.require_all("[measurement]", texts, measured, "output")
        return [
            Row(f"measurement.{output}", texts[output] if output in measured else None)
            for output in outputs
        ]

    def _assembled(self, rows: list[Row], mode: WrittenMode) -> Assembled:
        vocabulary = Vocabulary(
            states=self._axes.states,
            inputs=self._axes.inputs,
            dt=self._dt,
            constants=mode.tables.get("constants", {}),
            definitions=mode.tables.get("define", {}),
        )
        for other_rows, other_vocabulary, assembled in self._made:
            if other_rows == rows and other_vocabulary == vocabulary:
                return assembled
        assembled = assemble(rows, vocabulary, self._budget)
        self._made.append((rows, vocabulary, assembled))
        return assembled
