"""Cells that hold a value, and still stand for no measurement."""

import re
from collections.abc import Sequence

import numpy as np
import pyarrow.compute as pc

from ...gains_store.riccati import Floats
from .. import arrow
from .names import folded
from .numerals import NumberReader
from .source import Column

# The fields of ROS's NavSatFix that mean nothing without a fix, folded.
_FIX_FIELD = re.compile(r"(?P<start>.*/|)(latitude|longitude|altitude|positioncovariance/?\d)")
FIRST_STATUS_WITH_FIX = 0  # NavSatStatus has -1 for no fix, and -2 for a status not yet set.


def numbers_but(absent: Sequence[float | str], reader: NumberReader, column: Column) -> Floats:
    """The column's numbers, with NaN in place of these values."""
    words = [value for value in absent if isinstance(value, str)]
    if words and not isinstance(column, np.ndarray):
        is_word = pc.is_in(pc.ascii_trim_whitespace(column), arrow.texts(words))
        column = pc.if_else(is_word, arrow.text(""), column)
    values = reader.floats(column)
    # -999.9 in single precision is another number than in double.
    is_narrow = isinstance(column, np.ndarray) and column.dtype.kind == "f"
    precision = column.dtype if is_narrow else np.float64
    numbers = [value for value in absent if not isinstance(value, str)]
    if numbers:
        with np.errstate(over="ignore"):
            values[np.isin(values, np.array(numbers).astype(precision))] = np.nan
    return values


def status_column(names: Sequence[str], column: int) -> int | None:
    """If this is a position of a NavSatFix, the column that says whether it has a fix."""
    match = _FIX_FIELD.fullmatch(folded(names[column]))
    if match is None:
        return None
    status = f"{match['start']}status/status"
    return next((i for i, name in enumerate(names) if folded(name) == status), None)
