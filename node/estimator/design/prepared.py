"""A model and its table laid out for stepping, as jf_design in kernel/table.h has them."""

from typing import Any, Literal, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from ....gains_store.errors import InputError
from ....gains_store.model import Model
from ....gains_store.model.schedule import schedule
from ....gains_store.riccati import (
    Bools,
    Floats,
    Indices,
    filtered_covariance,
    innovation_covariance,
    predicted_covariance,
    variances,
    with_real_deviations,
)
from ....gains_store.table import Table
from ..estimate import Sensing, as_details
from ..factors import aligned, factorise, padded
from .bounds import bracket
from .sensors import marginal_whiteners, sensor_arrays

Use = Literal["both", "table_only", "online"]

MAX_INFERRED = 16  # modes, as in kernel/bank.h
NEVER = -1e30  # the logarithm of 0
_BATCH = 2**13  # elements of Z at a time, or a hundredth of them; a node keeps what it once held
_BY_MODE = ("stack", "offsets", "B", "D", "measured", "counts", "noise", "coupled")


class Sizes(NamedTuple):
    n: int
    m: int
    q: int
    modes: int
    states: int = 0  # of the machine
    trie_states: int = 0
    settled: bool = False
    has_D: bool = False
    has_offsets: bool = False
    has_angles: bool = False
    table_only: bool = False
    watched: bool = False  # the table serves for as long as the bracket allows
    sensors: int = 0
    phases: int = 1  # with a table and sensors, `modes` is so many times the model's own


_NONE: Any = np.zeros(0)


class Prepared(NamedTuple):
    """Entries are numbered s * modes + j. Arrays are read-only, and empty if they are not needed.

    Matrices are stored by columns, and factors.py describes factors.
    """

    sizes: Sizes
    indices: dict[str, int]  # of the model's own modes
    sensing: Sensing
    stack: Floats  # (modes, n, padded) [A; I; C]
    offsets: Floats  # (modes, padded) [state_offset; 0; output_offset]
    B: Floats  # (modes, q, n)
    D: Floats  # (modes, q, m)
    initial_state: Floats
    measured: Bools  # (modes, m)
    counts: NDArray[np.uint8]  # (modes,) of the measured outputs
    angles: Bools  # (m,)
    allowed: Bools  # (modes + 1, modes): [1 + last mode, mode]
    # For exact steps:
    prior: Floats  # the factor of the initial covariance
    noise: Floats  # (modes, n + m, padded) the factor of [w; 0; v], less the columns of the 0
    usual: Floats  # (n,) the scale of each state's variance
    coupled: Bools  # (modes,) whether any output's noise is correlated with another noise
    # With a table:
    next: Indices = _NONE  # (entries,)
    outage: Indices = _NONE  # (modes,)
    possible: Bools = _NONE  # (entries,)
    gains: Floats = _NONE  # (entries, m, padded) [M; K; the innovation's whitener]
    details: Floats = _NONE  # (entries, ...) as estimate.py describes them
    priors: Floats = _NONE  # the same with Z, for the steps on which table_only predicts
    # For leaving it and returning; bracket.py has the last three:
    handed: Floats = _NONE  # (entries, n, padded) the factor of W
    fading: Floats = _NONE
    edges: Floats = _NONE
    whiteners: Floats = _NONE
    # With sensors; sensing.py makes them, and schedule.py the hops:
    owners: NDArray[np.uint8] = _NONE
    limits: Floats = _NONE
    patiences: Indices = _NONE
    hops: Indices = _NONE
    marginals: Floats = _NONE  # (entries, m, m)
    # To infer modes:
    log_chances: Floats = _NONE  # [1 + last mode, mode], of the model's own

    def sealed(self) -> "Prepared":
        """With contiguous, read-only arrays."""
        arrays: dict[str, Any] = {}
        for name, value in self._asdict().items():
            if isinstance(value, np.ndarray):
                arrays[name] = np.require(value, requirements=["C", "A"]).view()
                arrays[name].flags.writeable = False
        return self._replace(**arrays)


_prepared: WeakKeyDictionary[Model | Table, dict[Use, Prepared]] = WeakKeyDictionary()


def inferring(prepared: Prepared, model: Model) -> Prepared:
    if prepared.sizes.table_only:
        raise InputError("--infer-mode needs exact steps, so it does not go with --table-only")
    if len(model.modes) > MAX_INFERRED:
        raise InputError(
            f"--infer-mode is limited to {MAX_INFERRED} modes, and this model has "
            f"{len(model.modes)}"
        )
    chances = np.vstack([model.initial_mode, model.transition])
    logs = np.log(chances, out=np.full(chances.shape, NEVER), where=chances > 0)
    return prepared._replace(
        log_chances=logs, sensing=prepared.sensing._replace(chances=len(logs.T))
    )


def prepare(source: Model | Table, use: Use = "both") -> Prepared:
    """Worked out once for each model or table."""
    if use == "table_only" and isinstance(source, Model):
        raise InputError("--table-only needs a table, and this is a model; compile it first")
    known = _prepared.setdefault(source, {})
    if use not in known:
        made = _with_table(source, use) if isinstance(source, Table) else _of_model(source)
        known[use] = made.sealed()
    return known[use]


def _of_model(model: Model) -> Prepared:
    (N, m, n), q = model.C.shape, len(model.inputs)
    _check_redundancy(model)
    joint = factorise(np.block([[model.Q, model.S], [model.S.mT, model.R]]))
    offsets = padded(np.hstack([model.state_offset, np.zeros((N, n)), model.output_offset]))
    has = {"has_D": model.D.any(), "has_offsets": offsets.any(), "has_angles": model.angles}
    return Prepared(
        sizes=Sizes(n, m, q, N, **{key: bool(value) for key, value in has.items()})._replace(
            sensors=len(model.sensors)
        ),
        sensing=Sensing.of(model),
        indices={name: j for j, name in enumerate(model.modes)},
        B=model.B.mT,
        D=model.D.mT,
        offsets=offsets,
        initial_state=model.initial_state,
        measured=model.measured,
        counts=model.measured.sum(axis=1, dtype=np.uint8),
        angles=model.is_angle,
        allowed=np.vstack([model.initial_mode, model.transition]) > 0,
        prior=padded(factorise(model.initial_covariance)),
        stack=padded(np.dstack([model.A.mT, np.broadcast_to(np.eye(n), (N, n, n)), model.C.mT])),
        noise=padded(np.insert(joint, [n] * n, 0, axis=2)),
        usual=_usual(model),
        coupled=np.count_nonzero(np.tril(joint, -1)[:, n:], axis=(1, 2)) > 0,
        **sensor_arrays(model) if model.sensors else {},
    )


def _usual(model: Model) -> Floats:
    """The largest of a state's prior, its process noise and the noise of its best sensor."""
    squares, r = model.C**2, variances(model.R)[..., None]
    seen = squares > 1e-12 * squares.sum(axis=2, keepdims=True) + 1e-100
    sensed = np.where(seen, r / np.where(seen, squares, 1), np.inf).min(axis=(0, 1))
    noises = [*variances(model.Q), np.nan_to_num(sensed, posinf=0)]
    usual = np.max([variances(model.initial_covariance), *noises], axis=0)
    return np.where(usual > 0, usual, usual.max() or 1.0)


def _check_redundancy(model: Model) -> None:
    """Exact sensors that repeat each other have no joint density, whatever the state's."""
    for name, C, R, rows in zip(model.modes, model.C, model.R, model.measured, strict=True):
        C, R = C[rows], R[np.ix_(rows, rows)]
        if not variances(factorise(R)).all():
            both = np.hstack([X / np.maximum(np.abs(X).max(axis=0), 1e-300) for X in (C, R)])
            if np.linalg.matrix_rank(both) < len(both):
                raise InputError(
                    f"mode {name!r}: some combination of its outputs is always 0, so the "
                    "innovation covariance is singular; give R more noise, or drop an output"
                )


def _by_phase(plain: Prepared, model: Model) -> Prepared:
    """For the modes of the sensors' chain. Only the model's own modes can jump impossibly."""
    chain, phases, _, _, hops = schedule(model)
    own, chained = np.arange(len(chain.modes)) // phases, prepare(chain)
    arrays = {key: getattr(chained, key) for key in _BY_MODE}
    return plain._replace(
        sizes=plain.sizes._replace(modes=len(own), phases=phases),
        allowed=plain.allowed[np.append(0, own + 1)][:, own],
        hops=hops if phases > 1 else _NONE,
        **arrays,
    )


def _with_table(table: Table, use: Use) -> Prepared:
    plain, states = prepare(table.model), len(table.next)
    if table.model.sensors:
        plain = _by_phase(plain, table.model)
    sizes = plain.sizes._replace(
        states=states,
        trie_states=table.trie_states,
        settled=table.settled,
        table_only=use == "table_only",
        watched=use == "both",
    )
    arrays: dict[str, Any] = {
        "next": table.next.ravel(),
        "outage": table.outage_steps,
        "possible": table.possible.ravel(),
    }
    size = max(1, _BATCH // table.chain.A.size, min(states // 100, 2**18 // table.chain.A.size))

    def batches(count: int) -> list[slice]:
        return [slice(start, start + size) for start in range(0, count, size)]

    by_entry: dict[str, Any] = {}
    for at in batches(states) if use != "online" else ():
        for name, part in _entries(table, at, sizes.watched).items():
            if not at.start:
                by_entry[name] = aligned((states, *part.shape[1:]), np.float64)
            by_entry[name][at] = part
    if sizes.watched:
        by_entry |= bracket(table, plain.usual, batches(states - table.trie_states))._asdict()
    flat: dict[str, Any] = {
        name: X.reshape(len(X) * sizes.modes, *X.shape[2:]) for name, X in by_entry.items()
    }
    return plain._replace(sizes=sizes, **arrays | flat)


def _entries(table: Table, at: slice, watched: bool) -> dict[str, Floats]:
    model, Z, K, M = table.chain, table.Z[at], table.K[at], table.M[at]
    try:
        root = np.linalg.cholesky(innovation_covariance(model.system, Z))
    except np.linalg.LinAlgError:
        raise InputError("the table holds a Z that is no covariance") from None
    whitener = np.tril(np.linalg.solve(root, np.eye(root.shape[-1])))  # the NIS is |whitener e|^2
    P = with_real_deviations(filtered_covariance(model.system, Z, K))
    pivots = root.diagonal(axis1=-2, axis2=-1) ** 2 * model.measured
    found = {
        "gains": padded(np.concatenate([M, K, whitener], axis=-2).mT),
        "details": as_details(P, pivots),
    }
    if table.model.sensors:
        found["marginals"] = marginal_whiteners(table.model, Z)
    if watched:
        found["handed"] = padded(factorise(predicted_covariance(model.system, Z, M)))
    else:
        found["priors"] = as_details(with_real_deviations(Z), pivots)
    return found
