"""Expressions as a graph of terms, in which equal terms are one and constants are folded.

Every rule here leaves finite results as they would have been to the last bit, but for whole
powers, which become products.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import reduce
from math import isfinite
from typing import Any

import numpy as np

from ..errors import InputError
from ..riccati import Floats
from .program import FUNCTIONS, Op

# Of all the equations of a model, in all modes: tokens read, terms asked for and points of curves.
MAX_WORK = 500_000
_HIGHEST_PRODUCT = 16  # a whole power up to this is multiplied out, which is quicker than pow


class Budget:
    """Counts the work on one model's equations, so that too large ones are refused quickly."""

    def __init__(self) -> None:
        self._left = MAX_WORK

    def spend(self, work: int = 1) -> None:
        self._left -= work
        if self._left < 0:
            raise InputError(
                f"the equations are too large: with their derivatives, and in all modes, they "
                f"may take {MAX_WORK:,} operations to read"
            )


@dataclass(eq=False, repr=False, slots=True)
class Term:
    """A state, an input, a constant, a curve, or an operation on earlier terms."""

    number: int  # in the order of making, so the states and inputs have that of their column
    op: Op | None = None
    operands: tuple["Term", ...] = ()
    value: float | None = None  # of a constant
    points: Floats | None = None  # of a curve: (2, length), xs and ys
    sides: tuple["Term", ...] = ()  # if it was written as hypot, the arguments


class Graph:
    """Makes terms. Raises InputError where a constant one would not be finite."""

    def __init__(self, variables: int, budget: Budget) -> None:
        self.budget = budget
        self.variables = [Term(column) for column in range(variables)]
        self._terms: dict[object, Term] = {}
        self.zero = self.constant(0)
        self.one = self.constant(1)

    def _term(self, key: object, **fields: Any) -> Term:
        self.budget.spend()
        if key not in self._terms:
            self._terms[key] = Term(len(self.variables) + len(self._terms), **fields)
        return self._terms[key]

    def constant(self, value: float) -> Term:
        if not isfinite(value):
            raise InputError("this gives a number that is not finite")
        value = float(value) + 0.0  # never -0
        return self._term(value, value=value)

    def curve(self, points: Floats) -> Term:
        self.budget.spend(points.shape[1])
        return self._term(points.tobytes(), points=points)

    def apply(self, op: Op, *operands: Term) -> Term:
        """The operation as it stands, or its result if the operands are constant."""
        if any(term.value is None and term.points is None for term in operands):
            return self._term((op, *operands), op=op, operands=operands)
        arguments = [np.float64(t.value) if t.points is None else t.points for t in operands]
        with np.errstate(all="ignore"):
            return self.constant(FUNCTIONS[op](*arguments))

    # A sign is moved outwards, where a sum absorbs it, and more terms turn out to be equal.

    def negate(self, a: Term) -> Term:
        return a.operands[0] if a.op is Op.NEG else self.apply(Op.NEG, a)

    def add(self, a: Term, b: Term) -> Term:
        if a is self.zero:
            return b
        if b is self.zero:
            return a
        if b.op is Op.NEG:
            return self.subtract(a, self.negate(b))
        if a.op is Op.NEG:
            return self.subtract(b, self.negate(a))
        return self.apply(Op.ADD, *in_order([a, b]))

    def subtract(self, a: Term, b: Term) -> Term:
        if a is b:
            return self.zero
        if b is self.zero:
            return a
        if a is self.zero:
            return self.negate(b)
        if b.op is Op.NEG:
            return self.add(a, self.negate(b))
        if a.op is Op.NEG:
            return self.negate(self.add(self.negate(a), b))
        return self.apply(Op.SUB, a, b)

    def multiply(self, a: Term, b: Term) -> Term:
        for factor, other in ((a, b), (b, a)):
            if factor is self.zero:
                return self.zero
            if factor is self.one:
                return other
            if factor.op is Op.NEG or factor.value == -1:
                return self.negate(self.multiply(self.negate(factor), other))
        return self.apply(Op.MUL, *in_order([a, b]))

    def divide(self, a: Term, b: Term) -> Term:
        if b is self.zero:
            raise InputError("this divides by 0")
        if a is self.zero or b is self.one:
            return a
        if a.op is Op.NEG:
            return self.negate(self.divide(self.negate(a), b))
        return self.apply(Op.DIV, a, b)

    def square(self, a: Term) -> Term:
        return self.multiply(a, a)

    def power(self, base: Term, exponent: Term) -> Term:
        k = exponent.value
        if k is None and base.value is not None and base.value <= 0:
            raise InputError("a power whose exponent varies needs a positive base")
        if k == 0.5:
            return self.apply(Op.SQRT, base)
        if k is None or base.value is not None or not k.is_integer() or abs(k) > _HIGHEST_PRODUCT:
            return self.apply(Op.POW, base, exponent)
        product = self._whole_power(base, int(abs(k)))
        return product if k >= 0 else self.divide(self.one, product)

    def _whole_power(self, base: Term, k: int) -> Term:
        if k == 0:
            return self.one
        even_part = self.square(self._whole_power(base, k // 2))
        return self.multiply(even_part, base) if k % 2 else even_part

    def hypot(self, sides: Sequence[Term]) -> Term:
        length = self.apply(Op.SQRT, reduce(self.add, map(self.square, sides)))
        if length.op is Op.SQRT and not length.sides:
            length.sides = tuple(self.negate(s) if s.op is Op.NEG else s for s in sides)
        return length


def in_order(terms: Iterable[Term]) -> list[Term]:
    """As they were made, so that each comes after its operands."""
    return sorted(terms, key=lambda term: term.number)


def needed_for(results: Iterable[Term]) -> list[Term]:
    """These terms and all that they are made from, in order."""
    needed = set(results)
    unopened = list(needed)
    while unopened:
        for operand in unopened.pop().operands:
            if operand not in needed:
                needed.add(operand)
                unopened.append(operand)
    return in_order(needed)
