"""Making the design of a model or a table, once for each way in which it is used."""

from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from ....gains_store.errors import InputError
from ....gains_store.model import Model
from ....gains_store.model.schedule import Schedule
from ....gains_store.riccati import Floats, Indices, variances
from ....gains_store.table import Table, runnable
from ..factors import factorise, padded
from ..results import Details, Format, exact_source
from .entries import entry_arrays
from .equations import affine_part, equation_fields, extended_sizes
from .record import NEVER, Design, Sizes, StackRows, Use
from .sensors import sensor_arrays

MAX_INFERRED = 16  # modes, as JF_MAX_BANK in kernel/mixture.h
_BY_MODE = ("stack", "offsets", "B", "D", "measured", "output_counts", "noise", "coupled")
_UNSEEN = 1e-12  # of an output's squared row of C, below which it does not measure a state
_NOTHING = 1e-100  # the same for a whole row, so that no quotient overflows
_ASSUMED_HALF_SECOND = 50  # steps, for a model without a dt
_LONGEST_HALF_SECOND = 2**28  # steps, so that an age can count two
_NO_TABLE = Details(np.zeros(0), np.zeros(0))

_designs: WeakKeyDictionary[Model | Table, dict[tuple[Use, bool], Design]] = WeakKeyDictionary()


def prepare(source: Model | Table, use: Use = "both", infers: bool = False) -> Design:
    source = runnable(source)
    if use == "table_only" and isinstance(source, Model):
        source.require_linear("--table-only")
        raise InputError("--table-only needs a table, and this is a model; compile it first")
    known = _designs.setdefault(source, {})
    if (use, infers) not in known:
        if infers:
            model = source.model if isinstance(source, Table) else source
            design = _inferring(prepare(source, use), model)
        elif isinstance(source, Table):
            design = _of_table(source, use)
        else:
            design = _of_model(source)
        known[use, infers] = _sealed(design)
    return known[use, infers]


def _sealed(design: Design) -> Design:
    """With contiguous, read-only arrays."""
    arrays: dict[str, Any] = {}
    for name, array in design.arrays().items():
        arrays[name] = np.require(array, requirements=["C", "A"]).view()
        arrays[name].flags.writeable = False
    return replace(design, **arrays)


def _format(model: Model, table: Details = _NO_TABLE, infers: bool = False) -> Format:
    sensors = tuple(sensor.name for sensor in model.output_sensors)
    inferred = len(model.modes) if infers else 0
    return Format(len(model.states), sensors, model.owners, inferred, table, exact_source(model))


def _jump_chances(model: Model) -> Floats:
    """[1 + last mode, mode]"""
    return np.vstack([model.initial_mode, model.transition])


def _of_model(model: Model) -> Design:
    if not (model.equations and model.equations.measurement):
        _check_redundancy(model)
    design = _of_matrices(affine_part(model), _format(model), _usual(model))
    if model.sensors:
        design = replace(design, **sensor_arrays(model, design.usual))
    if model.equations:
        sizes = extended_sizes(design.sizes, model.equations)
        design = replace(
            design, sizes=sizes, **equation_fields(model, model.equations, design.usual)
        )
    return design


def _of_matrices(model: Model, format: Format, usual: Floats) -> Design:
    N, m, n = model.C.shape
    identity = np.broadcast_to(np.eye(n), (N, n, n))
    offsets = padded(np.hstack([model.state_offset, np.zeros((N, n)), model.output_offset]))
    noise = factorise(np.block([[model.Q, model.S], [model.S.mT, model.R]]))  # of [w; v]
    couplings = np.tril(noise, -1)[:, n:]  # of each v with the noises before it
    sizes = Sizes(
        n=n,
        m=m,
        q=len(model.inputs),
        sensors=len(model.output_sensors),
        model_modes=N,
        modes=N,
        kinds=N,
        has_D=bool(model.D.any()),
        has_offsets=bool(offsets.any()),
        has_angles=bool(model.angles),
        has_angle_states=bool(model.angle_states),
        half_second=_half_second(model.dt),
    )
    return Design(
        sizes=sizes,
        mode_numbers=_mode_numbers(model),
        format=format,
        rows=StackRows(x_next=slice(n), x=slice(n, 2 * n), y=slice(2 * n, 2 * n + m)),
        stack=padded(np.dstack([model.A.mT, identity, model.C.mT])),
        offsets=offsets,
        B=model.B.mT,
        D=model.D.mT,
        initial_state=model.initial_state,
        measured=model.measured,
        output_counts=model.measured.sum(axis=1, dtype=np.uint8),
        angles=model.is_angle,
        angle_states=model.is_angle_state,
        allowed=_jump_chances(model) > 0,
        prior=padded(factorise(model.initial_covariance)),
        noise=padded(np.insert(noise, [n] * n, 0, axis=2)),
        usual=usual,
        coupled=np.count_nonzero(couplings, axis=(1, 2)) > 0,
    )


def _half_second(dt: float | None) -> int:
    """In steps, and no more than the gate can count."""
    return min(round(0.5 / dt), _LONGEST_HALF_SECOND) if dt else _ASSUMED_HALF_SECOND


def _usual(model: Model) -> Floats:
    """The largest of a state's prior, its process noise and the noise of its best sensor."""
    squares = model.C**2
    seen = squares > _UNSEEN * squares.sum(axis=2, keepdims=True) + _NOTHING
    through_outputs = variances(model.R)[..., None] / np.where(seen, squares, 1)
    best_sensor = np.where(seen, through_outputs, np.inf).min(axis=(0, 1))
    candidates = [
        variances(model.initial_covariance),
        *variances(model.Q),
        np.nan_to_num(best_sensor, posinf=0),
    ]
    usual = np.max(candidates, axis=0)
    return np.where(usual > 0, usual, usual.max() or 1.0)


def _check_redundancy(model: Model) -> None:
    """Exact sensors that repeat each other have no joint density, whatever the state's."""
    for j, name in enumerate(model.modes):
        rows = model.measured[j]
        C = model.C[j][rows]
        R = model.R[j][np.ix_(rows, rows)]
        if variances(factorise(R)).all():
            continue
        both = np.hstack([_in_own_units(C), _in_own_units(R)])
        if np.linalg.matrix_rank(both) < len(both):
            raise InputError(
                f"mode {name!r}: some combination of its outputs is always 0, so the "
                "innovation covariance is singular; give R more noise, or drop an output"
            )


def _in_own_units(X: Floats) -> Floats:
    """Each column over its largest entry, so that a rank does not depend on units."""
    scaled: Floats = X / np.maximum(np.abs(X).max(axis=0), np.finfo(X.dtype).tiny)
    return scaled


def _of_table(table: Table, use: Use) -> Design:
    design = prepare(table.model)
    if table.model.sensors:
        design = _by_phase(design, table.schedule)
    sizes = replace(
        design.sizes,
        states=len(table.next),
        trie_states=table.trie_states,
        trie_entries=table.trie_states * design.sizes.modes,
        settled=table.settled,
        table_only=use == "table_only",
        watched=use == "both",
    )
    design = replace(
        design,
        sizes=sizes,
        next=table.next.ravel(),
        outage=table.outage_steps,
        possible=table.possible.ravel(),
    )
    if use == "online":
        return design
    design = _sealed(replace(design, **entry_arrays(table, design.usual, sizes.watched)))
    return replace(design, format=_format(table.model, Details(design.pivots, design.covariances)))


def _by_phase(design: Design, plan: Schedule) -> Design:
    """For the modes of the sensors' chain. Only the model's own modes can jump impossibly."""
    chained = prepare(plan.chain)
    model_modes = np.arange(len(plan.chain.modes)) // plan.phases  # of each of the chain's
    kinds = plan.kinds
    sizes = replace(design.sizes, phases=plan.phases, modes=len(kinds), kinds=int(kinds.max()) + 1)
    design = replace(
        design,
        sizes=sizes,
        due=plan.due,
        allowed=design.allowed[np.append(0, model_modes + 1)][:, model_modes],
        **{name: getattr(chained, name) for name in _BY_MODE},
    )
    return replace(design, hops=plan.hops, kind_of=kinds) if plan.phases > 1 else design


def _inferring(design: Design, model: Model) -> Design:
    if design.sizes.table_only:
        raise InputError("--infer-mode needs exact steps, so it does not go with --table-only")
    if len(model.modes) > MAX_INFERRED:
        raise InputError(
            f"--infer-mode is limited to {MAX_INFERRED} modes, and this model has "
            f"{len(model.modes)}"
        )
    chances = _jump_chances(model)
    motion_of = motion_numbers(model)
    return replace(
        design,
        sizes=replace(design.sizes, infers=True, motions=int(motion_of.max()) + 1),
        motion_of=motion_of,
        mode_numbers=_mode_numbers(model, infers=True),
        format=_format(model, design.format.table, infers=True),
        log_chances=np.log(chances, out=np.full(chances.shape, NEVER), where=chances > 0),
    )


def with_every_pair(design: Design) -> Design:
    """One that infers modes, as if each had a motion of its own."""
    modes = design.sizes.model_modes
    sizes = replace(design.sizes, motions=modes)
    return replace(design, sizes=sizes, motion_of=np.arange(modes, dtype=np.int32))


def motion_numbers(model: Model) -> Indices:
    """For each mode, a number that it shares with those which move the state as it does.

    Where A and Q do not switch, all count as one, so that the filter is the usual IMM.
    """
    numbers = _numbered(model, [model.A, model.Q])
    if not numbers.any():
        return numbers
    return _numbered(model, [model.A, model.Q, model.B, model.state_offset])


def _numbered(model: Model, stacks: list[Floats]) -> Indices:
    """Modes get one number if they agree in these, and in any motion of equations."""
    programs: Any = [None] * len(model.modes)
    if model.equations and model.equations.motion:
        stacks = [*stacks, model.equations.process_noise, model.equations.input_variances]
        programs = model.equations.motion
    motions = [
        (id(program), *((stack[j] + 0.0).tobytes() for stack in stacks))  # -0.0 becomes 0.0
        for j, program in enumerate(programs)
    ]
    numbers: dict[tuple[Any, ...], int] = {}
    return np.array([numbers.setdefault(motion, len(numbers)) for motion in motions], np.int32)


def _mode_numbers(model: Model, infers: bool = False) -> dict[str | None, int]:
    if len(model.modes) == 1 and not infers:
        return {None: 0, model.modes[0]: 0}
    return {name: number for number, name in enumerate(model.modes)}
