"""Simulated steps for testing an exported filter, and what rounding does to them."""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...gains_store.errors import InputError
from ...gains_store.model import Model, wrap
from ...gains_store.riccati import Floats, variances
from ...gains_store.table import Table
from ...node.estimator.export.sources import TEST_GATE, Vectors
from ...node.estimator.export.target import Target
from ...node.estimator.flags import Flag, flag_bits
from ...node.estimator.gate import make_gate
from ...node.estimator.memory import Memory
from ...node.estimator.reference.stepper import Stepper
from ...node.estimator.rows import ANY_MODE
from ...node.estimator.runner import Runner
from ..plant.plant import Plant

_RUNAWAY = 1e4  # standard deviations from its start, at which an unstable plant is started again
_MOST_PARTS = 32  # of a step of the plant; an export would take long with more
_TRIALS = 8  # ways to round, from which the self-test's tolerance is taken
_MARGIN = 8  # the tolerance is this many times what those trials showed
# In each period of steps, one has no measurement and one has an outlier.
_FAULT_PERIOD = 50
_MISSING_STEP = 23
_OUTLIER_STEP = 47
_OUTLIER_SIZE = 1e3  # times the spread of the states and the size of the output
# Where modes are inferred, only the first steps of each period report theirs.
_MODE_PERIOD = 20
_REPORTED_STEPS = 5


class _Row(NamedTuple):
    """One step of `Vectors`."""

    start: bool
    mode: int  # or ANY_MODE
    y: Floats
    u_prev: Floats
    flags: int
    x: Floats
    sd: Floats


class _Playing(NamedTuple):
    """How the plant is played for a target."""

    model: Model
    spread: Floats  # (n,) the scale of each state's error
    longest_run: int  # steps before the plant and the filter start again


def _runner(target: Target) -> Runner:
    gate = target.gate or TEST_GATE
    return Runner(
        target.source,
        gate,
        patience=target.patience,
        table_only=target.table_only,
        infer_mode=target.infer_mode,
    )


def _mode_name(model: Model, number: int) -> str | None:
    return None if number == ANY_MODE else model.modes[number]


def make_vectors(target: Target, steps: int) -> Vectors:
    """The estimator's results on the model's own plant, with some missing data and outliers."""
    playing = _playing(target, steps)
    if playing.model.equations:
        with suppress(InputError):
            return _played(target, playing, steps)
        # It has left the range of its equations, or is stiff. Its tangent tests the code as well.
        playing = playing._replace(model=replace(playing.model, equations=None))
    return _played(target, playing, steps)


def _played(target: Target, playing: _Playing, steps: int) -> Vectors:
    model = playing.model
    random = np.random.default_rng(0)
    runner = _runner(target)
    rows: list[_Row] = []
    while len(rows) < steps:
        plant = Plant(model, seed=len(rows), wanders=False, most_parts=_MOST_PARTS)
        origin = np.array(plant.observe().x)
        u = np.zeros(len(model.inputs))
        runner.start()
        for k in range(min(playing.longest_run, steps - len(rows))):
            sample = plant.observe()
            # The constant lets a state that has no spread move by rounding.
            if np.any(np.abs(sample.x - origin) > _RUNAWAY * playing.spread + 1e-9):
                break
            y = _damaged(np.array(sample.y, dtype=np.float64), len(rows), playing.spread)
            hidden = target.infer_mode and len(rows) % _MODE_PERIOD >= _REPORTED_STEPS
            mode = ANY_MODE if hidden else model.mode_index(sample.mode)
            estimate = runner.step(_mode_name(model, mode), y, u)
            flags = flag_bits(estimate.flags) & ~Flag.INFERRED  # which an export leaves out
            rows.append(_Row(k == 0, mode, y, u, flags, estimate.x, estimate.sd))
            u = np.array(plant.steered(random.standard_normal(len(u)).tolist()))
            plant.advance(u.tolist())
    return Vectors(
        starts=np.array([row.start for row in rows]),
        modes=np.array([row.mode for row in rows], np.int32),
        y=np.array([row.y for row in rows]),
        u_prev=np.array([row.u_prev for row in rows]),
        flags=np.array([row.flags for row in rows], np.uint16),
        x=np.array([row.x for row in rows]),
        sd=np.array([row.sd for row in rows]),
    )


def _playing(target: Target, steps: int) -> _Playing:
    model = target.model
    table = target.source
    if not isinstance(table, Table):
        return _Playing(model, np.sqrt(target.design.usual, dtype=np.float64), steps)

    spread = np.sqrt(variances(table.Z).max(axis=(0, 1)))
    longest_run = steps
    if target.table_only and table.finite:  # it has no gains past its horizon
        longest_run = len(table.mse) - 1
    if target.table_only and not table.trie_states:  # from a wider prior it may never lock on
        likeliest_mode = table.chain.initial_mode.argmax()
        model = replace(model, initial_covariance=table.Z[0, likeliest_mode])
    return _Playing(model, spread, longest_run)


def _damaged(y: Floats, step: int, spread: Floats) -> Floats:
    damage: Floats | float = 0.0
    if step % _FAULT_PERIOD == _MISSING_STEP:
        damage = np.nan
    elif step % _FAULT_PERIOD == _OUTLIER_STEP:
        damage = _OUTLIER_SIZE * (spread.max() + np.abs(y))
    return y + damage


def rounding_loss(target: Target, vectors: Vectors) -> Floats:
    """|x - Python's x| at each step, with all numbers and all arithmetic in the target's type."""
    model = target.model
    gate = make_gate(target.gate or TEST_GATE, target.patience, len(model.outputs))
    memory = Memory(target.design)
    stepper = Stepper(target.design, gate, memory)
    ys = target.rounded("y", vectors.y)
    us = target.rounded("u", vectors.u_prev)

    rounded_x = []
    for start, mode, y, u_prev in zip(vectors.starts, vectors.modes, ys, us, strict=True):
        if start:
            memory.start()
        estimate = stepper.step(_mode_name(model, mode), y, u_prev, None, None)
        rounded_x.append(np.full(len(model.states), np.inf) if estimate is None else estimate.x)
    return _distance(model, np.array(rounded_x), vectors.x)


def _distance(model: Model, x: Floats, other: Floats) -> Floats:
    """By state, and on the circle for an angle."""
    apart = x - other
    return np.abs(np.where(model.is_angle_state, wrap(np.nan_to_num(apart)), apart))


def tolerance(target: Target, vectors: Vectors) -> Floats:
    """How far each state of a correct filter may be from the vectors, however its compiler rounds.

    Rounding moves each sum by about epsilon times the size of its terms. The filter then carries
    that from state to state: a small error in a large angle is a large one in its rate. So the
    vectors are filtered again with such errors put in, both steady and random, as constants and
    arithmetic give them. Rounding in the gains adds a small share of the sd.
    """
    model = target.model
    n = len(model.states)
    m = len(model.outputs)
    epsilon = float(np.finfo(target.precision.dtype).eps)

    # The sizes of the terms in A x + B u + x, and in C x + D u - y.
    modes = vectors.modes
    x = np.abs(vectors.x)[..., None]
    u = np.abs(vectors.u_prev)[..., None]
    state_terms = (np.abs(model.A[modes]) @ x + np.abs(model.B[modes]) @ u + x)[..., 0]
    predicted_terms = (np.abs(model.C[modes]) @ x + np.abs(model.D[modes]) @ u)[..., 0]
    state_rounding = epsilon * state_terms
    output_rounding = epsilon * (predicted_terms + np.abs(vectors.y))

    runner = _runner(target)
    random = np.random.default_rng(0)
    moved = np.zeros(n)
    for trial in range(_TRIALS):
        # Every other trial draws signs for each step. The rest keep one set for all steps.
        sets_of_signs = len(modes) if trial % 2 else 1
        signs = random.choice([-1, 1], (sets_of_signs, n + m))
        state_errors = state_rounding * signs[:, :n]
        output_errors = output_rounding * signs[:, n:]
        disturbed_x = _filter_disturbed(runner, model, vectors, state_errors, output_errors)
        moved = np.maximum(moved, _distance(model, disturbed_x, vectors.x).max(axis=0))

    from_gains = epsilon**0.5 * np.median(vectors.sd, axis=0)
    allowed: Floats = _MARGIN * (moved + state_rounding.max(axis=0)) + from_gains
    return allowed


def _filter_disturbed(
    runner: Runner,
    model: Model,
    vectors: Vectors,
    state_errors: Floats,
    output_errors: Floats,
) -> Floats:
    """Each step's x, if these errors are added to its measurement and to its prediction."""
    xs = np.empty(vectors.x.shape)
    for k, mode in enumerate(vectors.modes):
        if vectors.starts[k]:
            runner.start()
        y = vectors.y[k] + output_errors[k]
        xs[k] = runner.step(_mode_name(model, mode), y, vectors.u_prev[k]).x
        runner.nudge(state_errors[k])
    return xs
