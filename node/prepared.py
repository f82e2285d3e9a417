"""What a step needs besides the stored gains, worked out once for each table."""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from ..gains_store.errors import InputError
from ..gains_store.riccati import (
    Bools,
    Floats,
    filtered_covariance,
    innovation_covariance,
    with_real_deviations,
)
from ..gains_store.table import Table

_BATCH = 2**18  # elements of Z at a time


class Prepared(NamedTuple):
    """Entries are numbered s * modes + j."""

    gains: Floats  # (entries, m, 2n + m): the transposes of K, M and the whitener, side by side
    covariances: Floats  # (entries, n, n): of the filtered state
    angles: Bools  # (m,)


_prepared: WeakKeyDictionary[Table, Prepared] = WeakKeyDictionary()


def prepare(table: Table) -> Prepared:
    if table not in _prepared:
        _prepared[table] = _prepare(table)
    return _prepared[table]


def _prepare(table: Table) -> Prepared:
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
        whitener = np.linalg.solve(root, np.eye(m))  # the NIS is |whitener e|^2
        gains[at] = np.concatenate([table.K[at], table.M[at], whitener], axis=-2).mT
        P = filtered_covariance(model.system, table.Z[at], table.K[at])
        covariances[at] = with_real_deviations(P)
    gains.flags.writeable = covariances.flags.writeable = False
    angles = np.array([output in model.angles for output in model.outputs])
    return Prepared(gains.reshape(-1, m, 2 * n + m), covariances.reshape(-1, n, n), angles)
