"""The parts of a model's noise that each get a level, and the model with factors on them."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from ...gains_store.model import Model
from ...gains_store.model.keys import TOP_KEYS, model_keys
from ...gains_store.model.matrices import input_variances, process_noise
from ...gains_store.model.modes import read_modes
from ...gains_store.riccati import Bools, Floats
from ..track import Track

FEW = 20  # measurements, or steps of a mode, below which a noise is left as it is
_MOST_LEVELS = 60  # beyond which each mode's outputs share one
_UNCORRELATED = 1e-9  # a correlation up to this is only rounding


class Level(NamedTuple):
    """A factor on a part of Q in the modes that share it, or on a part of one mode's R."""

    is_q: bool
    modes: tuple[int, ...]
    part: str  # the sensor, or the outputs or states; empty for all
    members: Bools  # the outputs, or else the states followed by the inputs

    def name(self, model: Model) -> str:
        name = "Q" if self.is_q else "R"
        if self.part:
            name += f" of {self.part}"
        if len(self.modes) < len(model.modes):
            name += " in " + ", ".join(model.modes[mode] for mode in self.modes)
        return name


class Factors(NamedTuple):
    """On the sd of each noise as it is written, in each mode."""

    states: Floats  # (N, n)
    inputs: Floats  # (N, q)
    outputs: Floats  # (N, m)


def scaled(model: Model, factors: Factors) -> Model:
    """Without going through its keys. In each mode, all the motion's noise must have one factor.

    Else an affine motion's Q is wrong, since the written noises are mixed in it.
    """
    q = factors.states[..., None]
    r = factors.outputs[..., None]
    equations = model.equations and replace(
        model.equations,
        process_noise=model.equations.process_noise * (q * q.mT),
        input_variances=model.equations.input_variances * factors.inputs**2,
    )
    return replace(
        model,
        Q=model.Q * (q * q.mT),
        R=model.R * (r * r.mT),
        S=model.S * (q * r.mT),
        equations=equations,
    )


def written_noise(model: Model) -> Floats:
    """(N, n + q, n + q): the noise of the states and then of the inputs, as the keys give it.

    The model's own Q has them mixed, and is that of a whole step.
    """
    n = len(model.states)
    size = n + len(model.inputs)
    noise = np.zeros((len(model.modes), size, size))
    for j, mode in enumerate(read_modes(model.written or model_keys(model), TOP_KEYS)):
        noise[j, n:, n:] = np.diag(input_variances(mode, model.inputs))
        if mode.matrices.keys() & {"Q", "G"} or "process_sd" in mode.tables:
            noise[j, :n, :n] = process_noise(mode, model.states)
    return noise


def q_levels(model: Model, track: Track, split_q: bool, infers: bool) -> Iterator[Level]:
    """One for each block that has any noise, and each set of modes that share that noise."""
    noise = written_noise(model)
    names = model.states + model.inputs
    groups = _written_blocks(model, noise) if split_q else _one_group(names)
    steps = np.bincount(track.mode, minlength=len(model.modes)).astype(np.float64)
    is_idle = (track.waits > 0) & (track.idle_mode >= 0)
    steps += np.bincount(track.idle_mode[is_idle], track.waits[is_idle], len(steps))
    for part, members in groups.items():
        for modes in _sharing_modes(model, noise[:, members], members):
            if noise[modes[0], members].any() and (infers or steps[modes].sum() >= FEW):
                yield Level(True, tuple(modes), part, members)


def _written_blocks(model: Model, noise: Floats) -> dict[str, Bools]:
    """Those with any noise. One that alone drives a block of a step's Q has that one's name."""
    n = len(model.states)
    names = model.states + model.inputs
    blocks = {name: each for name, each in _blocks(noise, names).items() if noise[:, each].any()}
    if model.moves_by_equations or noise[:, n:].any():
        return blocks
    named = {}
    for whole_name, states in _blocks(model.Q, model.states).items():
        inside = {name: each for name, each in blocks.items() if (each[:n] & states).any()}
        for name, members in inside.items():
            is_alone = len(inside) == 1 and states[members[:n]].all()
            named[whole_name if is_alone else name] = members
    return named


def _sharing_modes(model: Model, noise: Floats, members: Bools) -> list[list[int]]:
    """A mode has its own noise if its section writes it, or if it is like no other mode's."""
    sections = (model.written or {}).get("mode", [{}] * len(model.modes))
    states = set(compress(model.states, members))
    sets: dict[int | bytes, list[int]] = {}
    for j, section in enumerate(sections):
        written = model.states if section.keys() & {"Q", "G"} else section.get("process_sd", ())
        is_own = not states.isdisjoint(written)
        sets.setdefault(j if is_own else noise[j].tobytes(), []).append(j)
    return list(sets.values())


def r_levels(model: Model, track: Track, infers: bool) -> Iterator[Level]:
    """One for each mode and group of outputs that has any noise, and enough measurements."""
    groups = _output_groups(model)
    uses_r = np.isfinite(track.y) & np.isnan(track.sd)  # A value with its own sd does not.
    for mode in range(len(model.modes)):
        may_be_in_mode = track.mode == mode
        if infers:
            may_be_in_mode |= ~track.told
        for name, outputs in groups.items():
            measurements = uses_r[may_be_in_mode][:, outputs].any(axis=1).sum()
            if model.R[mode, outputs].any() and measurements >= FEW:
                yield Level(False, (mode,), name, outputs)


def _output_groups(model: Model) -> dict[str, Bools]:
    """The outputs that share a level: those of a sensor, or else of a block of R."""
    if model.sensors:
        groups = {sensor.name: model.owners == i for i, sensor in enumerate(model.output_sensors)}
    else:
        groups = _blocks(model.R, model.outputs)
    too_many = len(groups) * len(model.modes) > _MOST_LEVELS
    needs_no_name = len(groups) == 1 and not model.sensors
    return _one_group(model.outputs) if too_many or needs_no_name else groups


def _one_group(names: tuple[str, ...]) -> dict[str, Bools]:
    return {"": np.ones(len(names), np.bool_)}


def _blocks(covariances: Floats, names: tuple[str, ...]) -> dict[str, Bools]:
    """The sets of variables that are independent of each other, in all modes."""
    sd = np.sqrt(np.abs(np.einsum("jaa->ja", covariances)))
    linked = (np.abs(covariances) > _UNCORRELATED * sd[:, :, None] * sd[:, None]).any(axis=0)
    linked |= np.eye(len(names), dtype=np.bool_)
    for _ in range(len(names).bit_length()):  # Each squaring follows chains twice as long.
        linked = linked @ linked
    return {", ".join(compress(names, members)): members for members in linked}
