"""Cells that are compared as text: the names of modes, and the values that --where asks for."""

from decimal import Decimal
from functools import partial

import numpy as np

from ...gains_store.errors import InputError, unknown
from ...gains_store.model import Model
from ...gains_store.riccati import Bools, Indices
from .. import arrow
from ..arrow import Texts
from .names import folded, plain, readings
from .numerals import MAX_NUMBER_LENGTH, digits_by_mark, each_distinct, is_missing
from .source import Column

NO_MODE = -1


def as_texts(column: Column) -> Texts:
    if not isinstance(column, np.ndarray):
        return column
    values, codes = np.unique(column, return_inverse=True)
    return arrow.spelt_out([str(value) for value in values.tolist()], codes)


def equals(column: Column, wanted: object) -> Bools:
    """Which cells hold the wanted value, either as text or as a number."""
    wanted_text = _bare(str(wanted))
    wanted_numbers = set(map(Decimal, _as_numbers(wanted_text)))

    def is_wanted(cell: str) -> bool:
        if any(_bare(reading) == wanted_text for reading in readings(cell)):
            return True
        if not wanted_numbers:
            return False
        numbers = set(map(Decimal, _as_numbers(cell)))
        return not numbers.isdisjoint(wanted_numbers)

    return each_distinct(as_texts(column), is_wanted, np.bool_)


def modes(model: Model, column: Column) -> Indices:
    """With NO_MODE for a cell that is empty."""
    return each_distinct(as_texts(column), partial(_mode_index, model), np.int32)


def _mode_index(model: Model, cell: str) -> int:
    names = [plain(reading) for reading in readings(cell)]
    for number in map(float, _as_numbers(cell)):
        if number.is_integer():  # A spreadsheet or pandas writes mode 4 as 4.0.
            names.append(str(int(number)))
            break
    for simplified in (plain, folded):  # The strict comparison comes first.
        for name in filter(None, names):
            hits = [mode for mode in model.modes if simplified(mode) == simplified(name)]
            if len(hits) == 1:
                return model.mode_index(hits[0])
    if is_missing(cell):
        return NO_MODE
    error = unknown("mode", names[0], model.modes)
    raise InputError(f"{error} (--column mode=- ignores the column)")


def _bare(text: str) -> str:
    """ROS 1 may write a frame with a leading slash."""
    return plain(text).lstrip("/")


def _as_numbers(text: str) -> list[str]:
    """The numbers that a text may be, in Python's spelling."""
    return list(digits_by_mark(text[:MAX_NUMBER_LENGTH]).values())
