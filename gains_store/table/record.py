"""The gain table: a finite-state machine that reads modes."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError, shown
from ..model import Model
from ..model.schedule import MAX_CHAIN, Schedule, Waits, chain_size, chained, schedule
from ..riccati import Bools, Floats, Indices

END = -1  # in `next`: the end of a finite trie
REJOIN = 1.05  # a trie has `settled` if it hands on at most this many times the steady Z
MAX_TABLE_BYTES = 512 * 2**20

# The arrays that have an axis for the chain's modes: the first, and the second.
BY_MODE = ("outage_steps", "outage_covariance")
BY_ENTRY = ("next", "possible", "K", "M", "Z")


@dataclass(frozen=True, eq=False, repr=False)
class Table:
    """Gains for each machine state s and mode j. One entry (s, j) counts as one gain.

    The machine starts in state 0. The first `trie_states` states are the trie, which is passed
    once. The others are the steady part, which runs for ever. Either may be absent.
    An extended model has no gains, so its table has no states, and only holds the model.
    """

    model: Model
    options: Mapping[str, Any]  # how it was compiled
    next: Indices  # (s, j) -> the next machine state, or END
    K: Floats  # (s, j, n, m) filter gain
    M: Floats  # (s, j, n, m) predictor gain
    Z: Floats  # (s, j, n, n) error covariance of the prior
    possible: Bools  # (s, j); false for histories of probability 0, whose Z is a stand-in
    outage_steps: Indices  # (j,) the length of stay from which Z is too small; 0 for never
    outage_covariance: Floats  # (j, n, n) the error covariance at that step of the stay
    trie_states: int
    settled: bool  # whether the steady Z already holds where the trie ends
    mse: Floats  # of the prior, at steps 0 to the horizon
    steady_mse: float | None
    waits: Waits = ()  # for each sensor, the steps at which its report may be overdue

    def __post_init__(self) -> None:
        check_waits(self.model, self.waits)
        states = len(self.next) if self.next.ndim else 0
        self._check_and_freeze_arrays(states)
        self._check_machine(states)

    def _check_and_freeze_arrays(self, states: int) -> None:
        for name, (dtype, shape) in array_layout(self.chain, states, self.mse.size).items():
            array = getattr(self, name)
            if array.dtype != dtype or array.shape != shape:
                raise InputError(
                    f"{name} must be {dtype} of shape {shape}, "
                    f"found {array.dtype.str} of shape {array.shape}"
                )
            if not np.isfinite(array).all():
                raise InputError(f"{name} holds numbers that are not finite")
            array.flags.writeable = False

    def _check_machine(self, states: int) -> None:
        if self.model.equations and states == self.trie_states == 0:
            return
        self.model.require_linear("a table with gains")
        if states == 0 or not 0 <= self.trie_states <= states:
            raise InputError(f"a table of {states} states cannot have {self.trie_states} in a trie")
        lowest = END if self.finite else 0
        if self.next.min() < lowest or self.next.max() >= states:
            raise InputError(f"next points outside the table's {states} states")
        if np.any(self.next[self.trie_states :] < self.trie_states):
            raise InputError("next leads from the steady part back into the trie")

    def __repr__(self) -> str:
        return f"<Table of {self.gains} gains for {self.model.name!r}>"

    @property
    def chain(self) -> Model:
        """The model whose modes number the entries: with sensors, those say what arrives too."""
        return self.model if self.model.equations else chained(self.model, self.waits)

    @property
    def schedule(self) -> Schedule:
        """Of a model with sensors."""
        return schedule(self.model, self.waits)

    def check_dt(self, dt: float | None) -> None:
        if dt not in (None, self.model.dt):
            raise InputError("a table is for its own dt; give --dt to `compile`, or use the model")

    def for_chain(self) -> "Table":
        """The gains for reports on time, for an estimator that is told the chain's modes."""
        if not self.waits:
            return replace(self, model=self.chain) if self.model.sensors else self
        plan = self.schedule
        modes = plan.on_time_modes
        arrays = {name: getattr(self, name)[modes] for name in BY_MODE}
        arrays |= {name: getattr(self, name).take(modes, axis=1) for name in BY_ENTRY}
        return replace(self, model=plan.on_time, waits=(), **arrays)

    @property
    def gains(self) -> int:
        return self.next.size

    @property
    def finite(self) -> bool:
        """Whether the table ends with its trie."""
        return self.trie_states == len(self.next)


def without_gains(model: Model) -> Table:
    """An extended model's table."""
    arrays = empty_arrays(model, states=0, steps=0)
    return Table(model, {}, trie_states=0, settled=False, steady_mse=None, **arrays)


def runnable(source: Table | Model) -> Table | Model:
    """What an estimator runs: of a table without gains, that is its model."""
    return source.model if isinstance(source, Table) and source.gains == 0 else source


def check_waits(model: Model, waits: Waits) -> None:
    if not waits:
        return
    are_counts = all(type(wait) is int and wait >= 0 for wait in waits)
    if not are_counts or len(waits) != len(model.output_sensors):
        raise InputError(f"waits must be a count of steps for each sensor, found {shown(waits)}")
    if chain_size(model, waits) > MAX_CHAIN:
        raise InputError(f"waits of {shown(waits)} make a chain of over {MAX_CHAIN:,} modes")


class ArrayLayout(NamedTuple):
    """How one of a table's arrays is stored."""

    dtype: str
    shape: tuple[int, ...]


def array_layout(chain: Model, states: int, steps: int) -> dict[str, ArrayLayout]:
    """Each of a table's arrays, in the order of the file."""
    N, m, n = chain.C.shape
    return {
        "mse": ArrayLayout("<f8", (steps,)),
        "outage_steps": ArrayLayout("<i4", (N,)),
        "outage_covariance": ArrayLayout("<f8", (N, n, n)),
        "next": ArrayLayout("<i4", (states, N)),
        "possible": ArrayLayout("|b1", (states, N)),
        "K": ArrayLayout("<f8", (states, N, n, m)),
        "M": ArrayLayout("<f8", (states, N, n, m)),
        "Z": ArrayLayout("<f8", (states, N, n, n)),
    }


def empty_arrays(chain: Model, states: int, steps: int) -> dict[str, Any]:
    """A table's arrays by name, filled with zeros."""
    layouts = array_layout(chain, states, steps)
    return {name: np.zeros(layout.shape, layout.dtype) for name, layout in layouts.items()}


def bytes_per_gain(model: Model) -> int:
    """4 for `next`, 1 for `possible`, and 8 for each element of K, M and Z."""
    m = len(model.outputs)
    n = len(model.states)
    return 4 + 1 + 8 * (2 * n * m + n * n)
