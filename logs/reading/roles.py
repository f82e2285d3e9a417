"""The roles that a column can have, and where each stands among a row's numbers.

A role is a name that --column takes, such as an output's, "mode" or "t". The role of a column
that another option names is spelt as that option is, as in "--sd range" or "--geodetic LAT".
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from ...gains_store.model import Model

SD_PREFIX = "--sd "
GEODETIC_HEIGHT = "--geodetic HEIGHT"
_GEODETIC_ROLES = ("--geodetic LAT", "--geodetic LON", GEODETIC_HEIGHT)

Wanted = Mapping[str, Sequence[str]]  # for each role, the names that stand for it, best first


class Layout(NamedTuple):
    """Where each kind of quantity stands among a row's numbers."""

    y: slice
    sd: slice
    u: slice
    truth: slice


def quantities(model: Model) -> list[str]:
    """The roles of a row's numbers, in order."""
    deviations = [SD_PREFIX + output for output in model.outputs]
    truths = [f"true_{state}" for state in model.states]
    return [*model.outputs, *deviations, *model.inputs, *truths]


def layout_of(model: Model) -> Layout:
    """The parts of `quantities`."""
    y = slice(0, len(model.outputs))
    sd = slice(y.stop, y.stop + len(model.outputs))
    u = slice(sd.stop, sd.stop + len(model.inputs))
    truth = slice(u.stop, u.stop + len(model.states))
    return Layout(y, sd, u, truth)


def geodetic_roles(geodetic_columns: Sequence[str]) -> Sequence[str]:
    return _GEODETIC_ROLES[: len(geodetic_columns)]


def option_for(role: str) -> str:
    """The option that names the column for a role."""
    return role if role.startswith("--") else f"--column {role}"
