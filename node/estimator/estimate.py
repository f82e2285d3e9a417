"""What the estimator returns: one step's result, or a whole log's.

Most callers never ask for a covariance, so a step only notes where its details stand: in the
table's row for its entry, or in a row of its own. A row of details is the lower triangle of the
covariance, by rows, and then the pivots: for each output, the variance of its
innovation given the others before it, or 0 if it was absent. It is negative for a rejected
sensor beside one that was used. With sensors, the innovation is followed by each one's own NIS,
which is negative if it was rejected. With inferred modes, then come their probabilities, the
logarithm of the candidates' chance, and what the mixture adds to the log-likelihood.
"""

from functools import cache, cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...gains_store.errors import extra
from ...gains_store.model import Model
from ...gains_store.riccati import Bools, Floats, Indices

if TYPE_CHECKING:
    from pandas import DataFrame

# As in kernel/table.h, but for MODE_HELD and INFERRED, which only Python has.
MISSING, REJECTED, IMPOSSIBLE, OUTAGE, MODE_HELD, DIFFUSE, INFERRED, REACQUIRED = (
    1 << bit for bit in range(8)
)
FLAG_BITS = {
    "impossible": IMPOSSIBLE,
    "outage": OUTAGE,
    "diffuse": DIFFUSE,
    "missing": MISSING,
    "rejected": REJECTED,
    "reacquired": REACQUIRED,
    "mode_held": MODE_HELD,
    "inferred": INFERRED,
}
FLAG_WORDS = tuple(
    tuple(word for word, bit in FLAG_BITS.items() if code & bit) for code in range(256)
)
ALL = "all"  # the name of the one sensor of a model that lists none
SPARE_ROWS = 2  # after a run's details, because the kernel writes whole vectors


class Sensing(NamedTuple):
    names: tuple[str, ...]  # of the model's sensors
    owners: tuple[int, ...]  # for each output
    chances: int = 0  # the number of modes, if they are inferred

    @property
    def width(self) -> int:
        """Of the innovation with all that follows it."""
        return len(self.owners) + len(self.names) + self.chances + 2 * bool(self.chances)

    @staticmethod
    def of(model: Model) -> "Sensing":
        return Sensing(tuple(s.name for s in model.sensors), tuple(model.owners.tolist()))

    def rejected(self, flags: tuple[str, ...], nis: Floats) -> tuple[str, ...]:
        if not self.names:
            return (ALL,) if "rejected" in flags else ()
        return tuple(name for name, own in zip(self.names, nis.tolist(), strict=True) if own < 0)


class Estimate:
    """The result of one step. The estimator never touches it again.

    x: the filtered state, given the measurements up to this step.
    x_next: the predicted state of the next step, before its input B u is added.
    cov, sd: the error covariance of x, and the roots of its diagonal.
    innovation: each output less its prediction, or NaN if it was not measured.
    nis: the normalised innovation squared, or NaN if nothing was measured.
    log_likelihood: the log density of the measurement given those before, or 0 if there was none.
    rejected: the names of the sensors that the gate rejected.
    probabilities: of the modes, where they are inferred, and else None.
    source: "table" or "online".
    flags: words for anything unusual; docs/estimator.md lists them.
    """

    __slots__ = ("_details", "_entry", "_own", "flags", "nis", "sensing", "source", "x", "x_next")

    def __init__(
        self,
        x: Floats,
        x_next: Floats,
        nis: float,
        source: str,
        flags: tuple[str, ...],
        own: bytes,
        details: Floats,
        entry: int,
        sensing: Sensing,
    ) -> None:
        """`own` has doubles: the innovation, then the details unless `details[entry]` hold."""
        self.x, self.x_next, self.nis, self.source, self.flags = x, x_next, nis, source, flags
        self._own, self._details, self._entry = own, details, entry
        self.sensing = sensing

    def _row(self) -> Floats:
        width = 8 * self.sensing.width
        if len(self._own) == width:
            row: Floats = self._details[self._entry]
            return row
        return np.frombuffer(self._own, offset=width)

    def _sensor_nis(self) -> Floats:
        names, owners, _ = self.sensing
        return np.frombuffer(self._own, count=len(names), offset=8 * len(owners))

    @property
    def rejected(self) -> tuple[str, ...]:
        return self.sensing.rejected(self.flags, self._sensor_nis())

    def verdicts(self) -> list[tuple[str, int, float, bool]]:
        """For each sensor that was present: its name, its outputs, its NIS, and if rejected."""
        (names, owners, _), own = self.sensing, memoryview(self._own).cast("d").tolist()
        m, counts = len(owners), [0] * (len(names) or 1)
        apart = len(own) > self.sensing.width
        pivots = own[-m:] if apart else self._details[self._entry, -m:].tolist()
        for sensor, pivot in zip(owners, pivots, strict=True):
            counts[sensor] += pivot != 0
        if not names:
            return [(ALL, counts[0], self.nis, "rejected" in self.flags)] if counts[0] else []
        found = zip(names, counts, own[m:], strict=False)
        return [(name, count, abs(nis), nis < 0) for name, count, nis in found if count]

    @property
    def cov(self) -> Floats:
        return self._row()[places(len(self.x))]

    @property
    def sd(self) -> Floats:
        return np.sqrt(self._row()[diagonal(len(self.x))])

    @property
    def innovation(self) -> Floats:
        pivots = self._row()[triangle(len(self.x)) :]
        return np.where(pivots != 0, np.frombuffer(self._own, count=len(pivots)), np.nan)

    @property
    def log_likelihood(self) -> float:
        own = float(_log_likelihood(self._row()[triangle(len(self.x)) :], self.nis))
        return own + float(self._tail()[-1]) if self.sensing.chances else own

    def _tail(self) -> Floats:
        size = self.sensing.chances + 2
        return np.frombuffer(self._own, count=size, offset=8 * (self.sensing.width - size))

    @property
    def probabilities(self) -> Floats | None:
        return self._tail()[:-2] if self.sensing.chances else None

    def __repr__(self) -> str:
        return f"Estimate(x={self.x}, sd={self.sd}, source={self.source!r}, flags={self.flags})"


class Columns(NamedTuple):
    """What a stepper writes for every step of a run."""

    x: Floats
    x_next: Floats
    nis: Floats
    e: Floats
    entries: Indices  # that served the step, or -1
    flags: NDArray[np.uint8]


def empty_columns(steps: int, n: int, m: int) -> Columns:
    """`m` is the width of the innovation with all that follows it."""
    # Fresh memory costs more than the steps do. One large block gets huge pages.
    block = np.empty(steps * (2 * n + m + 1) + (5 * steps + 7) // 8)
    x, x_next = block[: 2 * steps * n].reshape(2, steps, n)
    nis, rest = block[2 * steps * n : steps * (2 * n + 1)], block[steps * (2 * n + 1) :]
    e, small = rest[: steps * m].reshape(steps, m), rest[steps * m :].view(np.uint8)
    return Columns(
        x, x_next, nis, e, small[: 4 * steps].view(np.int32), small[4 * steps : 5 * steps]
    )


class Estimates:
    """The results of many steps: the fields of Estimate, with the step as the first axis."""

    def __init__(
        self,
        model: Model,
        modes: Indices,
        columns: Columns,
        details: Floats,
        own: list[Floats],
        grid: tuple[NDArray[np.int64], float] | None = None,
    ) -> None:
        """`own` has the details of the steps that no entry describes, in blocks.

        `grid` has the steps and the time of step 0, if the run had stamps.
        """
        self._grid = grid
        self.x, self.x_next, self.nis, self._e, self.entries, self.flag_bits = columns
        self._model, self._modes, self._details, self._own = model, modes, details, own
        self._size, m = triangle(len(model.states)), len(model.outputs)
        self._sensor_nis, tail = np.split(self._e[:, m:], [len(model.sensors)], axis=1)
        self.probabilities = tail[:, :-2] if tail.shape[1] else None
        self._tail = tail

    def __len__(self) -> int:
        return len(self.x)

    def _gather(self, part: slice | Indices) -> Floats:
        apart: Bools = (self.entries < 0) | (self.flag_bits & (MISSING | REJECTED) > 0)
        own = np.concatenate([block[:, part] for block in self._own])
        if len(own) == len(self):
            return own
        rows = self._details[:, part][self.entries]
        rows[apart] = own
        return rows

    @cached_property
    def cov(self) -> Floats:
        return self._gather(slice(self._size))[:, places(self.x.shape[1])]

    @cached_property
    def sd(self) -> Floats:
        return np.sqrt(self._gather(diagonal(self.x.shape[1])))

    @cached_property
    def pivots(self) -> Floats:
        return self._gather(slice(self._size, None))

    @cached_property
    def innovation(self) -> Floats:
        return np.where(self.pivots != 0, self._e[:, : len(self._model.outputs)], np.nan)

    def verdicts(self) -> tuple[Floats, Bools]:
        """(steps, sensors): each one's NIS, or NaN if it was absent, and if it was rejected."""
        model = self._model
        if not model.sensors:
            return self.nis[:, None], self.flag_bits[:, None] & REJECTED > 0
        present = (self.pivots != 0) @ (model.owners[:, None] == np.arange(len(model.sensors)))
        return np.where(present, np.abs(self._sensor_nis), np.nan), self._sensor_nis < 0

    @cached_property
    def rejected(self) -> list[tuple[str, ...]]:
        model, found = self._model, list[tuple[str, ...]]([()]) * len(self)
        sensing = Sensing.of(model)
        for k in np.flatnonzero(self.flag_bits & REJECTED):
            found[k] = sensing.rejected(("rejected",), self._sensor_nis[k])
        return found

    @cached_property
    def log_likelihood(self) -> Floats:
        own = _log_likelihood(self.pivots, self.nis)
        return own if self.probabilities is None else own + self._tail[:, -1]

    @property
    def log_chance(self) -> Floats:
        """With inference: that the mode was the one reported, or one of the candidates."""
        return self._tail[:, -2]

    @cached_property
    def mode_numbers(self) -> Indices:
        chances = self.probabilities
        return self._modes if chances is None else chances.argmax(axis=1).astype(np.int32)

    @cached_property
    def source(self) -> NDArray[np.str_]:
        return np.where(self.entries < 0, "online", "table")

    @cached_property
    def flags(self) -> list[tuple[str, ...]]:
        return [FLAG_WORDS[code] for code in self.flag_bits.tolist()]

    def to_frame(self) -> "DataFrame":
        """A pandas DataFrame with the columns of `replay`. k counts from this run's start, or
        from the first stamp."""
        (k, origin), model = self._grid or (np.arange(len(self)), 0.0), self._model
        values = [k, origin + k * (model.dt or np.nan), np.array(model.modes)[self.mode_numbers]]
        values += [*self.x.T, *self.x_next.T, *self.sd.T, self.nis, self.source]
        words = np.array([" ".join(flags) for flags in FLAG_WORDS], dtype=object)[self.flag_bits]
        chances = [] if self.probabilities is None else list(self.probabilities.T)
        values += [words, *chances]
        return frame(column_names(model, bool(chances)), values)


def frame(names: list[str], columns: list[Any]) -> "DataFrame":
    with extra("pandas", "to_frame"):
        from pandas import DataFrame
    return DataFrame(dict(enumerate(columns))).set_axis(names, axis=1)


def column_names(model: Model, inferred: bool) -> list[str]:
    states = [prefix + state for prefix in ("", "next_", "sd_") for state in model.states]
    return [
        "k",
        "t",
        "mode",
        *states,
        "nis",
        "source",
        "flags",
        *(f"p_{m}" for m in model.modes if inferred),
    ]


def triangle(n: int) -> int:
    return n * (n + 1) // 2


@cache
def places(n: int) -> Indices:
    """Where each element of a covariance stands in a row of details."""
    a, b = np.indices((n, n))
    at: Indices = np.where(a > b, a * (a + 1) // 2 + b, b * (b + 1) // 2 + a)
    return at


@cache
def diagonal(n: int) -> Indices:
    return places(n).diagonal().copy()


def as_details(cov: Floats, pivots: Floats) -> Floats:
    """One row, or a batch of them."""
    return np.concatenate([cov[..., np.tri(cov.shape[-1], dtype=np.bool_)], pivots], axis=-1)


def _log_likelihood(pivots: Floats, nis: Floats | float) -> Floats:
    present = pivots > 0
    logs = np.log(np.where(present, 2 * np.pi * pivots, 1)).sum(axis=-1)
    return np.where(present.any(axis=-1), -(logs + nis) / 2, 0.0)
