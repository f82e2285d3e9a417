"""The gains and the error of a given machine."""

from ..progress import Progress, quiet
from .step import (
    Entries,
    Flow,
    Mapper,
    check_innovations,
    fill_impossible,
    mean_square,
    solve_entries,
)

__all__ = [
    "Entries",
    "Flow",
    "Mapper",
    "Progress",
    "check_innovations",
    "fill_impossible",
    "mean_square",
    "quiet",
    "solve_entries",
]
