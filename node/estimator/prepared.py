"""A table laid out for stepping, as jf_table in kernel/jumpfilter_kernel.h has it."""

from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from ...gains_store.errors import InputError
from ...gains_store.riccati import (
    Bools,
    Floats,
    Indices,
    filtered_covariance,
    innovation_covariance,
    with_real_deviations,
)
from ...gains_store.table import Table

_BATCH = 2**18  # elements of Z at a time


class Sizes(NamedTuple):
    n: int
    m: int
    q: int
    modes: int
    states: int
    trie_states: int
    settled: bool


class Prepared(NamedTuple):
    """Entries are numbered s * modes + j. All arrays are contiguous and read-only."""

    sizes: Sizes
    indices: dict[str, int]  # of the modes
    A: Floats  # (modes, n, n), each transposed
    B: Floats  # (modes, q, n), each transposed
    C: Floats  # (modes, m, n)
    gains: Floats  # (entries, m, 2n + m): K, M and the whitener, each transposed
    covariances: Floats  # (entries, n, n) of the filtered state
    next: Indices  # (entries,)
    outage: Indices  # (modes,)
    possible: Bools  # (entries,)
    allowed: Bools  # (modes + 1, modes): [1 + last mode, mode]
    measured: Bools  # (modes, m)
    angles: Bools  # (m,)
    blank: Floats  # (modes,) added to the NIS: NaN if the mode measures nothing, else 0


_prepared: WeakKeyDictionary[Table, Prepared] = WeakKeyDictionary()


def prepare(table: Table) -> Prepared:
    """Worked out once for each table."""
    if table not in _prepared:
        _prepared[table] = _prepare(table)
    return _prepared[table]


def _prepare(table: Table) -> Prepared:
    model, (gains, covariances) = table.model, _entry_matrices(table)
    N, m, n = model.C.shape
    arrays: dict[str, Any] = {
        "A": model.A.mT,
        "B": model.B.mT,
        "C": model.C,
        "gains": gains.reshape(-1, m, 2 * n + m),
        "covariances": covariances.reshape(-1, n, n),
        "next": table.next.ravel(),
        "outage": table.outage_steps,
        "possible": table.possible.ravel(),
        "allowed": np.vstack([np.ones(N), model.transition]) > 0,
        "measured": model.measured,
        "angles": model._is_angle,
        "blank": np.where(model.measured.any(axis=1), 0, np.nan),
    }
    for name, array in arrays.items():
        arrays[name] = np.require(array, requirements=["C", "A"])
        arrays[name].flags.writeable = False
    sizes = Sizes(n, m, len(model.inputs), N, len(table.next), table.trie_states, table.settled)
    return Prepared(sizes, {name: j for j, name in enumerate(model.modes)}, **arrays)


def _entry_matrices(table: Table) -> tuple[Floats, Floats]:
    model = table.model
    _, m, n = model.C.shape
    gains = np.empty((*table.next.shape, m, 2 * n + m))
    covariances = np.empty(table.Z.shape)
    size = max(1, _BATCH // model.A.size)
    for start in range(0, len(gains), size):
        at = slice(start, start + size)
        try:
            root = np.linalg.cholesky(innovation_covariance(model.system, table.Z[at]))
        except np.linalg.LinAlgError:
            raise InputError("the table holds a Z that is no covariance") from None
        whitener = np.tril(np.linalg.solve(root, np.eye(m)))  # the NIS is |whitener e|^2
        gains[at] = np.concatenate([table.K[at], table.M[at], whitener], axis=-2).mT
        P = filtered_covariance(model.system, table.Z[at], table.K[at])
        covariances[at] = with_real_deviations(P)
    return gains, covariances
