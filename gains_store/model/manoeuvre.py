"""`[manoeuvre]`: the inputs with which a simulation drives the plant. No filter reads them."""

from collections.abc import Mapping

from ..equations.program import Program
from . import checks
from .matrices import Axes

TIME = "t"  # which is never the name of a state


def manoeuvre_program(texts: Mapping[str, str], axes: Axes, dt: float | None) -> Program:
    """It has a row for each text, and takes the time in place of inputs. Raises InputError."""
    # Models without a manoeuvre are spared the import of the parser.
    from ..equations.assembly import Row, Vocabulary, assemble
    from ..equations.graph import Budget

    checks.among("input in [manoeuvre]", texts, axes.inputs)
    rows = [Row(f"manoeuvre.{name}", text) for name, text in texts.items()]
    vocabulary = Vocabulary(axes.states, (TIME,), dt, constants={}, definitions={})
    return assemble(rows, vocabulary, Budget()).program
