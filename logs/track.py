"""A log's steps as the stream core has settled them, in order, and the Kalman filter over them."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..gains_store.errors import InputError
from ..gains_store.model import Model
from ..gains_store.riccati import Bools, Floats, Indices
from ..node.estimator import Estimator
from ..node.estimator.estimate import Estimates
from ..node.stream import MAX_GAP
from .blocks import Whole, joined, latest

MAX_TRACK_STEPS = 500_000
_MAX_TRACK_ELEMENTS = 2 * 10**7  # steps times the square of (states + outputs)


class Track(NamedTuple):
    """Late reports stand at their own steps. NaN stands for what is missing."""

    run: Whole  # counts the restarts
    k: Whole
    mode: Indices  # that the estimator used
    told: Bools  # it was observed
    y: Floats
    sd: Floats
    u: Floats
    u_prev: Floats
    nis: Floats  # each sensor's
    rejected: Bools

    @property
    def starts(self) -> Bools:
        return np.diff(self.run, prepend=-1).astype(np.bool_)

    @property
    def waits(self) -> Whole:
        """The steps without a row, before each row."""
        return np.where(self.starts, 0, np.diff(self.k, prepend=0) - 1)


def track_limit(model: Model) -> int:
    size = len(model.states) + len(model.outputs)
    return min(MAX_TRACK_STEPS, _MAX_TRACK_ELEMENTS // size**2)


def check_length(steps: int, limit: int, purpose: str) -> None:
    if steps > limit:
        raise InputError(
            f"{purpose} holds the log in memory, and this one is past the limit of {limit:,} "
            "steps; give it a part of the log"
        )


def whole_track(model: Model, blocks: Sequence[Track]) -> Track:
    """With every `u` filled in, as the input up to the next row, and only outputs that count.

    Where D acted on another input than that, `y` makes up for it.
    """
    track = joined(blocks)
    y, u = np.where(model.measured[track.mode], track.y, np.nan), track.u
    if model.inputs:
        # Each row may set the input twice, before its step and for it. A run starts with 0.
        turns = np.stack([track.u_prev, u], axis=1)
        turns[track.starts, 0] = np.nan_to_num(turns[track.starts, 0])
        turns = turns.reshape(-1, len(model.inputs))
        turns = turns[latest(np.isfinite(turns[:, 0]))]
        own, follows = turns[1::2], np.append(~track.starts[1:] & (track.waits[1:] == 0), False)
        u = np.where(follows[:, None], np.roll(turns[::2], -1, axis=0), own)
        if model.D.any():
            y = y + (model.D[track.mode] @ (u - own)[..., None])[..., 0]
    return track._replace(y=y, u=u)


class Pass:
    """An estimator without a table, run over a whole track. It may infer the untold modes."""

    def __init__(self, estimator: Estimator, track: Track) -> None:
        self._parts: list[Estimates] = []
        modes = np.where(track.told, track.mode, np.int32(-1)) if estimator.infers else track.mode
        sd = None if np.isnan(track.sd).all() else track.sd
        arrays = (modes, track.y, track.u if track.u.size else None, sd, track.waits)
        for start, end in pairwise([*np.flatnonzero(track.starts).tolist(), len(track.k)]):
            if track.k[start] > 0:
                estimator.memory.start_midstream()
            else:
                estimator.reset()
            rows: list[Any] = [
                X if X is None else np.ascontiguousarray(X[start:end]) for X in arrays
            ]
            self._parts.append(estimator.run_arrays(*rows))

    def __call__(self, field: Callable[[Estimates], Any]) -> NDArray[Any]:
        found = [field(part) for part in self._parts]
        whole: NDArray[Any] = found[0] if len(found) == 1 else np.concatenate(found)
        return whole


def rows_of(track: Track, run: Whole, k: Whole) -> Whole:
    """Where these steps stand in the track."""
    rows = np.zeros(len(k), np.int64)
    for start, end in pairwise([*np.flatnonzero(np.diff(run, prepend=-1)).tolist(), len(k)]):
        first, last = np.searchsorted(track.run, [run[start], run[start] + 1])
        rows[start:end] = first + np.searchsorted(track.k[first:last], k[start:end])
    return rows


def transition_counts(model: Model, track: Track, sparse: bool) -> Floats:
    """[j, i] counts the observed jumps from mode j to mode i.

    Lost steps are in the `missing` mode. In a sparse log without one, a mode holds between rows.
    """
    N, waits = len(model.modes), track.waits[1:]
    observed = track.told[1:] & track.told[:-1] & ~track.starts[1:]
    before, after, waits = track.mode[:-1][observed], track.mode[1:][observed], waits[observed]

    def count(j: Any, i: Any, times: Any) -> Floats:
        return np.bincount(j * N + i, times, N * N).reshape(N, N).astype(np.float64)

    counts = count(before, after, waits == 0)
    if model.missing is None:
        return counts + sparse * (count(before, after, waits > 0) + count(before, before, waits))
    lost = np.full(len(waits), model.mode_index(model.missing))
    gap = (waits > 0) & (waits <= MAX_GAP)
    return (
        counts
        + count(before, lost, gap)
        + count(lost, after, gap)
        + count(lost, lost, gap * (waits - 1))
    )
