"""Reading the text of one expression into terms. Nothing of it is ever run as Python.

sum     = product {("+" | "-") product}
product = signed {("*" | "/") signed}
signed  = ("+" | "-") signed | atom [("^" | "**") signed]
atom    = number | name | name "(" arguments ")" | "(" sum ")"
"""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from ..errors import InputError, shown, unknown
from ..riccati import Floats
from .graph import Graph, Term
from .program import UNARY, Op

MAX_LENGTH = 20_000  # characters
MAX_DEPTH = 50  # of brackets, calls, signs and powers within each other
_EXCERPT = 30  # characters to each side of a fault, of an expression too long to quote

NAME = re.compile(r"[^\W\d]\w*")
_TOKEN = re.compile(
    rf"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<name>{NAME.pattern})"
    r"|(?P<sign>\*\*|\S)"
)
_OF_ONE = {op.name.lower(): op for op in UNARY if op is not Op.NEG}
_FUNCTIONS = (*_OF_ONE, "atan2", "hypot", "min", "max", "interp")
_AS_SYMPY_PRINTS = {"Abs": "abs", "Min": "min", "Max": "max"}
# Signs as they come from a paper or a word processor: a minus, a dash, a cross and two dots.
_AS_TYPESET = str.maketrans("\u2212\u2013\u00d7\u00b7\u22c5", "--***")

Meaning = Term | Floats  # of a name: a term, or a list of numbers for interp


class _Token(NamedTuple):
    """A word of the text."""

    kind: str  # "number", "name", "sign" or "end"
    text: str
    start: int


def parse(label: str, text: str, graph: Graph, look_up: Callable[[str], Meaning]) -> Term:
    """Raises InputError, which begins with the label and the text, and says where the fault is."""
    if len(text) > MAX_LENGTH:
        raise InputError(
            f"{label} has {len(text):,} characters, and an expression may have {MAX_LENGTH:,}; "
            "name its parts in [define]"
        )
    parser = _Parser(text, graph, look_up)
    try:
        return parser.whole()
    except InputError as error:
        place = parser.blamed.start
        raise InputError(f"{quoted(label, text, place)}, character {place + 1}: {error}") from None


def quoted(label: str, text: str, place: int = 0) -> str:
    """Such as 'motion.x = "v"'. Of a long text, the part about a place."""
    if len(text) > 4 * _EXCERPT:
        start = max(place - _EXCERPT, 0)
        end = start + 2 * _EXCERPT
        before = "..." if start else ""
        after = "..." if end < len(text) else ""
        text = before + text[start:end] + after
    return f'{label} = "{text}"'


class _Parser:
    """Descends through the grammar above, with a method for each of its lines."""

    def __init__(self, text: str, graph: Graph, look_up: Callable[[str], Meaning]) -> None:
        self._graph = graph
        self._look_up = look_up
        self._tokens = _tokens(text)
        self._next = next(self._tokens)
        self._depth = 0
        self.blamed = self._next  # the token at which an error would be reported

    def whole(self) -> Term:
        term = self._sum()
        if self._next.kind != "end":
            raise self._expected("an operator such as *")
        return term

    def _sum(self) -> Term:
        return self._series(self._product, {"+": self._graph.add, "-": self._graph.subtract})

    def _product(self) -> Term:
        return self._series(self._signed, {"*": self._graph.multiply, "/": self._graph.divide})

    def _series(
        self, operand: Callable[[], Term], operations: dict[str, Callable[[Term, Term], Term]]
    ) -> Term:
        left = operand()
        while sign := self._accept(*operations):
            right = operand()
            self.blamed = sign
            left = operations[sign.text](left, right)
        return left

    def _signed(self) -> Term:
        with self._deeper():
            if self._accept("+"):
                return self._signed()
            if self._accept("-"):
                return self._graph.negate(self._signed())
            base = self._atom()
            if sign := self._accept("^", "**"):
                exponent = self._signed()
                self.blamed = sign
                return self._graph.power(base, exponent)
            return base

    def _atom(self) -> Term:
        if self._accept("("):
            term = self._sum()
            self._require(")")
            return term
        if self._next.kind == "number":
            return self._graph.constant(float(self._take().text))
        if self._next.kind != "name":
            raise self._expected("a number, a name or (")
        name = self._take()
        if self._accept("("):
            return self._call(name)
        meaning = self._look_up(name.text)
        if not isinstance(meaning, Term):
            raise InputError(
                f"{shown(name.text)} is a list, which serves only as interp's xs or ys"
            )
        return meaning

    def _call(self, name: _Token) -> Term:
        self.blamed = name
        function = _AS_SYMPY_PRINTS.get(name.text, name.text)
        if function not in _FUNCTIONS:
            raise unknown("function", function, _FUNCTIONS)
        if function == "interp":
            return self._interp(name)
        arguments = self._items(")")
        self.blamed = name
        _check_count(function, len(arguments))
        if function in _OF_ONE:
            return self._graph.apply(_OF_ONE[function], *arguments)
        if function == "hypot":
            return self._graph.hypot(arguments)
        return reduce(partial(self._graph.apply, Op[function.upper()]), arguments)

    def _interp(self, name: _Token) -> Term:
        argument = self._sum()
        self._require(",")
        xs = self._list()
        self._require(",")
        ys = self._list()
        self._require(")")
        self.blamed = name
        if len(xs) != len(ys) or len(xs) < 2:
            raise InputError(
                f"interp needs as many xs as ys, and at least 2, found {len(xs)} and {len(ys)}"
            )
        falls = np.flatnonzero(xs[1:] <= xs[:-1])
        if len(falls):
            before, after = xs[falls[0] : falls[0] + 2]
            raise InputError(f"interp's xs must rise, but {before:g} is followed by {after:g}")
        return self._graph.apply(Op.INTERP, argument, self._graph.curve(np.array([xs, ys])))

    def _list(self) -> Floats:
        """The name of a list, or constant expressions in square brackets."""
        if bracket := self._accept("["):
            values = [term.value for term in self._items("]")]
            self.blamed = bracket
            if None in values:
                raise InputError("the points of interp must be constant")
            return np.array(values)
        if self._next.kind != "name":
            raise self._expected("a list from [constants]")
        name = self._take().text
        meaning = self._look_up(name)
        if isinstance(meaning, Term):
            raise InputError(f"interp(x, xs, ys) needs a list here, and {shown(name)} is none")
        return meaning

    def _items(self, closing: str) -> list[Term]:
        items = [self._sum()]
        while self._accept(","):
            items.append(self._sum())
        self._require(closing)
        return items

    @contextmanager
    def _deeper(self) -> Iterator[None]:
        if self._depth > MAX_DEPTH:
            raise InputError(f"it is nested over {MAX_DEPTH} deep; name its parts in [define]")
        self._depth += 1
        yield
        self._depth -= 1

    def _take(self) -> _Token:
        self._graph.budget.spend()
        self.blamed = self._next
        self._next = next(self._tokens)
        return self.blamed

    def _accept(self, *signs: str) -> _Token | None:
        return self._take() if self._next.text in signs else None

    def _require(self, sign: str) -> None:
        if not self._accept(sign):
            raise self._expected(repr(sign))

    def _expected(self, wanted: str) -> InputError:
        self.blamed = self._next
        found = "the end" if self._next.kind == "end" else shown(self._next.text)
        return InputError(f"expected {wanted}, found {found}")


def _tokens(text: str) -> Iterator[_Token]:
    for match in _TOKEN.finditer(text.translate(_AS_TYPESET)):
        yield _Token(str(match.lastgroup), match.group(), match.start())
    yield _Token("end", "", len(text))


def _check_count(function: str, count: int) -> None:
    if function in _OF_ONE:
        if count != 1:
            raise InputError(f"{function} takes 1 argument, found {count}")
    elif function == "atan2":
        if count != 2:
            raise InputError(f"atan2 takes 2 arguments, y and x, found {count}")
    elif count < 2:
        raise InputError(f"{function} takes 2 arguments or more, found {count}")
