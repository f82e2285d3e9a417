"""Telling files that are trials of their own from the parts of one log."""

from collections.abc import Sequence

import numpy as np

from ...gains_store.model import Model
from .roles import layout_of
from .rows import RowReader, Rows

ONE_RUN_EACH = (
    "files start together and fill the same columns, and were merged as one log; if each is a run "
    "of its own, give --each"
)
_TOGETHER = 0.1  # of the shorter one's length, by which two files that start together may differ


def look_like_trials(model: Model, readers: Sequence[RowReader], sample: Rows) -> bool:
    """Whether two files that fill the same outputs start together, by the log's first rows."""
    if len({reader.binding.file for reader in readers}) == 1:
        return False
    clock = sample.k if readers[0].numbered else sample.time
    present = np.isfinite(sample.values[:, layout_of(model).y])
    order = np.argsort(sample.source, kind="stable")
    latest: dict[bytes, tuple[float, float]] = {}  # the start and length of a file, by its outputs
    for rows in np.split(order, np.flatnonzero(np.diff(sample.source[order])) + 1):
        outputs = present[rows].any(axis=0)
        start = float(clock[rows[0]])
        length = float(clock[rows[-1]]) - start
        if outputs.any() and outputs.tobytes() in latest:
            other_start, other_length = latest[outputs.tobytes()]
            if abs(start - other_start) <= _TOGETHER * min(length, other_length):
                return True
        latest[outputs.tobytes()] = (start, length)
    return False
