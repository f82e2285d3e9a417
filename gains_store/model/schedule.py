"""Which sensors arrive at each step, as a Markov chain that joins the model's own modes.

Each sensor has a phase, as cycle.py describes. The chain has every mode with every set of phases,
and so every offset between the sensors. A table has an entry for each mode of that chain, in each
state of its machine. It is fitted to the part of the chain in which reports come on time.
"""

from dataclasses import replace
from functools import reduce
from itertools import product
from math import prod
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from ..riccati import Bools, Floats, Indices
from .cycle import ALWAYS_ARRIVES, Cycle, cycle, phase_count
from .record import MATRICES, MAX_MODES, SHIFTS, Model, Sensor

MAX_CHAIN = 1024  # modes, as MAX_CHAIN_MODES in the estimator's extension/design.h

# For each sensor that gives outputs, the steps for which a table waits for an overdue report.
# Tables of format version 2 have none at all, and a chain of at most MAX_MODES.
Waits = tuple[int, ...]


class Schedule(NamedTuple):
    """A model's chain of modes and phases. Mode j of `chain` is the model's mode j // `phases`.

    The chain's modes are numbered like digits: the model's mode first, then each sensor's phase.
    """

    chain: Model  # has no sensors; each mode measures what arrives in it
    on_time: Model  # the part of that chain which reports on time never leave
    on_time_modes: Indices  # their numbers in the chain
    phases: int  # 1 if the chain would have been too large, and then all arrives at every step
    too_large: bool
    arrived: Bools  # (modes of the chain, sensors)
    due: Bools  # likewise: whether a report at the next step would be on its beat
    # (1 + last mode of the chain, sensors, whether it has arrived): their sum is the next phase.
    hops: Indices

    @property
    def kinds(self) -> Indices:
        """Modes of the chain are of one kind if the model's mode and the arrivals are the same.

        Each mode leads to at most one mode of each kind.
        """
        model_modes = np.arange(len(self.arrived)) // self.phases
        marks = np.column_stack([model_modes, self.arrived])
        _, kinds = np.unique(marks, return_inverse=True, axis=0)
        return kinds.ravel().astype(np.int32)

    @property
    def on_time_transition(self) -> Floats:
        """As the chain's `transition`, but 0 for all that reports on time never do."""
        transition = np.zeros_like(self.chain.transition)
        transition[np.ix_(self.on_time_modes, self.on_time_modes)] = self.on_time.transition
        return transition


_schedules: WeakKeyDictionary[Model, dict[Waits, Schedule]] = WeakKeyDictionary()


def chained(model: Model, waits: Waits = ()) -> Model:
    """The model whose modes a table's entries are for."""
    return schedule(model, waits).chain if model.sensors else model


def on_time_chain(model: Model, waits: Waits = ()) -> Model:
    """The model to which a table is fitted."""
    return schedule(model, waits).on_time if model.sensors else model


def chain_size(model: Model, waits: Waits = ()) -> int:
    """The modes that the chain has, or would have if it were not too large."""
    counts = (phase_count(sensor, model.dt, wait) for sensor, wait in _with_waits(model, waits))
    return len(model.modes) * prod(counts)


def no_waits(model: Model) -> Waits:
    """Those of a table that waits for nothing: zeros, if version 2 cannot hold its chain."""
    needs_new_format = MAX_MODES < chain_size(model) <= MAX_CHAIN
    return (0,) * len(model.output_sensors) if needs_new_format else ()


def mode_groups(model: Model, waits: Waits = ()) -> dict[str, Bools]:
    """The modes on time, by what a user sees of them: the mode, and what has arrived."""
    if not model.sensors:
        return dict(zip(model.modes, np.eye(len(model.modes), dtype=np.bool_), strict=True))
    plan = schedule(model, waits)
    names = []
    for j in plan.on_time_modes:
        heard = [model.sensors[number].name for number in np.flatnonzero(plan.arrived[j])]
        name = " + ".join(heard) if heard else "no sensor"
        if len(model.modes) > 1:
            name = f"{model.modes[j // plan.phases]}: {name}"
        names.append(name)
    return {name: np.array(names) == name for name in dict.fromkeys(names)}


def schedule(model: Model, waits: Waits = ()) -> Schedule:
    known = _schedules.setdefault(model, {})
    if waits not in known:
        known[waits] = _schedule(model, waits)
    return known[waits]


def _with_waits(model: Model, waits: Waits) -> list[tuple[Sensor, int]]:
    sensors = model.output_sensors
    return list(zip(sensors, waits or [0] * len(sensors), strict=True))


def _schedule(model: Model, waits: Waits) -> Schedule:
    too_large = chain_size(model, waits) > (MAX_CHAIN if waits else MAX_MODES)
    if too_large:
        cycles = [ALWAYS_ARRIVES] * len(model.output_sensors)
    else:
        cycles = [cycle(sensor, model.dt, wait) for sensor, wait in _with_waits(model, waits)]
    sizes = [len(each.slipping) for each in cycles]

    # Each mode of the chain has a row of digits.
    digits = np.array(list(product(range(len(model.modes)), *map(range, sizes))))
    modes = digits[:, 0]
    phases = digits[:, 1:]
    on_time_sizes = [len(each.on_time) for each in cycles]
    is_on_time = np.array((phases < on_time_sizes).all(axis=1))

    def chain_of(rows: Bools, transitions: list[Floats], initial_mode: Floats) -> Model:
        names = [_name(model, sizes, row) for row in digits[rows]]
        return replace(
            model,
            modes=tuple(names),
            transition=_kron(model.transition, *transitions),
            initial_mode=initial_mode,
            missing=None,
            sensors=(),
            equations=model.equations and model.equations.of_modes(modes[rows]),
            **_chain_matrices(model, modes[rows], phases[rows] == 0),
        )

    first_modes = _kron(model.initial_mode, *(_shares(each.on_time) for each in cycles))
    on_time = chain_of(is_on_time, [each.on_time for each in cycles], first_modes)
    chain = on_time
    if waits:
        initial_mode = np.zeros(len(digits))
        initial_mode[is_on_time] = first_modes
        every_row = np.ones_like(is_on_time)
        chain = chain_of(every_row, [each.slipping for each in cycles], initial_mode)
    return Schedule(
        chain=chain,
        on_time=on_time,
        on_time_modes=np.flatnonzero(is_on_time).astype(np.int32),
        phases=prod(sizes),
        too_large=too_large,
        arrived=phases == 0,
        due=np.column_stack([np.take(each.due, phases[:, i]) for i, each in enumerate(cycles)]),
        hops=_hops(cycles, phases),
    )


def _chain_matrices(model: Model, modes: Indices, arrived: Bools) -> dict[str, Any]:
    """The matrices of these modes, with 0 for the outputs of sensors that have not arrived."""
    measured = model.measured[modes]
    if model.sensors:
        measured = measured & arrived[:, model.owners]
    rows = measured[..., None]
    columns = rows.mT
    masks = {"C": rows, "D": rows, "R": rows & columns, "S": columns, "output_offset": measured}
    arrays = {key: getattr(model, key)[modes] for key in (*MATRICES, *SHIFTS)}
    for key, mask in masks.items():
        arrays[key] = arrays[key] * mask
    return arrays | {"measured": measured}


def _hops(cycles: list[Cycle], phases: Indices) -> Indices:
    """Each sensor's next phase, times the place value of its digit. After an arrival it is 0."""
    hops = np.zeros((1 + len(phases), len(cycles), 2), np.int32)
    hops_if_absent = hops[:, :, 0]
    for number, each in enumerate(cycles):
        place_value = prod(len(later.if_absent) for later in cycles[number + 1 :])
        last_phase = np.append(0, phases[:, number])  # the first row is for "no last mode"
        hops_if_absent[:, number] = np.take(each.if_absent, last_phase) * place_value
    return hops


def _name(model: Model, sizes: list[int], digits: Indices) -> str:
    """Such as "gps+3 baro+0": each slow sensor with its phase."""
    j, *phases = digits
    words = []
    for sensor, size, phase in zip(model.output_sensors, sizes, phases, strict=True):
        if size > 1:
            words.append(f"{sensor.name}+{phase}")
    if len(model.modes) > 1 or not words:
        words.insert(0, model.modes[j])
    return " ".join(words)


def _kron(*factors: Floats) -> Floats:
    return reduce(lambda a, b: np.kron(a, b).astype(np.float64), factors)


def _shares(transition: Floats) -> Floats:
    """The long-run distribution. One balance equation is redundant, and gives way to "sum = 1"."""
    eye = np.eye(len(transition))
    balance = transition.T - eye
    balance[-1] = 1
    shares: Floats = np.linalg.solve(balance, eye[-1]).clip(0)
    return shares
