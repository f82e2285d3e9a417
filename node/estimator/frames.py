"""Estimates as a table with named columns."""

from typing import TYPE_CHECKING, Any

from ...gains_store.errors import extra
from ...gains_store.model import Model

if TYPE_CHECKING:
    from pandas import DataFrame


def frame(names: list[str], columns: list[Any]) -> "DataFrame":
    """A pandas DataFrame. Its names are users' text, so two may be alike."""
    with extra("pandas", "to_frame"):
        from pandas import DataFrame
    return DataFrame(dict(enumerate(columns))).set_axis(names, axis=1)


def column_names(model: Model, inferred: bool) -> list[str]:
    """Of `replay`'s output."""
    states = [prefix + state for prefix in ("", "next_", "sd_") for state in model.states]
    names = ["k", "t", "mode", *states, "nis", "source", "flags"]
    if inferred:
        names += [f"p_{mode}" for mode in model.modes]
    return names
