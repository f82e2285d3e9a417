"""Which sensors arrive at each step, as a Markov chain that joins the model's own modes.

Each sensor has a phase: the steps since a report was last due, and whether that one was lost. An
arrival resets it, so the phase follows from what arrives. The chain has every mode with every set
of phases, and so every offset between the sensors. A table is compiled for this chain.
"""

from dataclasses import replace
from functools import reduce
from itertools import product
from math import ceil, floor, prod
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from ..riccati import Bools, Floats, Indices
from .record import MAX_MODES, SHIFTS, Model, Sensor


class Schedule(NamedTuple):
    """Mode j of `chain` is the model's mode j // `phases`."""

    chain: Model  # has no sensors; each mode measures what arrives in it
    phases: int  # 1 if the chain would have been too large, and then all arrives at every step
    needed: int  # the modes that it has, or would have had
    arrived: Bools  # (modes of the chain, sensors)
    # (1 + last mode of the chain, sensors, whether it has arrived): their sum is the next phase.
    hops: Indices

    @property
    def too_large(self) -> bool:
        return self.needed > len(self.chain.modes)


class _Phases(NamedTuple):
    """Of one sensor. It has arrived in the first."""

    transition: Floats
    if_absent: list[int]  # the next phase


_schedules: WeakKeyDictionary[Model, Schedule] = WeakKeyDictionary()


def chained(model: Model) -> Model:
    """The model whose modes a table's entries are for."""
    return schedule(model).chain if model.sensors else model


def mode_groups(model: Model) -> dict[str, Bools]:
    """The modes of the chain, by what a user sees of them: the mode, and what has arrived."""
    if not model.sensors:
        return dict(zip(model.modes, np.eye(len(model.modes), dtype=np.bool_), strict=True))
    found, names = schedule(model), []
    for j, arrived in enumerate(found.arrived):
        heard = " + ".join(s.name for s, on in zip(model.sensors, arrived, strict=True) if on)
        mode = f"{model.modes[j // found.phases]}: " * (len(model.modes) > 1)
        names.append(mode + (heard or "no sensor"))
    return {name: np.array(names) == name for name in dict.fromkeys(names)}


def schedule(model: Model) -> Schedule:
    if model not in _schedules:
        _schedules[model] = _schedule(model)
    return _schedules[model]


def _schedule(model: Model) -> Schedule:
    sizes = [_size(sensor, model.dt) for sensor in model.sensors]
    needed = len(model.modes) * prod(sizes)
    each = [
        _phases(sensor, model.dt) if needed <= MAX_MODES else _Phases(np.ones((1, 1)), [0])
        for sensor in model.sensors
    ]
    sizes = [len(phases.transition) for phases in each]
    modes, *phases = np.array(list(product(range(len(model.modes)), *map(range, sizes)))).T
    arrived = np.array(phases).reshape(len(each), len(modes)).T == 0
    hops = np.zeros((1 + len(modes), len(each), 2), np.int32)
    for s, (own, phase) in enumerate(zip(each, phases, strict=True)):
        hops[:, s, 0] = np.take(own.if_absent, np.append(0, phase)) * prod(sizes[s + 1 :])

    measured = model.measured[modes] & (arrived[:, model.owners] if each else True)
    rows, stacks = measured[..., None], (*"ABCQRS", *SHIFTS)
    arrays = {key: getattr(model, key)[modes] for key in stacks}
    masks = {"C": rows, "D": rows, "R": rows & rows.mT, "S": rows.mT, "output_offset": measured}
    arrays |= {key: arrays[key] * mask for key, mask in masks.items()}
    chain = replace(
        model,
        modes=tuple(_name(model, sizes, j, at) for j, *at in zip(modes, *phases, strict=True)),
        measured=measured,
        transition=_kron(model.transition, *(own.transition for own in each)),
        initial_mode=_kron(model.initial_mode, *(_shares(own.transition) for own in each)),
        missing=None,
        sensors=(),
        **arrays,
    )
    return Schedule(chain, prod(sizes), needed, arrived, hops)


def _name(model: Model, sizes: list[int], j: int, phases: list[int]) -> str:
    """Such as "gps+3 baro+0": each slow sensor with its phase."""
    slow = zip(model.sensors, sizes, phases, strict=True)
    words = [f"{sensor.name}+{phase}" for sensor, size, phase in slow if size > 1]
    return " ".join(words if words and len(model.modes) == 1 else [model.modes[j], *words])


def _kron(*factors: Floats) -> Floats:
    return reduce(lambda a, b: np.kron(a, b).astype(np.float64), factors)


def _size(sensor: Sensor, dt: float | None) -> int:
    ages = ceil(sensor.period(dt))
    return ages if not sensor.loss else 2 * ages if sensor.burst else ages + 1


def _phases(sensor: Sensor, dt: float | None) -> _Phases:
    """A period between two whole numbers is the one or the other by chance."""
    period = sensor.period(dt)
    early, late = floor(period), ceil(period)
    states = [(age, False) for age in range(late)]
    if sensor.loss:  # only bursts need a loss to be remembered
        states += [(age, True) for age in range(late if sensor.burst else 1)]
    transition, if_absent = np.zeros((len(states),) * 2), []
    for i, (age, lost) in enumerate(states):
        loss = sensor.chance_of_loss(lost)
        soon = (late - period) * (1 - loss)  # the chance of an arrival at the early step
        if age + 1 < late:
            absent, arrives = (age + 1, lost and bool(sensor.burst)), soon * (age + 1 == early)
        else:
            absent, arrives = (0, bool(sensor.loss)), 1 - loss / (1 - soon)
        if_absent.append(states.index(absent))
        transition[i, 0] += arrives
        transition[i, if_absent[-1]] += 1 - arrives
    return _Phases(transition, if_absent)


def _shares(transition: Floats) -> Floats:
    balance = transition.T - np.eye(len(transition))
    balance[-1] = 1
    shares: Floats = np.linalg.solve(balance, np.eye(len(balance))[-1]).clip(0)
    return shares
