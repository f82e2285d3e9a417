"""The derivatives of terms, as further terms of the same graph.

Each term is linked to its operands by its partial derivatives. A term between the variables and
the rows is then taken out by the chain rule, which links its users straight to its operands. When
all are out, the links that are left are the Jacobian. Taking the cheapest term first (Markowitz's
rule) needs fewer products than working forwards or backwards throughout.
"""

from collections import defaultdict
from collections.abc import Sequence
from heapq import heapify, heappop, heappush
from typing import NamedTuple

from .graph import Graph, Term, needed_for
from .program import Op

# At some points these have a finite value, but no finite derivative.
_STEEP = (Op.SQRT, Op.POW, Op.ASIN, Op.ACOS, Op.ATAN2)
# The derivative of these may be 0 over a whole range.
_FLAT = (Op.MIN, Op.MAX, Op.INTERP)


class _Link(NamedTuple):
    """The derivative of one term by another, along the paths that have been taken out."""

    slope: Term
    may_be_steep: bool = False
    may_be_flat: bool = False


def jacobian(graph: Graph, rows: Sequence[Term]) -> list[dict[int, Term]]:
    """For each row, its derivatives by column, in order, without those that are 0."""
    links = _Links(graph)
    between = [term for term in needed_for(rows) if term.op is not None]
    for term in between:
        for operand, slope in _partials(graph, term):
            links.add(term.number, operand, _Link(slope, term.op in _STEEP, term.op in _FLAT))
    ends = [-1 - row for row in range(len(rows))]  # numbers that no term has
    for end, term in zip(ends, rows, strict=True):
        links.add(end, term, _Link(graph.one))
    links.take_out([term.number for term in between])
    return [links.slopes(end) for end in ends]


class _Links:
    """The links between terms, which it knows by their numbers."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._operands: dict[int, dict[int, _Link]] = defaultdict(dict)
        self._users: dict[int, set[int]] = defaultdict(set)

    def add(self, user: int, operand: Term, link: _Link) -> None:
        if operand.value is None:
            self._join(user, operand.number, link)

    def slopes(self, user: int) -> dict[int, Term]:
        links = sorted(self._operands[user].items())
        return {column: link.slope for column, link in links if link.slope is not self._graph.zero}

    def take_out(self, terms: list[int]) -> None:
        left = set(terms)
        queue = [(self._cost(term), -term) for term in terms]
        heapify(queue)
        while queue:
            cost, negated = heappop(queue)
            term = -negated  # Of equal costs, the latest term goes first.
            if term in left and cost == self._cost(term):
                left.remove(term)
                neighbours = {*self._operands[term], *self._users[term]}
                self._bypass(term)
                for neighbour in neighbours & left:
                    heappush(queue, (self._cost(neighbour), -neighbour))

    def _cost(self, term: int) -> int:
        return len(self._operands[term]) * len(self._users[term])

    def _bypass(self, term: int) -> None:
        operands = self._operands.pop(term)
        for operand in operands:
            self._users[operand].remove(term)
        for user in sorted(self._users.pop(term)):
            outer = self._operands[user].pop(term)
            for operand, inner in operands.items():
                self._join(user, operand, self._chained(outer, inner))

    def _join(self, user: int, operand: int, link: _Link) -> None:
        self._graph.budget.spend()
        if other := self._operands[user].get(operand):
            link = _combined(self._graph.add(other.slope, link.slope), other, link)
        self._operands[user][operand] = link
        self._users[operand].add(user)

    def _chained(self, outer: _Link, inner: _Link) -> _Link:
        """The product. In two cases a factor of 0 outweighs one that is not finite.

        They are those of sqrt(max(x, 0)) for a negative x, and of the drag vx * hypot(vx, vy) at
        rest. The range sqrt(x^2 + y^2) is neither, and has no derivative at 0.
        """
        graph = self._graph
        if outer.slope.value is not None or inner.slope.value is not None:
            slope = graph.multiply(outer.slope, inner.slope)
        elif outer.may_be_steep and inner.may_be_flat:
            slope = graph.apply(Op.SCALE, inner.slope, outer.slope)
        elif inner.may_be_steep:
            slope = graph.apply(Op.SCALE, outer.slope, inner.slope)
        else:
            slope = graph.multiply(outer.slope, inner.slope)
        return _combined(slope, outer, inner)


def _combined(slope: Term, a: _Link, b: _Link) -> _Link:
    return _Link(slope, a.may_be_steep or b.may_be_steep, a.may_be_flat or b.may_be_flat)


def _partials(graph: Graph, term: Term) -> list[tuple[Term, Term]]:
    """Its operands, each with the term's derivative by it."""
    if term.sides:
        return [(side, graph.divide(side, term)) for side in term.sides]
    a = term.operands[0]
    if term.op is Op.INTERP:
        return [(a, graph.apply(Op.SLOPE, *term.operands))]
    if len(term.operands) == 1:
        return [(a, _of_unary(graph, term, a))]
    return list(zip(term.operands, _of_binary(graph, term, *term.operands), strict=True))


def _of_unary(graph: Graph, term: Term, a: Term) -> Term:
    one = graph.one
    match term.op:
        case Op.NEG:
            return graph.negate(one)
        case Op.SQRT:
            return graph.divide(graph.constant(0.5), term)
        case Op.EXP:
            return term
        case Op.LOG:
            return graph.divide(one, a)
        case Op.SIN:
            return graph.apply(Op.COS, a)
        case Op.COS:
            return graph.negate(graph.apply(Op.SIN, a))
        case Op.TAN:
            return graph.add(one, graph.square(term))
        case Op.ASIN | Op.ACOS:
            slope = graph.divide(one, graph.apply(Op.SQRT, graph.subtract(one, graph.square(a))))
            return slope if term.op is Op.ASIN else graph.negate(slope)
        case Op.ATAN:
            return graph.divide(one, graph.add(one, graph.square(a)))
        case Op.TANH:
            return graph.subtract(one, graph.square(term))
        case Op.ABS:
            is_positive = graph.apply(Op.LESS, graph.zero, a)
            return graph.subtract(is_positive, graph.apply(Op.LESS, a, graph.zero))
    raise AssertionError(term.op)


def _of_binary(graph: Graph, term: Term, a: Term, b: Term) -> tuple[Term, Term]:
    """By a, and by b."""
    one = graph.one
    match term.op:
        case Op.ADD:
            return one, one
        case Op.SUB:
            return one, graph.negate(one)
        case Op.MUL:
            return b, a
        case Op.DIV:
            return graph.divide(one, b), graph.negate(graph.divide(term, b))
        case Op.POW:
            by_base = graph.multiply(b, graph.power(a, graph.subtract(b, one)))
            return by_base, graph.apply(Op.SCALE, term, graph.apply(Op.LOG, a))
        case Op.ATAN2:
            squares = graph.add(graph.square(a), graph.square(b))
            return graph.divide(b, squares), graph.negate(graph.divide(a, squares))
        case Op.MIN | Op.MAX:
            # At a tie the first one counts, so max(x, 0) can leave 0.
            lower, upper = (b, a) if term.op is Op.MIN else (a, b)
            takes_b = graph.apply(Op.LESS, lower, upper)
            return graph.subtract(one, takes_b), takes_b
    raise AssertionError(term.op)
