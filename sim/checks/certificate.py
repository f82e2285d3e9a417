"""What is known of a table before it runs. All of it is worked out from the gains themselves."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ...gains_store.errors import InputError, shown
from ...gains_store.model import Model
from ...gains_store.model.schedule import mode_groups, on_time_chain
from ...gains_store.recursion import Progress, quiet
from ...gains_store.recursion.assessment import error_radius, stability
from ...gains_store.recursion.chain import RESTART, mode_chain
from ...gains_store.recursion.kalman_limit import KalmanErrors, kalman_errors
from ...gains_store.recursion.steady import Steady
from ...gains_store.recursion.structure import learnt, unobservable
from ...gains_store.riccati import Bools, Floats, variances
from ...gains_store.table import Table
from . import notes
from .expectations import steady_part
from .live import Live, play_live
from .pair import Tally
from .service import Service, observe

_SLOWEST_DECAY = 1e-13  # of the error in a step; it keeps the memory of a marginal table finite
_MEMORIES_NEEDED = 4  # a simulated run that is shorter than this gets a note


@dataclass(frozen=True)
class Errors:
    """Mean squares of the error of x_next."""

    kalman: float
    kalman_error: float  # its standard error
    estimator: float | None  # the default estimator's; None where the simulation cannot tell

    @property
    def excess(self) -> float:
        """The share by which the estimator's is above the Kalman filter's."""
        if not (self.estimator and self.kalman):
            return 0.0
        return self.estimator / self.kalman - 1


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
    on_table: float | None = None  # of a live node, with the sensors' delays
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
    # Where some sensor's reports come later than others:
    live: Live | None = None
    on_table_on_time: float | None = None


def certify(table: Table, progress: Progress = quiet) -> Certificate:
    """A table's error and stability, beside the Kalman filter's. It takes a few seconds."""
    if not isinstance(table, Table):
        raise InputError(f"expected a Table, as compile_table gives, found {shown(table)}")
    table.model.require_linear("a certificate")
    certificate = _about_the_model(table)
    if table.finite:
        return replace(certificate, on_table=0.0)
    certificate = _on_time(certificate, table, progress)
    # A live run begins settled, which an estimator never is if it has no long run to try.
    if certificate.unobservable or _still_learning(on_time_chain(table.model, table.waits)):
        return certificate
    live = play_live(table, table.model, seed=0, progress=progress)
    if live is None:
        return certificate
    return replace(
        certificate,
        live=live,
        on_table=live.on_table,
        on_table_error=live.on_table_error,
        on_table_on_time=certificate.on_table,
    )


def _on_time(certificate: Certificate, table: Table, progress: Progress) -> Certificate:
    """Add the figures of the steady part and of the estimator, where no report is delayed."""
    groups = mode_groups(table.model, table.waits)
    # From here on the modes are those of the chain, which for sensors are their phases.
    table = table.for_chain()
    model = table.model
    machine, run = steady_part(table)
    progress("Finding the spectral radius", None)
    radius = error_radius(machine, run)
    kalman = None
    if not certificate.unobservable:
        kalman = kalman_errors(model, machine, run, radius, progress)
    certificate = _with_table_alone(certificate, table, machine, radius, kalman)
    if kalman is None:
        return _with_note(certificate, notes.NO_LIMIT)
    if certificate.gap is None:
        certificate = _with_note(certificate, notes.NO_GAP)

    # While the estimator learns a constant it keeps to exact steps, so it has no long run to try.
    learning = _still_learning(model)
    memory = 1 / max(1 - radius, _SLOWEST_DECAY)
    service = observe(table, [] if learning else kalman.samples, memory, progress)
    if not learning and service.first_on_table is None:
        certificate = _with_note(certificate, notes.UNREACHED.format(service.waited))
    if not learning and service.length < _MEMORIES_NEEDED * memory:
        certificate = _with_note(certificate, notes.SHORT.format(memory, service.length))
    figures = _Figures(model, kalman, service.tally, learning)
    return _with_estimator(certificate, figures, groups, service)


def _about_the_model(table: Table) -> Certificate:
    chain = on_time_chain(table.model, table.waits)
    unseen = unobservable(chain)
    constants = learnt(chain).constants
    return Certificate(
        unobservable=unseen,
        constants=constants,
        notes=notes.before_running(table, unseen, constants),
    )


def _with_note(certificate: Certificate, note: str) -> Certificate:
    return replace(certificate, notes=(*certificate.notes, note))


def _with_table_alone(
    certificate: Certificate,
    table: Table,
    machine: Steady,
    radius: float,
    kalman: KalmanErrors | None,
) -> Certificate:
    """Add the exact figures of the steady part, and the Kalman limit beside them."""
    states = table.model.states
    if certificate.constants:  # the error in a constant never decays
        radius = max(radius, 1.0)
    mse_by_state = np.einsum("sj,sja->a", machine.p, variances(machine.W)).tolist()
    weighted = None
    if table.options.get("weights") is not None:
        weights = np.array(table.options["weights"], dtype=np.float64)
        weighted = {"steady_mse": machine.cost(weights), **_limit_fields(kalman, weights)}
    return replace(
        certificate,
        steady_mse=table.steady_mse,
        mse_by_state=dict(zip(states, mse_by_state, strict=True)),
        spectral_radius=radius,
        stability=stability(radius),
        weighted=weighted,
        **_limit_fields(kalman, np.ones(len(states))),
    )


def _limit_fields(kalman: KalmanErrors | None, weights: Floats) -> dict[str, Any]:
    """The Kalman limit with these weights on the states, under the certificate's names."""
    if kalman is None:
        return {"kalman_limit": None, "kalman_limit_error": None, "gap": None}
    limit = kalman.limit(weights)
    return {"kalman_limit": limit.value, "kalman_limit_error": limit.error, "gap": limit.gap}


def _still_learning(model: Model) -> bool:
    """Whether a constant is uncertain. Its variance then never comes down to the table's 0."""
    doubt = variances(model.initial_covariance) + variances(model.Q).sum(axis=0)
    return any(doubt[model.states.index(state)] for state in learnt(model).constants)


class _Figures:
    """The default estimator's errors, over any mix of the chain's modes and states.

    Each is the Kalman filter's, times the ratio of the two in the simulation. The ratios are
    sampled far more sharply than the errors are.
    """

    def __init__(self, model: Model, kalman: KalmanErrors, tally: Tally, learning: bool) -> None:
        self._states = model.states
        self._chain = mode_chain(model)
        self._kalman = kalman
        self.long_run = kalman.shares  # the weight of each mode
        # An estimator that is still learning is the Kalman filter, so it needs no simulation.
        self._known = (tally.steps > 0) | (self._chain.lasting & learning)
        self._ratios = 1 + tally.excess / np.where(tally.kalman > 0, tally.kalman, np.inf)
        self._on_table = tally.on_table / np.where(tally.steps > 0, tally.steps, 1)

    def on_table(self, mode_weights: Floats) -> float:
        return float(mode_weights @ self._on_table)

    def total(self, mode_weights: Floats) -> Errors:
        return self._errors(mode_weights, np.ones(len(self._states)))

    def by_state(self, mode_weights: Floats) -> dict[str, Errors]:
        alone = np.eye(len(self._states))
        return {name: self._errors(mode_weights, alone[i]) for i, name in enumerate(self._states)}

    def in_mode(self, group: Bools) -> ModeErrors | None:
        """`group` marks the chain's modes that make one of the user's. None if it is never met."""
        chain = self._chain
        if (group & chain.lasting).any():
            members = group & chain.lasting
            shares = self.long_run
            expected_steps = None
        elif (group & chain.phases).any():
            members = group & chain.phases
            shares = chain.shares
            # A phase has only the share that the chain's rare restarts give it.
            expected_steps = float(chain.shares @ members / RESTART)
        else:
            return None

        weights = np.where(members, np.maximum(shares, 1e-300), 0)  # so that the sum is not 0
        weights = weights / weights.sum()
        total = self.total(weights)
        return ModeErrors(
            kalman=total.kalman,
            kalman_error=total.kalman_error,
            estimator=total.estimator,
            share=float(self.long_run @ members),
            steps=expected_steps,
            on_table=self.on_table(weights) if self._known[members].all() else None,
            by_state=self.by_state(weights),
        )

    def _errors(self, mode_weights: Floats, state_weights: Floats) -> Errors:
        cells = np.outer(mode_weights, state_weights)
        lasting = bool(mode_weights @ self._chain.lasting)
        limit = self._kalman.estimate(cells, lasting)
        if not self._known[mode_weights > 0].all():
            return Errors(limit.value, limit.error, None)

        # The ratio of each mode and state counts by its part in the Kalman filter's error.
        parts = cells * self._kalman.direct.mean(axis=0).clip(0)
        ratio = float(np.sum(parts * self._ratios) / parts.sum()) if parts.any() else 1.0
        return Errors(limit.value, limit.error, limit.value * ratio)


def _with_estimator(
    certificate: Certificate, figures: _Figures, groups: dict[str, Bools], service: Service
) -> Certificate:
    """Add the figures of the default estimator. `groups` has the chain's modes for each name."""
    by_mode = {}
    for name, group in groups.items():
        errors = figures.in_mode(group)
        if errors is not None:
            by_mode[name] = errors
    by_state = figures.by_state(figures.long_run)
    return replace(
        certificate,
        estimator_mse=figures.total(figures.long_run).estimator,
        by_state=by_state,
        by_mode=by_mode,
        worst_state=max(by_state, key=lambda name: by_state[name].excess),
        worst_mode=max(by_mode, key=lambda name: by_mode[name].excess),
        on_table=min(figures.on_table(figures.long_run), 1.0),
        on_table_error=service.on_table_error,
        first_on_table=service.first_on_table,
    )
