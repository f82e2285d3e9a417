"""A model's programs as straight C.

Only numbers, registers and the operations below are printed, and never a user's expression.
"""

from typing import Any

import numpy as np

from ....gains_store.equations.program import ON_CURVES, Op, Program
from . import text
from .target import Target

# With {f} for the suffix that the functions of <math.h> have in single precision.
_OPERATIONS = {
    Op.ADD: "{a} + {b}",
    Op.SUB: "{a} - {b}",
    Op.MUL: "{a} * {b}",
    Op.DIV: "{a} / {b}",
    Op.NEG: "-{a}",
    Op.POW: "pow{f}({a}, {b})",
    Op.SQRT: "sqrt{f}({a})",
    Op.EXP: "exp{f}({a})",
    Op.LOG: "log{f}({a})",
    Op.SIN: "sin{f}({a})",
    Op.COS: "cos{f}({a})",
    Op.TAN: "tan{f}({a})",
    Op.ASIN: "asin{f}({a})",
    Op.ACOS: "acos{f}({a})",
    Op.ATAN: "atan{f}({a})",
    Op.ATAN2: "atan2{f}({a}, {b})",
    Op.TANH: "tanh{f}({a})",
    Op.ABS: "fabs{f}({a})",
    Op.MIN: "smaller({a}, {b})",
    Op.MAX: "larger({a}, {b})",
    Op.LESS: "(jf_real)({a} < {b})",
    Op.SCALE: "scaled({a}, {b})",
    Op.INTERP: "on_curve({a}, {b}, {points})",
    Op.SLOPE: "slope_of_curve({a}, {b}, {points})",
}


def equation_fields(target: Target) -> dict[str, Any]:
    """For the template equations.c.in. Modes that share a program share its function."""
    model = target.model
    names: dict[Program, str] = {}
    functions = []
    cases = []
    for number, program in enumerate(target.design.programs):
        if program is None:
            continue
        if program not in names:
            is_motion = number < len(model.modes)
            names[program] = (
                f"{'motion' if is_motion else 'measurement'}_{number % len(model.modes)}"
            )
            rows = model.states if is_motion else model.outputs
            functions.append(_Printer(target, program, names[program]).function(rows))
        cases.append(f"case {number}: {names[program]}(x, u, values, derivatives); break;")
    return {"functions": "\n".join(functions), "cases": "\n    ".join(cases)}


class _Printer:
    """Spells one program."""

    def __init__(self, target: Target, program: Program, name: str) -> None:
        self._program = program
        self._name = name
        self._constants = target.rounded("an equation", program.constants)
        self._suffix = "f" if self._constants.dtype == np.float32 else ""

    def function(self, rows: tuple[str, ...]) -> str:
        """The function, after the curves that it reads. `rows` has the name of each value."""
        program = self._program
        for_values = range(program.value_instructions)
        for_derivatives = range(program.value_instructions, len(program.code))
        body = ["(void)x, (void)u;", *map(self._statement, for_values)]
        for row, (register, name) in enumerate(zip(program.values.tolist(), rows, strict=True)):
            body.append(f'values[{row}] = {self._read(register)}; /* "{text.comment(name)}" */')
        body += ["if (!derivatives) return;", *map(self._statement, for_derivatives)]
        for entry, (_, _, register) in enumerate(program.derivatives.tolist()):
            body.append(f"derivatives[{entry}] = {self._read(register)};")

        parameters = "const jf_real *x, const jf_real *u, jf_real *values, jf_real *derivatives"
        lines = "".join(f"    {line}\n" for line in body)
        return f"{self._curves()}static void {self._name}(\n    {parameters})\n{{\n{lines}}}\n"

    def _curves(self) -> str:
        curves = {}
        for op, _, first, points in self._program.code.tolist():
            if op in ON_CURVES:
                start = first - self._program.first_constant
                curves[f"curve_{first}"] = self._constants[start : start + 2 * points]
        return text.arrays(self._name, curves)

    def _statement(self, instruction: int) -> str:
        op, a, b, points = self._program.code[instruction].tolist()
        second = f"{self._name}_curve_{b}" if op in ON_CURVES else self._read(b)
        value = _OPERATIONS[op].format(a=self._read(a), b=second, points=points, f=self._suffix)
        return f"const jf_real r{instruction} = {value};"

    def _read(self, register: int) -> str:
        program = self._program
        if register < program.n:
            return f"x[{register}]"
        if register < program.first_constant:
            return f"u[{register - program.n}]"
        if register >= program.first_result:
            return f"r{register - program.first_result}"
        number = self._constants[register - program.first_constant]
        return f"({text.literal(number)})" if np.signbit(number) else text.literal(number)
