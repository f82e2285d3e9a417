"""Which sensors arrive at each step, as a Markov chain that joins the model's own modes.

Each sensor has a phase: the steps since a report was last due, and whether that one was lost. An
arrival resets it, so the phase follows from what arrives. The chain has every mode with every set
of phases, and so every offset between the sensors. A table is compiled for this chain.
"""

from dataclasses import replace
from functools import reduce
from itertools import product
from math import ceil, floor, prod
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from ..riccati import Bools, Floats, Indices
from .record import MATRICES, MAX_MODES, SHIFTS, Model, Sensor


class Schedule(NamedTuple):
    """A model's chain of modes and phases. Mode j of `chain` is the model's mode j // `phases`.

    The chain's modes are numbered like digits: the model's mode first, then each sensor's phase.
    """

    chain: Model  # has no sensors; each mode measures what arrives in it
    phases: int  # 1 if the chain would have been too large, and then all arrives at every step
    needed: int  # the modes that it has, or would have had
    arrived: Bools  # (modes of the chain, sensors)
    # (1 + last mode of the chain, sensors, whether it has arrived): their sum is the next phase.
    hops: Indices

    @property
    def too_large(self) -> bool:
        return self.needed > len(self.chain.modes)


class _Phase(NamedTuple):
    """Where one sensor stands in its cycle."""

    age: int  # steps since a report was last due
    lost: bool  # whether that report was lost


class _Cycle(NamedTuple):
    """The Markov chain of one sensor's phases. The sensor has arrived in phase 0."""

    transition: Floats
    if_absent: list[int]  # for each phase, the next one if no report arrives


_schedules: WeakKeyDictionary[Model, Schedule] = WeakKeyDictionary()


def chained(model: Model) -> Model:
    """The model whose modes a table's entries are for."""
    return schedule(model).chain if model.sensors else model


def mode_groups(model: Model) -> dict[str, Bools]:
    """The modes of the chain, by what a user sees of them: the mode, and what has arrived."""
    if not model.sensors:
        return dict(zip(model.modes, np.eye(len(model.modes), dtype=np.bool_), strict=True))
    plan = schedule(model)
    names = []
    for j, arrived in enumerate(plan.arrived):
        heard = [model.sensors[number].name for number in np.flatnonzero(arrived)]
        name = " + ".join(heard) if heard else "no sensor"
        if len(model.modes) > 1:
            name = f"{model.modes[j // plan.phases]}: {name}"
        names.append(name)
    return {name: np.array(names) == name for name in dict.fromkeys(names)}


def schedule(model: Model) -> Schedule:
    if model not in _schedules:
        _schedules[model] = _schedule(model)
    return _schedules[model]


def _schedule(model: Model) -> Schedule:
    phase_counts = [_phase_count(sensor, model.dt) for sensor in model.output_sensors]
    needed = len(model.modes) * prod(phase_counts)
    if needed <= MAX_MODES:
        cycles = [_cycle(sensor, model.dt) for sensor in model.output_sensors]
    else:
        always_arrives = _Cycle(transition=np.ones((1, 1)), if_absent=[0])
        cycles = [always_arrives] * len(model.output_sensors)
    sizes = [len(cycle.transition) for cycle in cycles]

    # Each mode of the chain has a row of digits.
    digits = np.array(list(product(range(len(model.modes)), *map(range, sizes))))
    modes = digits[:, 0]
    phases = digits[:, 1:]
    arrived = phases == 0
    names = [_name(model, sizes, j, row) for j, row in zip(modes, phases, strict=True)]
    chain = replace(
        model,
        modes=tuple(names),
        transition=_kron(model.transition, *(cycle.transition for cycle in cycles)),
        initial_mode=_kron(model.initial_mode, *(_shares(cycle.transition) for cycle in cycles)),
        missing=None,
        sensors=(),
        **_chain_matrices(model, modes, arrived),
    )
    return Schedule(chain, prod(sizes), needed, arrived, _hops(cycles, phases))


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


def _hops(cycles: list[_Cycle], phases: Indices) -> Indices:
    """Each sensor's next phase, times the place value of its digit. After an arrival it is 0."""
    hops = np.zeros((1 + len(phases), len(cycles), 2), np.int32)
    hops_if_absent = hops[:, :, 0]
    for number, cycle in enumerate(cycles):
        place_value = prod(len(later.transition) for later in cycles[number + 1 :])
        last_phase = np.append(0, phases[:, number])  # the first row is for "no last mode"
        hops_if_absent[:, number] = np.take(cycle.if_absent, last_phase) * place_value
    return hops


def _name(model: Model, sizes: list[int], j: int, phases: Indices) -> str:
    """Such as "gps+3 baro+0": each slow sensor with its phase."""
    words = []
    for sensor, size, phase in zip(model.output_sensors, sizes, phases, strict=True):
        if size > 1:
            words.append(f"{sensor.name}+{phase}")
    if len(model.modes) > 1 or not words:
        words.insert(0, model.modes[j])
    return " ".join(words)


def _kron(*factors: Floats) -> Floats:
    return reduce(lambda a, b: np.kron(a, b).astype(np.float64), factors)


def _phase_count(sensor: Sensor, dt: float | None) -> int:
    ages = ceil(sensor.period(dt))
    return ages + _ages_after_a_loss(sensor, ages)


def _ages_after_a_loss(sensor: Sensor, ages: int) -> int:
    """Only bursts need a loss to be remembered beyond its own step."""
    if not sensor.loss:
        return 0
    return ages if sensor.burst else 1


def _cycle(sensor: Sensor, dt: float | None) -> _Cycle:
    """A period between two whole numbers is the one or the other by chance."""
    period = sensor.period(dt)
    early = floor(period)
    late = ceil(period)
    phases = [_Phase(age, lost=False) for age in range(late)]
    phases += [_Phase(age, lost=True) for age in range(_ages_after_a_loss(sensor, late))]

    transition = np.zeros((len(phases), len(phases)))
    if_absent = []
    for i, phase in enumerate(phases):
        loss = sensor.chance_of_loss(phase.lost)
        arrives_early = (late - period) * (1 - loss)
        next_age = phase.age + 1
        if next_age < late:
            arrives = arrives_early if next_age == early else 0.0
            absent = _Phase(next_age, lost=phase.lost and bool(sensor.burst))
        else:
            arrives = 1 - loss / (1 - arrives_early)
            absent = _Phase(0, lost=bool(sensor.loss))
        if_absent.append(phases.index(absent))
        transition[i, 0] += arrives
        transition[i, if_absent[i]] += 1 - arrives
    return _Cycle(transition, if_absent)


def _shares(transition: Floats) -> Floats:
    """The long-run distribution. One balance equation is redundant, and gives way to "sum = 1"."""
    eye = np.eye(len(transition))
    balance = transition.T - eye
    balance[-1] = 1
    shares: Floats = np.linalg.solve(balance, eye[-1]).clip(0)
    return shares
