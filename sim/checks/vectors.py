"""Simulated steps for testing an exported filter, and what rounding does to them."""

from dataclasses import replace
from typing import Any

import numpy as np

from ...gains_store.riccati import Floats, variances
from ...gains_store.table import Table
from ...node.estimator import Estimator
from ...node.estimator.estimate import FLAG_WORDS, INFERRED
from ...node.estimator.export.sources import TEST_GATE, Vectors
from ...node.estimator.export.target import Target
from ...node.estimator.gate import make_gate
from ...node.estimator.memory import Memory
from ...node.estimator.reference.stepper import Stepper
from ..plant.plant import Plant

_RUNAWAY = 1e4  # standard deviations from its start, at which an unstable plant is started again
_TRIALS = 8  # ways to round, from which the self-test's tolerance is taken


def _estimator(target: Target) -> Estimator:
    gate = target.gate or TEST_GATE
    return Estimator(
        target.source,
        gate,
        patience=target.patience,
        table_only=target.table_only,
        infer_mode=target.infer_mode,
    )


def make_vectors(target: Target, steps: int) -> Vectors:
    """The estimator's results on the model's own plant, with some missing data and outliers."""
    model, table, random = target.model, target.source, np.random.default_rng(0)
    estimator, length = _estimator(target), steps
    rows: list[tuple[Any, ...]] = []
    spread = np.sqrt(target.prepared.usual, dtype=np.float64)
    if isinstance(table, Table):
        spread = np.sqrt(variances(table.Z).max(axis=(0, 1)))
        length = len(table.mse) - 1 if table.finite and target.table_only else steps
        if target.table_only and not table.trie_states:  # from a wider prior it may never lock on
            model = replace(model, initial_covariance=table.Z[0, table.chain.initial_mode.argmax()])
    while len(rows) < steps:
        plant, u = Plant(model, seed=len(rows)), np.zeros(len(model.inputs))
        origin = np.array(plant.observe().x)
        estimator.reset()
        for k in range(min(length, steps - len(rows))):
            _, mode, x, outputs = plant.observe()
            if np.any(np.abs(x - origin) > _RUNAWAY * spread + 1e-9):
                break
            y = np.array(outputs, dtype=np.float64)
            y += {23: np.nan, 47: 1e3 * (spread.max() + np.abs(y))}.get(len(rows) % 50, 0)
            hidden = target.infer_mode and len(rows) % 20 >= 5
            estimate = estimator.step(None if hidden else mode, y, u)
            j = np.int32(-1 if hidden else model.mode_index(mode))
            flags = np.uint8(FLAG_WORDS.index(estimate.flags) & ~INFERRED)
            rows.append((k == 0, j, y, u, flags, estimate.x, estimate.sd))
            u = random.standard_normal(len(u))
            plant.advance(u.tolist())
    return Vectors(*map(np.array, zip(*rows, strict=True)))


def rounding_loss(target: Target, vectors: Vectors) -> Floats:
    """|x - Python's x| at each step, with all numbers and all arithmetic in the target's type."""
    model, memory, found = target.model, Memory(target.prepared, target.precision), []
    gate = make_gate(target.gate or TEST_GATE, target.patience, len(model.outputs))
    stepper = Stepper(target.prepared, gate, memory, target.precision)
    ys, us = target.rounded("y", vectors.y), target.rounded("u", vectors.u_prev)
    for start, j, y, u in zip(vectors.starts, vectors.modes, ys, us, strict=True):
        if start:
            memory.start()
        estimate = stepper.step((*model.modes, None)[j], y, u, None)
        found.append(np.full(len(model.states), np.inf) if estimate is None else estimate.x)
    loss: Floats = np.abs(found - vectors.x)
    return loss


def tolerance(target: Target, vectors: Vectors) -> Floats:
    """How far each state of a correct filter may be from the vectors, however its compiler rounds.

    Rounding moves each sum by about epsilon times the size of its terms. The filter then carries
    that from state to state: a small error in a large angle is a large one in its rate. So the
    vectors are filtered again with such errors put in, both steady and random, as constants and
    arithmetic give them. Rounding in the gains adds a small share of the sd.
    """
    model, estimator, random = target.model, _estimator(target), np.random.default_rng(0)
    epsilon, (_, m, n) = float(np.finfo(target.precision.dtype).eps), model.C.shape
    x, u, js = np.abs(vectors.x)[..., None], np.abs(vectors.u_prev)[..., None], vectors.modes
    states = (np.abs(model.A[js]) @ x + np.abs(model.B[js]) @ u + x)[..., 0]
    outputs = (np.abs(model.C[js]) @ x + np.abs(model.D[js]) @ u)[..., 0] + np.abs(vectors.y)
    sizes, moved = epsilon * np.hstack([states, outputs]), np.zeros(n)
    for trial in range(_TRIALS):
        errors = sizes * random.choice([-1, 1], (len(js) if trial % 2 else 1, n + m))
        for start, j, y, u_prev, exact, error in zip(
            vectors.starts, js, vectors.y, vectors.u_prev, vectors.x, errors, strict=True
        ):
            if start:
                estimator.reset()
            found = estimator.step((*model.modes, None)[j], y + error[n:], u_prev).x
            estimator.memory.x_next += error[:n]
            estimator.memory.bank_x += error[:n]
            moved = np.maximum(moved, np.abs(found - exact))
    from_gains = epsilon**0.5 * np.median(vectors.sd, axis=0)
    allowed: Floats = 8 * (moved + sizes[:, :n].max(axis=0)) + from_gains
    return allowed
