"""Signs that what is being read as one log is really several runs."""

from collections.abc import Sequence

import numpy as np

from ...gains_store.model import Model
from .roles import layout_of
from .rows import RowReader, Rows

_ONE_RUN_EACH = (
    "files start together and fill the same columns, and were merged as one log; if each is a run "
    "of its own, give --each"
)
_RUNS_IN_A_COLUMN = (
    "many rows share their time with another that has the same outputs; if a column tells ships, "
    "trials or the like apart, name it with --by"
)
_TOGETHER = 0.1  # of the shorter one's length, by which two files that start together may differ
_MIXED_SHARE = 0.4  # of the rows; two runs in step give a half


def advice_on_runs(model: Model, readers: Sequence[RowReader], sample: Rows) -> list[str]:
    """From the log's first rows."""
    if _look_like_trials(model, readers, sample):
        return [_ONE_RUN_EACH]
    return [_RUNS_IN_A_COLUMN] if _are_mixed(model, readers, sample) else []


def _are_mixed(model: Model, readers: Sequence[RowReader], sample: Rows) -> bool:
    """Whether the first output mostly has another value at the same time, in the next row."""
    y = sample.values[:, layout_of(model).y.start]
    given = np.isfinite(y)
    clock = sample.k if readers[0].numbered else sample.time
    clashes = (np.diff(clock[given]) == 0) & (np.diff(y[given]) != 0)
    return bool(np.count_nonzero(clashes) > _MIXED_SHARE * np.count_nonzero(given))


def _look_like_trials(model: Model, readers: Sequence[RowReader], sample: Rows) -> bool:
    """Whether two files that fill the same outputs start together."""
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
