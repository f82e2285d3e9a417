"""What is known of a steady machine before it runs: its error, its stability, and how far it is
from the Kalman filter. All of it is worked out from the gains themselves.
"""

from typing import Any

import numpy as np

from ..model import Model
from ..recursion import Progress, quiet
from ..recursion.assessment import error_radius, kalman_limit, stability
from ..recursion.long_run import LongRun
from ..recursion.steady import Steady
from ..riccati import Floats, predicted_covariance, variances
from ..table import Table


def steady_part(table: Table, plant: Model | None = None) -> tuple[Steady, LongRun]:
    """The table's steady machine, with the probabilities that the plant's chain gives it."""
    model, at = plant or table.model, slice(table.trie_states, None)
    next = table.next[at] - table.trie_states
    run, Z, M = LongRun(model, next), table.Z[at], table.M[at]
    return Steady(next, run.p, Z, table.K[at], M, predicted_covariance(model.system, Z, M)), run


def certify(table: Table, progress: Progress = quiet) -> dict[str, Any]:
    """The certificate of a table with a steady part, as plain data. docs/choosing.md has it."""
    model, (machine, run) = table.model, steady_part(table)
    progress("Finding the spectral radius", None)
    radius = error_radius(model, machine, run)

    def against_kalman(weights: Floats) -> dict[str, float]:
        limit = kalman_limit(model, machine, weights, radius, progress)
        return {"kalman_limit": limit.value, "kalman_limit_error": limit.error, "gap": limit.gap}

    by_state = np.einsum("sj,sja->a", machine.p, variances(machine.Z)).tolist()
    certificate = {
        "mse_by_state": dict(zip(model.states, by_state, strict=True)),
        **against_kalman(np.ones(len(model.states))),
        "spectral_radius": radius,
        "stability": stability(radius),
    }
    if table.options.get("weights") is not None:
        weights = np.array(table.options["weights"], dtype=np.float64)
        certificate["weighted"] = {"steady_mse": machine.cost(weights), **against_kalman(weights)}
    return certificate
