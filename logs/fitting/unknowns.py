"""What a fit may change, as one vector: the logarithms of noise levels, then of transitions."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from ...gains_store.errors import InputError
from ...gains_store.model import Model
from ...gains_store.model.keys import TOP_KEYS, model_keys
from ...gains_store.model.matrices import input_variances
from ...gains_store.model.modes import read_modes
from ...gains_store.riccati import Bools, Floats
from ..track import Track
from .likelihood import PATIENCE

FEW = 20  # measurements, below which a noise is left as it is
_MOST_LEVELS = 60  # beyond which each mode's outputs share one
_LEAST_CHANCE = 1e-3  # of a jump at the start, so that its logarithm is finite
_UNCORRELATED = 1e-9  # a correlation up to this is only rounding


class Level(NamedTuple):
    """A factor on a part of Q, in all modes, or on a part of one mode's R."""

    mode: int | None  # None for Q
    name: str  # of the sensor, or the outputs or states; empty for all
    members: Bools  # the outputs, or else the states followed by the inputs

    @property
    def is_q(self) -> bool:
        return self.mode is None


class Factors(NamedTuple):
    """On the sd of each noise."""

    states: Floats  # (n,)
    inputs: Floats  # (q,) for a motion that is not affine; any other has their noise in Q
    outputs: Floats  # (N, m)


def scaled(model: Model, factors: Factors) -> Model:
    q = factors.states
    r = factors.outputs
    equations = model.equations and replace(
        model.equations,
        process_noise=model.equations.process_noise * np.outer(q, q),
        input_variances=model.equations.input_variances * factors.inputs**2,
    )
    return replace(
        model,
        Q=model.Q * np.outer(q, q),
        R=model.R * (r[:, :, None] * r[:, None]),
        S=model.S * q[:, None] * r[:, None],
        equations=equations,
    )


class Unknowns:
    """Turns a vector into a model.

    The vector starts with the logarithm of each of `levels`, so that 0 is the level as given. If
    modes are inferred, the logarithm of each jump's chance follows, as a multiple of staying.
    """

    def __init__(self, model: Model, track: Track, split_q: bool, infers: bool) -> None:
        measurements = np.isfinite(track.y).any(axis=1).sum()
        if measurements < 2 * FEW:
            raise InputError(f"a fit needs {2 * FEW} measurements or more, found {measurements}")
        self.given = model
        self.infers = infers
        self.levels = [*_q_levels(model, split_q), *_r_levels(model, track, infers)]

        N = len(model.modes)
        self._free_jumps = ~np.eye(N, dtype=np.bool_) if infers else np.zeros((N, N), np.bool_)
        # While it is fitted, each sensor has the fit's gate, and soon gets another hearing.
        sensors = tuple(replace(sensor, gate=None, patience=PATIENCE) for sensor in model.sensors)
        self._with_fit_gates = replace(model, sensors=sensors)

    def start(self) -> Floats:
        """The model as it is given, but that no jump is impossible."""
        chances = np.maximum(self.given.transition, _LEAST_CHANCE)
        log_odds = np.log(chances / chances.diagonal()[:, None])
        return np.append(np.zeros(len(self.levels)), log_odds[self._free_jumps])

    def direction(self, by_level: Sequence[float]) -> Floats:
        """A vector with these entries for the levels, and 0 for all other unknowns."""
        return np.append(by_level, np.zeros(self._free_jumps.sum()))

    def transition(self, vector: Floats) -> Floats:
        if not self.infers:
            return self.given.transition
        odds = np.ones(self._free_jumps.shape)
        odds[self._free_jumps] = np.exp(vector[len(self.levels) :])
        transition: Floats = odds / odds.sum(axis=1, keepdims=True)
        return transition

    def factors(self, vector: Floats) -> Factors:
        n = len(self.given.states)
        q = np.ones(n + len(self.given.inputs))
        r = np.ones(self.given.measured.shape)
        for level, root in zip(self.levels, np.exp(vector / 2), strict=False):
            if level.is_q:
                q[level.members] = root
            else:
                r[level.mode, level.members] = root
        return Factors(states=q[:n], inputs=q[n:], outputs=r)

    def model(self, vector: Floats) -> Model:
        model = scaled(self._with_fit_gates, self.factors(vector))
        return replace(model, transition=self.transition(vector)) if self.infers else model


def _q_levels(model: Model, split_q: bool) -> list[Level]:
    """One for each group of states and inputs that has any noise."""
    noise = _motions_noise(model)
    names = model.states + model.inputs
    groups = _blocks(noise, names) if split_q else _one_group(names)
    return [Level(None, name, group) for name, group in groups.items() if noise[:, group].any()]


def _motions_noise(model: Model) -> Floats:
    """In each mode, how the states' own noises and the inputs' are linked, as by a covariance."""
    n = len(model.states)
    q = len(model.inputs)
    noise = np.zeros((len(model.modes), n + q, n + q))
    if model.equations and model.equations.motion:
        noise[:, :n, :n] = model.equations.process_noise
        noise[:, n:, n:] = model.equations.input_variances[:, None] * np.eye(q)
    else:
        noise[:, :n, :n] = _without_cancelling(model)
    return noise


def _without_cancelling(model: Model) -> Floats:
    """A matrix like Q, which links any states that share a noise, even if they are uncorrelated.

    The noises of two wheels cancel so, between speed and turn. A level for only one of those states
    could be written neither as an `input_sd` nor as a density.
    """
    A = np.abs(model.A)
    B = np.abs(model.B) * written_input_sds(model)[:, None]
    Q: Floats = np.abs(model.Q) + B @ B.mT
    return Q + A @ Q @ A.mT if model.continuous_keys else Q


def written_input_sds(model: Model) -> Floats:
    """(N, q), from its keys. An affine motion keeps them only as a part of Q."""
    modes = read_modes(model.written or model_keys(model), TOP_KEYS)
    return np.sqrt([input_variances(mode, model.inputs) for mode in modes])


def _r_levels(model: Model, track: Track, infers: bool) -> list[Level]:
    """One for each mode and group of outputs that has any noise, and enough measurements."""
    groups = _output_groups(model)
    uses_r = np.isfinite(track.y) & np.isnan(track.sd)  # A value with its own sd does not.
    levels = []
    for mode in range(len(model.modes)):
        may_be_in_mode = track.mode == mode
        if infers:
            may_be_in_mode |= ~track.told
        for name, outputs in groups.items():
            measurements = uses_r[may_be_in_mode][:, outputs].any(axis=1).sum()
            if model.R[mode, outputs].any() and measurements >= FEW:
                levels.append(Level(mode, name, outputs))
    return levels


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
