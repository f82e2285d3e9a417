"""What a step needs of each entry of a table, beyond its gains."""

from typing import Any

import numpy as np

from ....gains_store.errors import InputError
from ....gains_store.riccati import (
    Floats,
    filtered_covariance,
    innovation_covariance,
    predicted_covariance,
    with_real_deviations,
)
from ....gains_store.table import Table
from ..factors import aligned, as_triangle, factorise, padded
from .bounds import bound_arrays
from .sensors import marginal_whiteners

# Elements of Z that are worked on at a time. A node keeps the memory that it once held, so a batch
# is small: the least, or for a large table a hundredth of it, up to the most.
_LEAST_BATCH = 2**13
_MOST_BATCH = 2**18
_BATCHES = 100


def entry_arrays(table: Table, usual: Floats, watched: bool) -> dict[str, Any]:
    """The fields of Design that have a row for each entry, or for each of the steady part."""
    states = len(table.next)
    by_state: dict[str, Floats] = {}
    for batch in _batches(table, states):
        for name, part in _of_states(table, batch, watched).items():
            if name not in by_state:
                by_state[name] = aligned((states, *part.shape[1:]), np.float64)
            by_state[name][batch] = part
    if watched:
        steady = _batches(table, states - table.trie_states)
        by_state |= bound_arrays(table, usual, steady)._asdict()
    modes = len(table.chain.modes)
    return {name: X.reshape(len(X) * modes, *X.shape[2:]) for name, X in by_state.items()}


def _batches(table: Table, count: int) -> list[slice]:
    """Over so many machine states."""
    elements = table.chain.A.size  # of Z, in one state
    share = min(len(table.next) // _BATCHES, _MOST_BATCH // elements)
    size = max(1, _LEAST_BATCH // elements, share)
    return [slice(start, start + size) for start in range(0, count, size)]


def _of_states(table: Table, states: slice, watched: bool) -> dict[str, Floats]:
    system = table.chain.system
    Z = table.Z[states]
    K = table.K[states]
    M = table.M[states]
    try:
        root = np.linalg.cholesky(innovation_covariance(system, Z))
    except np.linalg.LinAlgError:
        raise InputError("the table holds a Z that is no covariance") from None
    whitener = np.tril(np.linalg.solve(root, np.eye(root.shape[-1])))  # the NIS is |whitener e|^2
    arrays = {
        "gains": padded(np.concatenate([M, K, whitener], axis=-2).mT),
        "pivots": root.diagonal(axis1=-2, axis2=-1) ** 2 * table.chain.measured,
        "covariances": as_triangle(with_real_deviations(filtered_covariance(system, Z, K))),
    }
    if table.model.sensors:
        arrays["marginals"] = marginal_whiteners(table, Z)
    if watched:
        arrays["handed"] = padded(factorise(predicted_covariance(system, Z, M)))
    else:
        arrays["prior_covariances"] = as_triangle(with_real_deviations(Z))
    return arrays
