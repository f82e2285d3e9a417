"""A list of instructions that computes some expressions and their derivatives."""

import operator
from collections.abc import Callable
from dataclasses import dataclass, fields
from enum import IntEnum
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..riccati import Bools, Floats, Indices

MAX_INSTRUCTIONS = 20_000
MAX_CONSTANTS = 50_000  # registers, with the points of all curves


class Op(IntEnum):
    """What an instruction does with the registers a and b. Most are the like-named ones of C."""

    ADD = 0
    SUB = 1
    MUL = 2
    DIV = 3
    NEG = 4
    POW = 5
    SQRT = 6
    EXP = 7
    LOG = 8
    SIN = 9
    COS = 10
    TAN = 11
    ASIN = 12
    ACOS = 13
    ATAN = 14
    ATAN2 = 15
    TANH = 16
    ABS = 17
    MIN = 18  # a < b || isnan(a) ? a : b
    MAX = 19  # a > b || isnan(a) ? a : b
    LESS = 20  # a < b ? 1 : 0
    SCALE = 21  # a == 0 ? 0 : a * b
    # A curve has c points, with xs in the registers from b on, and ys after them. Its piece i is
    # the count of xs[1] to xs[c - 2] that are <= a.
    INTERP = 22  # ys[i] + SLOPE * (a - xs[i])
    SLOPE = 23  # (ys[i + 1] - ys[i]) / (xs[i + 1] - xs[i])


def _minimum(a: Any, b: Any) -> Any:
    return np.where((a < b) | (a != a), a, b)[()]


def _maximum(a: Any, b: Any) -> Any:
    return np.where((a > b) | (a != a), a, b)[()]


def _less(a: Any, b: Any) -> Any:
    return (a < b).astype(a.dtype)


def _scale(a: Any, b: Any) -> Any:
    return np.where(a == 0, 0, a * b)[()]


def _piece(a: Any, xs: Floats) -> Any:
    return np.where(a == a, xs[1:-1].searchsorted(a, "right"), 0)[()]


def _slope(a: Any, curve: Floats) -> Any:
    xs, ys = curve
    i = _piece(a, xs)
    return (ys[i + 1] - ys[i]) / (xs[i + 1] - xs[i])


def _interp(a: Any, curve: Floats) -> Any:
    xs, ys = curve
    i = _piece(a, xs)
    return ys[i] + _slope(a, curve) * (a - xs[i])


# Each takes numpy scalars or arrays, and keeps their dtype.
UNARY: dict[Op, Callable[..., Any]] = {
    Op.NEG: operator.neg,
    Op.SQRT: np.sqrt,
    Op.EXP: np.exp,
    Op.LOG: np.log,
    Op.SIN: np.sin,
    Op.COS: np.cos,
    Op.TAN: np.tan,
    Op.ASIN: np.arcsin,
    Op.ACOS: np.arccos,
    Op.ATAN: np.arctan,
    Op.TANH: np.tanh,
    Op.ABS: operator.abs,
}
BINARY: dict[Op, Callable[..., Any]] = {
    Op.ADD: operator.add,
    Op.SUB: operator.sub,
    Op.MUL: operator.mul,
    Op.DIV: operator.truediv,
    Op.POW: np.power,
    Op.ATAN2: np.arctan2,
    Op.MIN: _minimum,
    Op.MAX: _maximum,
    Op.LESS: _less,
    Op.SCALE: _scale,
}
ON_CURVES: dict[Op, Callable[..., Any]] = {Op.INTERP: _interp, Op.SLOPE: _slope}
FUNCTIONS = UNARY | BINARY | ON_CURVES
_SUMS = (Op.ADD, Op.SUB, Op.NEG)


class Evaluated(NamedTuple):
    """What a Program gives at a point, or at each of a batch."""

    values: Floats  # (..., rows)
    entries: Floats  # (..., entries), in the order of `derivatives`; empty if not asked for


class _Call(NamedTuple):
    """An instruction as Python runs it."""

    function: Callable[..., Any]
    a: int
    b: int | None  # None for a function of one argument


class _Listing(NamedTuple):
    """A Program for one dtype, in Python's own lists, which are quicker to index."""

    constants: list[Any]
    calls: list[_Call]
    values: list[int]
    entries: list[int]


@dataclass(frozen=True, eq=False, repr=False)
class Program:
    """Expressions in n states and q inputs, one for each row, and their derivatives.

    The registers are [n states][q inputs][constants][the result of each instruction]. Each is
    written once, and an instruction reads only those before its own.
    """

    n: int
    q: int
    constants: Floats
    code: Indices  # (instructions, 4): op, a, b, c; an operand that is not used is 0
    value_instructions: int  # the first so many give the values; the rest serve the derivatives
    values: Indices  # (rows,) the register of each
    # (entries, 3): row, column, register. Columns from n on are the inputs. They are sorted, and
    # those that are 0 by structure are left out.
    derivatives: Indices
    texts: tuple[str, ...]  # for each row, such as 'motion.x = "v * cos(heading)"'

    def __post_init__(self) -> None:
        for array in (self.constants, self.code, self.values, self.derivatives):
            array.flags.writeable = False

    def __repr__(self) -> str:
        return f"<Program of {len(self.code)} instructions for {len(self.values)} rows>"

    def __reduce__(self) -> tuple[Any, ...]:
        """Without what it has cached."""
        return Program, tuple(getattr(self, field.name) for field in fields(self))

    @property
    def first_constant(self) -> int:
        return self.n + self.q

    @property
    def first_result(self) -> int:
        return self.n + self.q + len(self.constants)

    def evaluate(self, x: Floats, u: Floats, with_derivatives: bool = True) -> Evaluated:
        """In the dtype of x. Either may have leading axes. What is undefined is NaN or infinite."""
        with np.errstate(all="ignore"):
            listing = self._listing(x.dtype)
            u = np.asarray(u, x.dtype)
            calls = listing.calls if with_derivatives else listing.calls[: self.value_instructions]
            registers = [*_columns(x), *_columns(u), *listing.constants]
            store = registers.append
            for function, a, b in calls:
                if b is None:
                    store(function(registers[a]))
                else:
                    store(function(registers[a], registers[b]))
        values = [registers[i] for i in listing.values]
        entries = [registers[i] for i in listing.entries] if with_derivatives else []
        if x.ndim == u.ndim == 1:
            return Evaluated(np.array(values, x.dtype), np.array(entries, x.dtype))
        batch = np.broadcast_shapes(x.shape[:-1], u.shape[:-1])
        return Evaluated(_side_by_side(values, batch, x), _side_by_side(entries, batch, x))

    def jacobian(self, entries: Floats) -> Floats:
        """(..., rows, n + q), from the entries that `evaluate` gave."""
        rows, columns, _ = self.derivatives.T
        jacobian = np.zeros((*entries.shape[:-1], len(self.values), self.n + self.q), entries.dtype)
        jacobian[..., rows, columns] = entries
        return jacobian

    @cached_property
    def _listings(self) -> dict[np.dtype[Any], _Listing]:
        return {}

    def _listing(self, dtype: np.dtype[Any]) -> _Listing:
        if dtype not in self._listings:
            constants = self.constants.astype(dtype)
            calls = [self._call(Op(op), a, b, c, constants) for op, a, b, c in self.code.tolist()]
            entries = self.derivatives[:, 2].tolist()
            self._listings[dtype] = _Listing(list(constants), calls, self.values.tolist(), entries)
        return self._listings[dtype]

    def _call(self, op: Op, a: int, b: int, c: int, constants: Floats) -> _Call:
        if op in UNARY:
            return _Call(UNARY[op], a, None)
        if op in BINARY:
            return _Call(BINARY[op], a, b)
        start = b - self.first_constant
        curve = constants[start : start + 2 * c].reshape(2, c)
        return _Call(lambda argument: ON_CURVES[op](argument, curve), a, None)

    @property
    def pattern(self) -> Bools:
        """(rows, n + q): which rows depend on which states and inputs."""
        pattern: Bools = self.jacobian(np.ones(len(self.derivatives))) > 0
        return pattern

    @cached_property
    def is_affine(self) -> bool:
        """By its form: it only adds, and multiplies or divides by constants."""
        constant = range(self.first_constant, self.first_result)
        for op, a, b, _ in self.code[: self.value_instructions].tolist():
            adds = op in _SUMS
            multiplies = op == Op.MUL and (a in constant or b in constant)
            divides = op == Op.DIV and b in constant
            if not (adds or multiplies or divides):
                return False
        return True

    @property
    def nonlinear_states(self) -> Bools:
        """(n,): the states on which the derivatives by the states depend."""
        is_state = np.arange(self.n + self.q) < self.n
        return self.read_by_derivatives(is_state)[: self.n]

    def read_by_derivatives(self, by: Bools) -> Bools:
        """(n + q,): the states and inputs on which the derivatives by the marked ones depend."""
        needed = np.zeros(self.first_result + len(self.code), np.bool_)
        _, columns, registers = self.derivatives.T
        needed[registers[by[columns]]] = True
        for number, (op, a, b, _) in reversed(list(enumerate(self.code.tolist()))):
            if needed[self.first_result + number]:
                needed[[a, b] if op in BINARY else a] = True
        return needed[: self.n + self.q]

    def summands(self, *sums: int) -> set[int]:
        """The registers that these add or subtract, however they are bracketed."""
        seen = set(sums)
        unopened = list(seen)
        summands = set()
        while unopened:
            register = unopened.pop()
            if self.op_of(register) not in _SUMS:
                summands.add(register)
                continue
            op, a, b, _ = self.code[register - self.first_result].tolist()
            operands = {a} if op == Op.NEG else {a, b}
            unopened += operands - seen
            seen |= operands
        return summands

    def op_of(self, register: int) -> Op | None:
        """That of the instruction which writes it. None for a state, an input or a constant."""
        if register < self.first_result:
            return None
        return Op(self.code[register - self.first_result, 0])


def _columns(array: Floats) -> Floats:
    """With the last axis first."""
    return array if array.ndim == 1 else np.ascontiguousarray(np.moveaxis(array, -1, 0))


def _side_by_side(columns: list[Any], batch: tuple[int, ...], like: Floats) -> Floats:
    array = np.empty((*batch, len(columns)), like.dtype)
    for place, column in enumerate(columns):
        array[..., place] = column
    return array
