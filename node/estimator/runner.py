"""One filter, as the rest of the package drives it. Users meet it through Estimator or a stream."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ...gains_store.errors import InputError, shown
from ...gains_store.model import Model
from ...gains_store.riccati import Floats, predicted_covariance
from ...gains_store.table import Table
from . import arguments, backend
from .clock import Grid
from .design import Use, prepare, with_every_pair
from .estimate import Estimate
from .estimates import Estimates
from .factors import as_sum, factorise, padded, triangle_size
from .forecast import Forecast, Mixture, forecast, one_step
from .gate import PATIENCE, make_gate
from .memory import BANKED, Checkpoint, Memory
from .moves import Moves, Starts, contiguous, room_for
from .reference.equations import undefined_expression
from .reference.history import reasons_for_doubt
from .results import Columns, Details
from .rows import ANY_MODE, Rows

_BLOCK = 2**22  # numbers that a run reserves at a time, for the details of its exact steps


class Prior(NamedTuple):
    """Where a filter starts. What is None is the model's."""

    x: Floats | None = None
    cov: Floats | None = None
    midstream: bool = False  # in place of those: nothing is known, since step 0 is long past
    varying: tuple[str, ...] = ()  # sensors whose noise an earlier run has seen, so none may repeat


MODELS_PRIOR = Prior()
MIDSTREAM = Prior(midstream=True)


class Runner:
    """Takes steps, idles over gaps, runs over arrays, and goes back to checkpoints.

    It alone touches the filter's memory. It keeps no time and guesses no mode: its caller gives
    each step's, or None to have it inferred. The arguments are those of Estimator. With
    `every_pair`, no two inferred modes are mixed before a measurement, even if they move alike.
    """

    def __init__(
        self,
        source: Table | Model,
        gate: float | str | None = None,
        *,
        patience: int = PATIENCE,
        infer_mode: bool = False,
        table_only: bool = False,
        online: bool = False,
        every_pair: bool = False,
    ) -> None:
        if not isinstance(source, Table | Model):
            raise InputError(
                f"expected a Table or a Model, such as load_table gives, found {shown(source)}"
            )
        use = _use(table_only, online)
        self.table = source if isinstance(source, Table) else None
        self.model = source.model if isinstance(source, Table) else source
        self.table_only = table_only
        self.infers = bool(infer_mode)
        self._options: dict[str, Any] = {
            "gate": gate,
            "patience": patience,
            "infer_mode": infer_mode,
            "table_only": table_only,
            "online": online,
        }

        limits = make_gate(gate, patience, len(self.model.outputs))
        self._design = prepare(source, use, self.infers)
        if every_pair:
            self._design = with_every_pair(self._design)
        self._memory = Memory(self._design)
        self._memory.start()
        self._stepper = backend.Stepper(self._design, limits, self._memory)

        # These two return None, and change nothing, for arguments that need converting first.
        # So does the first, once a finite table has ended.
        self.step_if_plain = self._stepper.step
        self.mode_indices_if_plain = self._stepper.mode_indices

    def with_source(self, source: Table | Model) -> "Runner":
        """A new filter with the same options."""
        return Runner(source, **self._options)

    def start(self, prior: Prior = MODELS_PRIOR, machine_state: int | None = None) -> None:
        """Go back to before the first step. A simulation may begin anywhere in the machine."""
        if prior.midstream:
            self._memory.start_midstream()
        elif prior.cov is None:
            self._memory.start(prior.x)
        else:
            self._memory.start(prior.x, padded(factorise(prior.cov)))
        for name, history in zip(self._design.format.sensors, self._memory.histories, strict=False):
            history.must_vary = name in prior.varying
        if machine_state is not None:
            self._memory.counts.state = machine_state

    def step(
        self, mode: str | None, y: Any, u_prev: Any = None, u: Any = None, sd: Any = None
    ) -> Estimate:
        """The values are arrays, or lists with None for what is missing."""
        estimate = self.step_if_plain(mode, y, u_prev, u, sd)
        if estimate is None:
            values = arguments.step_values(self.model, y, u_prev, u, sd)
            estimate = self.step_if_plain(mode, *values)
        if estimate is None:
            raise self._ended()
        return estimate

    def run(self, rows: Rows, grid: Grid | None = None) -> Estimates:
        """Take a step for each row."""
        columns, blocks = self._take_rows(rows)
        return Estimates(self.model, self._design.format, rows.modes, columns, blocks, grid)

    def run_with_tangents(self, rows: Rows) -> Estimates:
        """The same, for a smoother. Columns says what the tangents are."""
        steps, m = rows.ys.shape
        columns, blocks = self._take_rows(
            rows, tangents=np.zeros((steps, m, self._design.sizes.n + 1))
        )
        return Estimates(self.model, self._design.format, rows.modes, columns, blocks, None)

    def run_with_pairs(self, rows: Rows) -> Estimates:
        """Likewise for inferred modes, with `priors` and `pairs`."""
        sizes = self._design.sizes
        each_mode = (len(rows.modes), sizes.model_modes)
        priors = np.zeros((*each_mode, sizes.n))
        pairs = np.zeros((*each_mode, sizes.motions, 1 + sizes.n + triangle_size(sizes.n)))
        columns, blocks = self._take_rows(rows, priors=priors, pairs=pairs)
        return Estimates(self.model, self._design.format, rows.modes, columns, blocks, None)

    def _take_rows(self, rows: Rows, **requested: Any) -> tuple[Columns, list[Details]]:
        format = self._design.format
        steps = len(rows.modes)
        columns = format.columns(steps)
        if requested:
            columns = columns._replace(**requested)
        blocks: list[Details] = []
        stops = iter(()) if rows.priors is None else self._starting(rows.priors, steps)
        stop = next(stops, steps)
        done = 0
        while True:  # even a run of no steps has one block
            room = min(steps - done, _BLOCK // format.detail_size)
            details = format.details(room)
            done, used = self._stepper.run(rows, columns, details, done, stop)
            while done == stop < steps:
                stop = next(stops)
                free = Details(details.pivots[used:], details.covariances[used:])
                done, more = self._stepper.run(rows, columns, free, done, stop)
                used += more
            blocks.append(_first_rows(details, used))
            if done == steps:
                return columns, blocks
            block_is_full = used == room
            if not block_is_full:  # and so there is only one other reason to have stopped
                raise self._ended()

    def _starting(self, priors: dict[int, Prior], steps: int) -> Iterator[int]:
        """Start each run in turn, and give the row before which it ends."""
        latest = None
        for prior, end in zip(priors.values(), [*priors, steps][1:], strict=True):
            if prior is not latest:  # Most runs share one, and to restore it is quicker.
                self.start(prior)
                latest = prior
                started = self.checkpoint()
            else:
                self.restore(started)
            yield end

    def skip(self, mode: int, steps: int) -> None:
        """Pass over steps in which nothing was measured, in a time that grows with log(steps)."""
        if steps:
            self._stepper.skip(mode, steps)

    def idle(self, mode: int, steps: int) -> None:
        """Like `skip`, but a short gap is walked, so that a table keeps its place.

        With ANY_MODE, the first steps are walked in any case, so that the modes' chances settle.
        """
        if steps:
            self._stepper.idle(mode, steps)

    def mode_number(self, mode: str | None) -> int:
        """For `idle`, `skip` and Rows."""
        return ANY_MODE if mode is None else self.model.mode_index(mode)

    @property
    def last_mode(self) -> int:
        """The number of the last step's mode, or of its likeliest, or -1 before the first."""
        return int(self._memory.counts.mode) // self._design.sizes.phases

    @property
    def held_input(self) -> Floats:
        """The latest input, which acts until another is given."""
        return self._memory.u.copy()

    def hold_input(self, u: Any) -> None:
        self._memory.u[:] = u

    def allow_for_held(self, variances: list[float] | Floats) -> None:
        """Before a step: the input that leads to it may be wrong, each by so much variance.

        The table alone has no covariance to widen, so there this does nothing.
        """
        self._stepper.allow_for_held(variances)

    def doubts(self) -> dict[str, str]:
        """For each sensor that makes the estimate doubtful, the word of its alarm."""
        return reasons_for_doubt(self._design, self._memory)

    def varying_sensors(self) -> tuple[str, ...]:
        """For the Prior of a later run."""
        pairs = zip(self._design.format.sensors, self._memory.histories, strict=False)
        return tuple(name for name, history in pairs if history.must_vary)

    def checkpoint(self) -> Checkpoint:
        return self._memory.save()

    def restore(self, checkpoint: Checkpoint) -> None:
        self._memory.restore(checkpoint)

    @property
    def checkpoint_bytes(self) -> int:
        """About how large one is."""
        return self._memory.reals.nbytes

    def nudge(self, error: Floats) -> None:
        """Add an error to the predicted state, to see what the filter makes of it."""
        self._memory.x_next += error
        self._memory.members["x_next"] += error

    def undefined_expression(self) -> str:
        """The latest that was not finite. Only after a step that was flagged so."""
        return undefined_expression(self._design, self._memory)

    @property
    def widest(self) -> Floats | float:
        """The most variance that a lost state may be given, if the filter is to come back."""
        return self._design.widest if self._design.sizes.extended else np.inf

    def move(self, starts: Starts) -> Moves:
        """Follow a motion that is not affine as the steps do, but leave the filter as it is."""
        starts = contiguous(starts)
        moves = room_for(starts)
        self._stepper.move(starts, moves)
        return moves

    def forecast(self, steps: int) -> Forecast:
        return forecast(self.model, self.move, self._next_prior(), self._memory.u, steps)

    def _next_prior(self) -> Mixture:
        memory = self._memory
        if self.last_mode < 0:
            ways = self.model.initial_mode[None]
            return Mixture(memory.x_next[None], self._predicted_covariance()[None], ways)
        if memory.counts.footing == BANKED:
            weights = np.exp(memory.members["log_weight"])
            modes = np.flatnonzero(weights).astype(np.int32)
            xs = memory.members["x_next"][modes]
            Ps = np.array([as_sum(each).covariance() for each in memory.members["factor"][modes]])
            ways = weights[modes, None] * self.model.transition[modes]
        else:
            modes = np.array([self.last_mode], np.int32)
            xs = memory.x_next[None]
            Ps = self._predicted_covariance()[None]
            ways = self.model.transition[modes]

        if not self.model.moves_by_equations:
            return Mixture(xs + self.model.B[modes] @ memory.u, Ps, ways)
        xs, A, B, Q, _ = one_step(self.move, modes, xs, Ps, memory.u)
        return Mixture(xs, A @ Ps @ A.mT + Q + (B * memory.held) @ B.mT, ways)

    def _predicted_covariance(self) -> Floats:
        entry = self._memory.counts.entry
        if not (self.table and self.table_only and entry >= 0):
            return self._memory.prediction().covariance()
        table = self.table  # which runs alone, so that the memory has no covariance
        state, mode = divmod(entry, len(table.chain.modes))
        system = table.chain.system.mode(mode)
        return predicted_covariance(system, table.Z[state, mode], table.M[state, mode])

    def _ended(self) -> InputError:
        steps = len(self.table.mse) - 1 if self.table else 0
        return InputError(
            f"the table ends after {steps} steps; compile it without --finite, or run without "
            "--table-only"
        )


def _use(table_only: bool, online: bool) -> Use:
    if table_only and online:
        raise InputError("--table-only and --online exclude each other")
    if table_only:
        return "table_only"
    return "online" if online else "both"


def _first_rows(details: Details, rows: int) -> Details:
    """They are copied if they are few, so that the rest of the block can be freed."""
    pivots = details.pivots[:rows]
    covariances = details.covariances[:rows]
    if 2 * rows > len(details.pivots):
        return Details(pivots, covariances)
    return Details(pivots.copy(), covariances.copy())
