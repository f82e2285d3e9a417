"""Whether a loop will hold, and how far it will wander."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from math import inf

import numpy as np
from numpy.typing import ArrayLike

from ...gains_store.compiler import compile_table
from ...gains_store.errors import InputError, UnstableError, shown
from ...gains_store.model import Model
from ...gains_store.model.schedule import on_time_chain
from ...gains_store.recursion import Progress, quiet
from ...gains_store.recursion.assessment import error_radius, stability, true_covariances
from ...gains_store.recursion.kalman_limit import kalman_errors
from ...gains_store.recursion.stein import SingularError
from ...gains_store.riccati import Floats
from ...gains_store.table import Table
from ..checks.expectations import check_plant, steady_part
from ..checks.runs import model_of
from . import notes, playing
from .arguments import check_model, read_feedback, read_weights
from .gains import Weights, best_gains, closed
from .moments import Moments, Squares


@dataclass(frozen=True, eq=False)
class Loop:
    """docs/loop.md explains each field. What does not apply, or is not known, is None."""

    feedback: Floats | None  # (modes, inputs, states); None if no gains are stable
    spectral_radius: float
    stability: str
    rms: dict[str, float] = field(default_factory=dict)
    cost: float | None = None
    kalman_cost: float | None = None
    simulated: bool = False
    notes: tuple[str, ...] = ()


def loop(
    table: Table | Model,
    cost: Mapping[str, float] | None = None,
    feedback: ArrayLike | None = None,
    plant: Model | None = None,
    *,
    progress: Progress = quiet,
) -> Loop:
    """Close the loop with u = -F[mode] x, on the estimator's filtered x.

    table: or a model, which is compiled first.
    cost: a weight for the square of each state and input, by name. Those left out weigh 0.
    feedback: F, as (inputs, states) or with an axis for the modes. By default it is the optimum.
    plant: the true system, with other transitions, noises, or rates and losses of its sensors.
    """
    if not isinstance(table, Table | Model) or not isinstance(plant, Model | None):
        wrong = plant if isinstance(table, Table | Model) else table
        raise InputError(f"expected a Table or a Model, found {shown(wrong)}")
    model = model_of(table)
    check_model(model)
    if plant is not None:
        plant.require_linear("the closed loop")
        check_plant(model, plant)
    if isinstance(table, Table) and table.finite:
        raise InputError("a finite table has no long run; compile it without --finite")
    weights = None if cost is None else read_weights(model, cost)

    if feedback is not None:
        F = read_feedback(model, feedback)
    elif weights is None:
        raise InputError("give a cost, for which the best gains are found, or your own feedback")
    else:
        progress("Finding the best gains", None)
        F, is_stable = best_gains(model, weights)
        if not is_stable:
            radius = max(closed(model, F).radius(), 1)
            return _unbounded(model, None, radius, weights, notes.no_gains(model, F))
    return _judged(table, plant, F, weights, progress)


def _judged(
    source: Table | Model,
    plant: Model | None,
    F: Floats,
    weights: Weights | None,
    progress: Progress,
) -> Loop:
    truth = model_of(source) if plant is None else plant
    radius = closed(truth, F).radius()
    if radius >= 1:
        return _unbounded(truth, F, radius, weights, notes.unstable(truth, F))
    try:
        table = source if isinstance(source, Table) else compile_table(source, progress=progress)
    except UnstableError as error:
        return _unbounded(truth, F, inf, weights, notes.NO_ESTIMATOR.format(error))
    held = Loop(F, radius, "stable", notes=notes.about_a_stable_loop(truth, F))

    chain = on_time_chain(truth, table.waits)
    on_time = table.for_chain()
    if chain.modes != on_time.model.modes:  # its sensors have other phases
        return _simulated(held, table, truth, weights)
    machine, run = steady_part(on_time, None if plant is None else chain)
    progress("Finding the spectral radius", None)
    of_error = error_radius(machine, run)
    radius = max(radius, of_error)
    if of_error >= 1:
        return _unbounded(truth, F, radius, weights, notes.UNSTABLE_TABLE)

    moments = Moments(truth, F, machine, run)
    if plant is None:
        squares = moments.as_designed()
    else:
        Z = true_covariances(machine, run)
        try:
            squares = moments.on_this_plant(machine.Z if Z is None else Z)
        except SingularError:
            return _simulated(replace(held, spectral_radius=radius), table, truth, weights)
    held = _with_squares(replace(held, spectral_radius=radius), truth, squares, weights)

    kalman = weights and kalman_errors(chain, machine, run, of_error, progress)
    if not (weights and kalman):
        return held
    return replace(held, kalman_cost=moments.with_kalman(kalman.samples).cost(weights))


def _unbounded(
    model: Model, F: Floats | None, radius: float, weights: Weights | None, note: str
) -> Loop:
    rms = dict.fromkeys((*model.states, *model.inputs), inf)
    cost = None if weights is None else inf
    return Loop(F, radius, stability(radius), rms, cost, notes=(note,))


def _with_squares(held: Loop, model: Model, squares: Squares, weights: Weights | None) -> Loop:
    roots = np.sqrt(np.concatenate(squares)).tolist()
    rms = dict(zip((*model.states, *model.inputs), roots, strict=True))
    return replace(held, rms=rms, cost=None if weights is None else squares.cost(weights))


def _simulated(held: Loop, table: Table, plant: Model, weights: Weights | None) -> Loop:
    assert held.feedback is not None
    runs = playing.played(table, plant, held.feedback)
    by_run = np.array([np.concatenate(run) for run in runs])
    means = by_run.mean(axis=0)
    shares = by_run.std(axis=0, ddof=1) / np.sqrt(len(runs)) / np.where(means > 0, means, 1)
    note = notes.SIMULATED.format(steps=playing.RUNS * playing.STEPS, error=shares.max() / 2)
    held = replace(held, simulated=True, notes=(note, *held.notes))
    return _with_squares(held, plant, Squares(*np.split(means, [len(plant.states)])), weights)
