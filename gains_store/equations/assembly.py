"""From the texts of some rows, and the names that they may use, to a Program."""

from collections.abc import Mapping, Sequence
from math import pi
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError, located, shown, unknown
from .derivatives import jacobian
from .graph import Budget, Graph, Term, needed_for
from .parser import NAME, Meaning, parse, quoted
from .program import MAX_CONSTANTS, MAX_INSTRUCTIONS, Program

_BUILT_IN = ("pi", "dt")


class Vocabulary(NamedTuple):
    """What the names in expressions stand for."""

    states: tuple[str, ...]
    inputs: tuple[str, ...]
    dt: float | None
    constants: Mapping[str, float | list[float]]
    definitions: Mapping[str, str]


class Row(NamedTuple):
    """One expression of a Program."""

    label: str  # such as "motion.x"
    text: str | None  # None if it was left out
    otherwise: int | None = None  # the state that it then equals; by default it is 0


class Assembled(NamedTuple):
    """A Program, and the names that its rows use, also by way of definitions."""

    program: Program
    used: set[str]


def assemble(rows: Sequence[Row], vocabulary: Vocabulary, budget: Budget) -> Assembled:
    """The same rows and vocabulary always give the same instructions. Raises InputError."""
    scope = _Scope(vocabulary, budget)
    values = [scope.read_row(row) for row in rows]
    texts = tuple(row.label if row.text is None else quoted(row.label, row.text) for row in rows)
    with located("the derivatives"):
        slopes = jacobian(scope.graph, values)
    return Assembled(_listed(vocabulary, values, slopes, texts), scope.used)


class _Scope:
    """Gives names their meaning. Each definition is read once, however often it is used."""

    def __init__(self, vocabulary: Vocabulary, budget: Budget) -> None:
        _check_names(vocabulary)
        variables = (*vocabulary.states, *vocabulary.inputs)
        self.graph = Graph(len(variables), budget)
        self.used: set[str] = set()
        self._vocabulary = vocabulary
        self._meanings: dict[str, Meaning] = dict(zip(variables, self.graph.variables, strict=True))
        self._meanings["pi"] = self.graph.constant(pi)
        if vocabulary.dt is not None:
            self._meanings["dt"] = self.graph.constant(vocabulary.dt)
        for name, value in vocabulary.constants.items():
            if isinstance(value, list):
                budget.spend(len(value))
                self._meanings[name] = np.array(value)
            else:
                self._meanings[name] = self.graph.constant(value)

        self._names_in: dict[str, set[str]] = {}  # of each definition
        for name, text in vocabulary.definitions.items():
            self._meanings[name], self._names_in[name] = self._read(f"define.{name}", text)

    def read_row(self, row: Row) -> Term:
        if row.text is None:
            return self.graph.zero if row.otherwise is None else self.graph.variables[row.otherwise]
        term, unopened = self._read(row.label, row.text)
        while unopened:
            name = unopened.pop()
            self.used.add(name)
            unopened |= self._names_in.get(name, set()) - self.used
        return term

    def _read(self, label: str, text: str) -> tuple[Term, set[str]]:
        """The expression's term, and the names that stand in it."""
        names = set()

        def look_up(name: str) -> Meaning:
            if name not in self._meanings:
                raise self._unknown(name)
            names.add(name)
            return self._meanings[name]

        return parse(label, text, self.graph, look_up), names

    def _unknown(self, name: str) -> InputError:
        if name == "dt":
            return InputError("it uses dt, but the model has none")
        if name in self._vocabulary.definitions:
            return InputError(
                f"{shown(name)} is not defined yet; a definition may use only the earlier ones"
            )
        return unknown("name", name, self._meanings)


def _check_names(vocabulary: Vocabulary) -> None:
    kinds = dict.fromkeys(_BUILT_IN, "built in")
    groups = {
        "a state": vocabulary.states,
        "an input": vocabulary.inputs,
        "a constant": vocabulary.constants,
        "a definition": vocabulary.definitions,
    }
    for kind, names in groups.items():
        for name in names:
            if name in kinds:
                raise InputError(f"{shown(name)} is both {kinds[name]} and {kind}; rename it")
            kinds[name] = kind
    for name in (*vocabulary.constants, *vocabulary.definitions):
        if not NAME.fullmatch(name):
            raise InputError(
                f"{shown(name)} cannot be the name of {kinds[name]}: use letters, digits and _, "
                "and begin with no digit"
            )


def _listed(
    vocabulary: Vocabulary,
    values: list[Term],
    slopes: list[dict[int, Term]],
    texts: tuple[str, ...],
) -> Program:
    """Give a register to each term that is needed, first to those that the values need."""
    for_values = needed_for(values)
    for_slopes = needed_for(slope for row in slopes for slope in row.values())
    terms = list(dict.fromkeys(for_values + for_slopes))
    operations = [term for term in terms if term.op is not None]
    first_constant = len(vocabulary.states) + len(vocabulary.inputs)

    registers = {term: term.number for term in terms if term.number < first_constant}
    constants: list[float] = []
    for term in terms:
        if numbers := _numbers(term):
            registers[term] = first_constant + len(constants)
            constants += numbers
    _check_size(len(operations), len(constants))
    for register, term in enumerate(operations, first_constant + len(constants)):
        registers[term] = register

    code = [_instruction(term, registers) for term in operations]
    derivatives = [
        (row, column, registers[slope])
        for row, by_column in enumerate(slopes)
        for column, slope in by_column.items()
    ]
    return Program(
        n=len(vocabulary.states),
        q=len(vocabulary.inputs),
        constants=np.array(constants, np.float64),
        code=np.array(code, np.int32).reshape(-1, 4),
        value_instructions=sum(term.op is not None for term in for_values),
        values=np.array([registers[term] for term in values], np.int32),
        derivatives=np.array(derivatives, np.int32).reshape(-1, 3),
        texts=texts,
    )


def _numbers(term: Term) -> list[float]:
    """Those that it puts among the constants."""
    if term.points is not None:
        return list(term.points.flat)
    return [] if term.value is None else [term.value]


def _instruction(term: Term, registers: Mapping[Term, int]) -> list[Any]:
    """op, a, b, c"""
    words = [term.op, *(registers[operand] for operand in term.operands)]
    if (points := term.operands[-1].points) is not None:
        words.append(points.shape[1])
    return words + [0] * (4 - len(words))


def _check_size(instructions: int, constants: int) -> None:
    if instructions > MAX_INSTRUCTIONS:
        raise InputError(
            f"with their derivatives the equations take {instructions:,} instructions, and the "
            f"limit is {MAX_INSTRUCTIONS:,}"
        )
    if constants > MAX_CONSTANTS:
        raise InputError(
            f"the equations hold {constants:,} numbers, and the limit is {MAX_CONSTANTS:,}"
        )
