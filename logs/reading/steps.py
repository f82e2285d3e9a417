"""From rows in order to one row for each step."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...gains_store.errors import InputError
from ...gains_store.model import Model
from ...gains_store.riccati import Bools, Floats, Indices
from ..blocks import Whole, held, joined, pick, size
from ..record import Steps
from .rows import Rows
from .source import Notes

_OFF_THE_BEAT = 0.25  # steps; such a row is an event's, and gives way to the regular one


class Joiner:
    """Rows of one step that fill different cells are joined. Of two outputs, the first counts.

    `place` says where a row stands, and `blank` that a row without outputs is a whole step too.
    """

    def __init__(
        self, model: Model, notes: Notes, place: Callable[[int, int], str], blank: bool
    ) -> None:
        self._model, self._notes, self._place, self._blank = model, notes, place, blank
        m, q = len(model.outputs), len(model.inputs)
        self._y, self._sd = slice(m), slice(m, 2 * m)
        self._u, self._truth = slice(2 * m, 2 * m + q), slice(2 * m + q, None)
        self._before, self._input = -1, np.zeros(q)
        self.needs_modes = False  # outputs that do not tell the mode are an error
        self.drops_empty = False

    def speaks(self, rows: Rows) -> Bools:
        """The outputs for which each row speaks."""
        present = np.isfinite(rows.values[:, self._y])
        return present | (self._blank & ~present.any(axis=1, keepdims=True))

    def steps(self, placed: Iterable[tuple[Rows, Floats]]) -> Iterator[Steps]:
        """Takes rows with their steps, and how far each stamp is off its step."""
        last: tuple[Rows, Floats, Whole] | None = None  # it may go on in the next block
        for rows, off in placed:
            rows.values[:, self._y][rows.repeated] = rows.values[:, self._sd][rows.repeated] = (
                np.nan
            )
            repeats = np.zeros(size(rows), np.int64)
            if last is not None:
                rows = joined([last[0], rows])
                off = np.append(last[1], off)
                repeats = np.append(last[2], repeats)
            if (np.diff(rows.k) == 0).any():
                rows, off, repeats = self._join(rows, off, repeats)
            last = pick(rows, slice(-1, None)), off[-1:], repeats[-1:]
            yield from self._finish(pick(rows, slice(-1)), repeats[:-1])
        if last is not None:
            yield from self._finish(last[0], last[2])

    def _join(self, rows: Rows, off: Floats, repeats: Whole) -> tuple[Rows, Floats, Whole]:
        k = self._unbunched(rows)
        order = np.lexsort((k, np.cumsum(np.diff(rows.k, prepend=rows.k[0]) < 0)))
        rows, off, repeats = pick(rows._replace(k=k), order), off[order], repeats[order]
        begins = np.diff(rows.k, prepend=rows.k[0] - 1) != 0
        starts, step, number = np.flatnonzero(begins), np.cumsum(begins) - 1, np.arange(size(rows))

        def best(given: Any, rank: NDArray[Any]) -> Whole:
            """For each step and column, the row of the lowest rank that has it, or else any."""
            scores = np.where(given, rank[:, None], 2**20) * len(number) + number[:, None]
            found: Whole = np.minimum.reduceat(scores, starts) % len(number)
            return found

        def last(given: Bools) -> Whole:
            return np.maximum(
                np.maximum.reduceat(np.where(given, number[:, None], -1), starts), starts[:, None]
            )

        speaks, given = self.speaks(rows) & ~rows.repeated, np.isfinite(rows.values)
        first = best(speaks, np.abs(off) > _OFF_THE_BEAT)
        clash = (speaks & (first[step] != number[:, None])).any(axis=1)
        inputs = last(given[:, self._u])
        nearest = best(given[:, self._truth], (np.abs(off) * 1000).astype(int))
        values = np.take_along_axis(rows.values, np.hstack([first, first, inputs, nearest]), axis=0)
        changed = (given[:, self._u] & (rows.values[:, self._u] != values[step, self._u])).any(
            axis=1
        )
        self._note(
            rows,
            clash,
            "rows repeat the step of another, and their measurements are unused",
        )
        self._note(rows, changed, "rows have an input that a later row of their step replaces")
        main = best(speaks.any(axis=1, keepdims=True), clash)[:, 0]
        mode = rows.mode[last(((rows.mode >= 0) & ~clash)[:, None])[:, 0]]
        whole = pick(rows, main)._replace(
            values=values, mode=mode, repeated=np.zeros(first.shape, np.bool_)
        )
        return whole, off[main], np.add.reduceat(repeats + clash, starts)

    def _unbunched(self, rows: Rows) -> Whole:
        """Of two rows in a step, after a step with none, the first was stamped late."""
        k, speaks = rows.k.copy(), self.speaks(rows)
        for source in set(rows.source.tolist()) if not self.drops_empty else ():
            own = np.flatnonzero((rows.source == source) & speaks.any(axis=1))
            before = np.append(self._before, rows.k[own])[:-2]
            a, b = own[:-1], own[1:]
            late = (
                (k[a] == k[b]) & (rows.time[a] < rows.time[b]) & (k[a] > before + 1) & (before >= 0)
            )
            k[a[late & (speaks[a] & speaks[b]).any(axis=1)]] -= 1
        return k

    def _finish(self, rows: Rows, repeats: Whole) -> Iterator[Steps]:
        if self.drops_empty:
            kept = np.isfinite(rows.values[:, : self._truth.start]).any(axis=1)
            kept |= (rows.mode >= 0) & (len(self._model.modes) > 1)
            rows, repeats = pick(rows, kept), repeats[kept]
        if not size(rows):
            return
        self._note(
            rows, np.diff(rows.k, prepend=self._before) < 0, "rows go back from the row before"
        )
        y, sd, u, truth = (
            rows.values[:, part] for part in (self._y, self._sd, self._u, self._truth)
        )
        if not self.drops_empty:
            self._note(rows, np.isnan(u).any(axis=1), "rows hold the last input")
        u = held(u, np.isfinite(u), self._input)
        self._before, self._input = int(rows.k[-1]), u[-1]
        yield Steps(rows.k, rows.t, self._modes(rows), y, sd, u, truth, repeats)

    def _modes(self, rows: Rows) -> Indices:
        """A row without one has the mode that measures its outputs and the fewest others."""
        model, mode, open_rows = self._model, rows.mode.copy(), np.flatnonzero(rows.mode < 0)
        if len(model.modes) == 1:
            return np.zeros_like(mode)
        present = np.isfinite(rows.values[open_rows][:, self._y])
        packed = np.packbits(present, axis=1)
        keys = packed[:, 0] if packed.shape[1] == 1 else packed.view(f"V{packed.shape[1]}")[:, 0]
        _, firsts, which = np.unique(keys, return_index=True, return_inverse=True)
        for number in np.argsort(firsts).tolist():
            fitting = model.modes_implied(pattern := present[firsts[number]])
            if len(fitting) == 1:
                mode[open_rows[which == number]] = model.mode_index(fitting[0])
            elif self.needs_modes and pattern.any():
                row = open_rows[firsts[number]]
                fits = f"fit each of the modes {', '.join(fitting)}" if fitting else "fit no mode"
                raise InputError(
                    f"{self._place(rows.source[row], rows.place[row])}: the log has no mode "
                    f"column, and the outputs of this row {fits}; name the column with --column "
                    "mode=NAME, or give --infer-mode"
                )
        return mode

    def _note(self, rows: Rows, which: Any, text: str) -> None:
        if which.any():
            row = which.argmax()
            self._notes.add(text, self._place(rows.source[row], rows.place[row]), int(which.sum()))
