"""Judging errors against their `sd`, cell by cell.

A mean over a whole run would hide a few bad steps after a rare jump. So errors are compared with
`sd` apart for each state, each jump, and each span of time since it: 1 step, 2 to 4, 5 to 16, ...
The steps that share a jump and a span are a *cell*. A *try* is an independent run that meets one.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtri

from ...gains_store.model import Model
from ...gains_store.riccati import Floats, Indices

_FALSE_ALARM = 1e-4  # the chance that noise alone fails an estimator which is at its bound
_SPAN_ENDS = 4 ** np.arange(8)  # the last step of each span
LONGEST_STAY = int(_SPAN_ENDS[-1])
_TRIES_FOR_A_SPREAD = 100  # Fewer tell too little of how much they differ.
_LEAST_SPREAD = 0.01  # the variance of their means, as a share of the square of the whole mean
_ROUNDING = 1e-9  # the share of a step's scale below which an error is mere rounding


@dataclass(frozen=True)
class Worst:
    """Where the real RMS error was furthest from the published `sd`, on one side."""

    ratio: float  # the larger over the smaller
    limit: float  # the estimator's own bound, widened for the sampling noise
    state: str
    mode: str
    after: str | None  # the mode before, or None at the start of a run
    steps: tuple[int, int]  # into the stay, from 1


@dataclass(frozen=True)
class Honesty:
    """Whether the published `sd` stayed within its bound of the real error, on both sides."""

    honest: bool
    overconfident: Worst
    cautious: Worst
    jumps: int  # the different ones that were made
    on_table: float  # the share of the steps on these paths, which are not typical ones


class CellMeans(NamedTuple):
    """There is a row for each cell that each try met."""

    cells: Indices
    squares: Floats  # (rows, n) the mean of (error / sd)^2


def _cell_grid(model: Model) -> tuple[int, int, int]:
    """Cells are numbered by (mode before, mode, span). The mode before a run's start is N."""
    N = len(model.modes)
    return N + 1, N, len(_SPAN_ENDS)


def cells_of(model: Model, modes: Indices, lengths: NDArray[np.int64]) -> Indices:
    """The cell of each step, in stays of these modes and lengths."""
    modes_before = np.append(len(model.modes), modes[:-1])
    stay_starts = lengths.cumsum() - lengths
    ages = np.arange(lengths.sum()) - np.repeat(stay_starts, lengths)
    spans = np.searchsorted(_SPAN_ENDS, ages, "right")
    places = (np.repeat(modes_before, lengths), np.repeat(modes, lengths), spans)
    return np.ravel_multi_index(places, _cell_grid(model)).astype(np.int32)


def cell_means(cells: Indices, squares: Floats) -> CellMeans:
    """Of one try, from its steps."""
    met, rows, counts = np.unique(cells, return_inverse=True, return_counts=True)
    sums = [np.bincount(rows, of_one_state) for of_one_state in squares.T]
    return CellMeans(met, np.transpose(sums) / counts[:, None])


def judge(
    model: Model, tried: list[CellMeans], bound: float, on_table: float, by_spread: bool = False
) -> Honesty:
    """bound: on the ratio of the variances, either way.

    by_spread: narrow the limits where the tries are seen to agree, as long ones do.
    """
    means = np.concatenate([each.squares for each in tried])
    cells, rows, counts = np.unique(
        np.concatenate([each.cells for each in tried]), return_inverse=True, return_counts=True
    )

    def by_cell(values: Floats) -> Floats:
        sums = np.zeros((len(cells), len(model.states)))
        np.add.at(sums, rows, values)
        return sums / counts[:, None]

    squares = by_cell(means)
    # A try's mean is at most as spread as one chi-square variable, however alike its steps are.
    freedom = np.ones_like(squares)
    if by_spread:
        spread = by_cell((means / np.maximum(squares[rows], 1e-300) - 1) ** 2)
        is_known = counts[:, None] >= _TRIES_FOR_A_SPREAD
        freedom = np.where(is_known, 2 / np.clip(spread, _LEAST_SPREAD, 2), 1)
    freedom *= counts[:, None]

    # The chance of a false alarm is shared out over both sides of every cell and state.
    chance = _FALSE_ALARM / 2 / squares.size
    high_limits = bound * chdtri(freedom, chance) / freedom
    low_limits = bound * freedom / chdtri(freedom, 1 - chance)
    overconfident = _worst(model, cells, squares, high_limits)
    cautious = _worst(model, cells, 1 / np.maximum(squares, 1e-300), low_limits)

    N = len(model.modes)
    before, after, _ = np.unravel_index(cells, _cell_grid(model))
    jumps = np.unique((before * N + after)[before < N])
    return Honesty(
        honest=overconfident.ratio <= overconfident.limit and cautious.ratio <= cautious.limit,
        overconfident=overconfident,
        cautious=cautious,
        jumps=len(jumps),
        on_table=on_table,
    )


def _worst(model: Model, cells: Indices, ratios: Floats, limits: Floats) -> Worst:
    """`ratios` and `limits` are (cells, n), and of variances."""
    row, state = np.unravel_index((ratios / limits).argmax(), ratios.shape)
    before, mode, span = np.unravel_index(cells[row], _cell_grid(model))
    first_step = _SPAN_ENDS[span - 1] + 1 if span else 1
    return Worst(
        ratio=float(np.sqrt(ratios[row, state])),
        limit=float(np.sqrt(limits[row, state])),
        state=model.states[state],
        mode=model.modes[mode],
        after=model.modes[before] if before < len(model.modes) else None,
        steps=(int(first_step), int(_SPAN_ENDS[span])),
    )


def squared_ratios(errors: Floats, sd: Floats, usual_sd: Floats) -> Floats:
    """(error / sd)^2. A state that is known exactly counts as honest if its error is rounding.

    The extreme constants only keep the division and the square finite.
    """
    sizes = np.abs(errors)
    step_scale = (sizes + sd).max(axis=1, keepdims=True)
    crumb = _ROUNDING * np.minimum(step_scale, usual_sd) + 1e-100
    claimed_exact = sd <= 1e-3 * crumb
    ratios = np.minimum(sizes / np.maximum(sd, 1e-150), 1e50)
    return np.where(claimed_exact & (sizes <= crumb), 1.0, ratios**2)
