"""Simulated steps for testing an exported filter, and what single precision loses on them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..gains_store.riccati import Floats, variances
from ..gains_store.table import Table
from ..node.estimator import Estimator
from ..node.estimator.export import Vectors
from ..node.estimator.kalman import wrap
from .plant import Plant

GATE = 8.0
_RUNAWAY = 1e4  # standard deviations from its start, at which an unstable plant is started again


def make_vectors(table: Table, steps: int) -> Vectors:
    """The estimator's results on the model's own plant, with some missing data and outliers."""
    model, random = table.model, np.random.default_rng(0)
    estimator = Estimator(table, GATE, table_only=True)
    rows: list[tuple[Any, ...]] = []
    spread = np.sqrt(variances(table.Z).max(axis=(0, 1)))
    length = len(table.mse) - 1 if table.finite else steps
    while len(rows) < steps:
        plant, u = Plant(model, seed=len(rows)), np.zeros(len(model.inputs))
        estimator.reset()
        for k in range(min(length, steps - len(rows))):
            _, mode, x, outputs = plant.observe()
            if k and np.any(np.abs(x - model.initial_state) > _RUNAWAY * spread + 1e-9):
                break
            y = np.array(outputs, dtype=np.float64)
            y += {23: np.nan, 47: 1e3 * (spread.max() + np.abs(y))}.get(len(rows) % 50, 0)
            estimate = estimator.step(mode, y, u)
            flags = np.uint8(("missing" in estimate.flags) + 2 * ("rejected" in estimate.flags))
            rows.append(
                (k == 0, np.int32(model.mode_index(mode)), y, u, flags, estimate.x, estimate.sd)
            )
            u = random.standard_normal(len(u))
            plant.advance(u.tolist())
    return Vectors(*map(np.array, zip(*rows, strict=True)))


def rounding_loss(data: Mapping[str, Any], vectors: Vectors) -> Floats:
    """|x - Python's x| at each step, with all arithmetic in the exported arrays' dtype."""
    A, B, C, gains, measured = (data[key] for key in ("A", "B", "C", "gains", "measured"))
    N, _, n = C.shape
    losses, x, state, last = [], data["initial_state"], 0, 0
    for start, j, y, u, flags, exact, _ in zip(*vectors, strict=True):
        if start:
            x, state = data["initial_state"], 0
        else:
            x = x + u.astype(A.dtype) @ B[last]
        correction = np.zeros(2 * n, A.dtype)
        if not flags:
            e = np.where(measured[j], y, 0).astype(A.dtype) - C[j] @ x
            correction = np.where(data["angles"], wrap(e), e) @ gains[state * N + j]
        losses.append(np.abs(x + correction[:n] - exact))
        x, state, last = x @ A[j] + correction[n : 2 * n], data["next"][state * N + j], j
    return np.array(losses)
