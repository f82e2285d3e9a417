"""What is known of a table before it runs. All of it is worked out from the gains themselves."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ...gains_store.compiler.options import why_too_large
from ...gains_store.errors import InputError, shown
from ...gains_store.model import Model
from ...gains_store.model.schedule import mode_groups, schedule
from ...gains_store.recursion import Progress, quiet
from ...gains_store.recursion.assessment import error_radius, stability
from ...gains_store.recursion.chain import RESTART, mode_chain
from ...gains_store.recursion.kalman_limit import KalmanErrors, Limit, kalman_errors
from ...gains_store.recursion.structure import learnt, unobservable
from ...gains_store.riccati import Bools, Floats, variances
from ...gains_store.table import Table
from .expectations import steady_part
from .service import Service, observe


@dataclass(frozen=True)
class Errors:
    """Mean squares of the error of x_next."""

    kalman: float
    kalman_error: float  # its standard error
    estimator: float | None  # the default estimator's; None where the simulation cannot tell

    @property
    def excess(self) -> float:
        """The share by which the estimator's is above the Kalman filter's."""
        return self.estimator / self.kalman - 1 if self.estimator and self.kalman else 0.0


@dataclass(frozen=True)
class ModeErrors(Errors):
    """Over the steps in one mode."""

    share: float  # of all steps, in the long run
    steps: float | None  # that it is expected to last, if it is a phase that is left for good
    on_table: float | None  # the share of its steps that the table serves
    by_state: dict[str, Errors]


@dataclass(frozen=True)
class Certificate:
    """docs/choosing.md explains each field. What does not apply, or is not known, is None."""

    # The default estimator, which leaves the table where that cannot be believed:
    estimator_mse: float | None = None
    by_state: dict[str, Errors] = field(default_factory=dict)
    by_mode: dict[str, ModeErrors] = field(default_factory=dict)
    worst_state: str | None = None
    worst_mode: str | None = None
    on_table: float | None = None
    on_table_error: float | None = None
    first_on_table: int | None = None
    # The table alone, as with table_only:
    steady_mse: float | None = None
    mse_by_state: dict[str, float] = field(default_factory=dict)
    spectral_radius: float | None = None
    stability: str | None = None
    gap: float | None = None
    weighted: dict[str, float | None] | None = None
    # The model:
    kalman_limit: float | None = None
    kalman_limit_error: float | None = None
    unobservable: tuple[str, ...] = ()
    constants: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()


def certify(table: Table, progress: Progress = quiet) -> Certificate:
    """A table's error and stability, beside the Kalman filter's. It takes a few seconds."""
    if not isinstance(table, Table):
        raise InputError(f"expected a Table, as compile_table gives, found {shown(table)}")
    model = table.chain
    known = Certificate(unobservable=unobservable(model), constants=learnt(model).constants)
    notes, groups = _notes_on_the_model(table, known), mode_groups(table.model)
    if table.finite:
        return replace(known, on_table=0.0, notes=notes)
    table = table.for_chain()

    machine, run = steady_part(table)
    progress("Finding the spectral radius", None)
    radius = error_radius(machine, run)
    errors = None if known.unobservable else kalman_errors(model, machine, run, radius, progress)
    by_state = np.einsum("sj,sja->a", machine.p, variances(machine.W)).tolist()
    known = replace(
        known,
        steady_mse=table.steady_mse,
        mse_by_state=dict(zip(model.states, by_state, strict=True)),
        spectral_radius=max(radius, 1.0) if known.constants else radius,
        stability=stability(max(radius, 1.0) if known.constants else radius),
        **_against(errors and errors.limit(np.ones(len(model.states)))),
    )
    if table.options.get("weights") is not None:
        weights = np.array(table.options["weights"], dtype=np.float64)
        limit = errors and errors.limit(weights)
        known = replace(known, weighted={"steady_mse": machine.cost(weights), **_against(limit)})
    if errors is None:
        return replace(known, notes=(*notes, _NO_LIMIT))

    learning, memory = _still_learning(model), 1 / max(1 - radius, 1e-13)
    service = observe(table, [] if learning else errors.samples, memory, progress)
    if known.gap is None:
        notes += (_NO_GAP,)
    if service.first_on_table is None and not learning:
        notes += (_UNREACHED.format(service.waited),)
    if service.length < 4 * memory and not learning:
        notes += (_SHORT.format(memory, service.length),)
    return replace(known, notes=notes, **_in_service(model, groups, errors, service, learning))


def _against(limit: Limit | None) -> dict[str, Any]:
    return dict(
        zip(("kalman_limit", "kalman_limit_error", "gap"), limit or [None] * 3, strict=True)
    )


def _still_learning(model: Model) -> bool:
    """Whether a constant is uncertain. Its variance then never comes down to the table's 0."""
    doubt = variances(model.initial_covariance) + variances(model.Q).sum(axis=0)
    return any(doubt[model.states.index(state)] for state in learnt(model).constants)


def _in_service(
    model: Model, groups: dict[str, Bools], errors: KalmanErrors, service: Service, learning: bool
) -> dict[str, Any]:
    chain, (steps, on_table, kalman, excess) = mode_chain(model), service.tally
    eye, met = np.eye(len(model.states)), (steps > 0) | (chain.lasting & learning)
    ratios = 1 + excess / np.where(kalman > 0, kalman, np.inf)
    served = on_table / np.where(steps > 0, steps, 1)

    def figures(modes: Floats, states: Floats) -> Errors:
        """Weights on both. The ratios are sampled far more sharply than the errors are."""
        cells, lasting = np.outer(modes, states), bool(modes @ chain.lasting)
        value, error, _ = errors.estimate(cells, lasting)
        parts = cells * errors.direct.mean(axis=0).clip(0)
        ratio = float(np.sum(parts * ratios) / parts.sum()) if parts.any() else 1.0
        return Errors(value, error, value * ratio if met[modes > 0].all() else None)

    by_mode = {}
    for name, group in groups.items():
        lasting = bool((group & chain.lasting).any())
        if not (members := group & (chain.lasting if lasting else chain.phases)).any():
            continue
        weights = np.where(
            members, np.maximum(errors.shares if lasting else chain.shares, 1e-300), 0
        )
        weights = weights / weights.sum()
        by_mode[name] = ModeErrors(
            **vars(figures(weights, eye.sum(axis=0))),
            share=float(errors.shares @ members),
            steps=None if lasting else float(chain.shares @ members / RESTART),
            on_table=float(served @ weights) if met[members].all() else None,
            by_state={name: figures(weights, eye[a]) for a, name in enumerate(model.states)},
        )
    by_state = {name: figures(errors.shares, eye[a]) for a, name in enumerate(model.states)}
    return {
        "estimator_mse": figures(errors.shares, eye.sum(axis=0)).estimator,
        "by_state": by_state,
        "by_mode": by_mode,
        "worst_state": max(by_state, key=lambda name: by_state[name].excess),
        "worst_mode": max(by_mode, key=lambda name: by_mode[name].excess),
        "on_table": min(float(errors.shares @ served), 1.0),
        "on_table_error": service.on_table_error,
        "first_on_table": service.first_on_table,
    }


def _notes_on_the_model(table: Table, known: Certificate) -> tuple[str, ...]:
    notes = []
    if known.unobservable:
        notes.append(_UNOBSERVABLE.format(", ".join(map(repr, known.unobservable))))
    if table.model.sensors and schedule(table.model).too_large:
        why = why_too_large(table.model)
        notes.append(f"{why[0].upper()}{why[1:]}. {_EXACT} `verify` measures its error.")
    elif table.options.get("exact"):
        notes.append(_EXACT if known.unobservable else _NOT_FOUND + _EXACT)
    if known.constants and not table.finite:
        notes.append(_CONSTANT.format(", ".join(map(repr, known.constants))))
    if table.options.get("interrupted"):
        notes.append("The search was interrupted, and this is the best table that it had found.")
    if table.options.get("out_of_effort"):
        notes.append(
            "The search ended at its bound on work. More --effort may find a better table."
        )
    return tuple(notes)


_UNOBSERVABLE = (
    "No output reveals the error in {}, and it never decays. So there is no steady error, and the "
    "published sd will say how large it has become."
)
_NOT_FOUND = "No stable table was found; more --effort or a larger --max-gains may find one. "
_EXACT = "This file runs on exact Kalman steps. It holds the gains of step 0 alone."
_CONSTANT = (
    "There is no process noise on {}, and no decay, as with a constant bias. In the long run a "
    "filter stops correcting that, so the table is only marginally stable, and the long-run "
    "figures take it as known. The estimator keeps to exact steps for as long as it is still "
    "learning, and --table-only would never learn. A little noise in Q would mend both."
)
_NO_LIMIT = "The Kalman filter's error was not estimated: the model is too large, or it has none."
_NO_GAP = (
    "The Kalman limit could not be estimated to 1%, so no gap is given. Rare paths carry much of "
    "the error, or the filter forgets too slowly."
)
_UNREACHED = "From the prior, the estimator had not reached the table after {:,} steps."
_SHORT = (
    "The filter remembers about {:,.0f} steps, and each simulated run had {:,}. So the estimator's "
    "excess may be larger than shown, and its share on the table smaller."
)
