"""What a fit may change, as one vector: noise levels, then constants, then transitions."""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from functools import lru_cache

import numpy as np

from ...gains_store.errors import InputError
from ...gains_store.model import Model, Sensor
from ...gains_store.riccati import Floats
from ..track import Track
from .free import Constant
from .levels import FEW, Factors, q_levels, r_levels, scaled
from .rewriting import rewritten

_LEAST_CHANCE = 1e-3  # of a jump at the start, so that its logarithm is finite


class Unknowns:
    """Turns a vector into a model.

    The vector starts with the logarithm of each of `levels`, so that 0 is the level as given. Each
    of `constants` follows, as the arsinh of its change over its scale, which lets it go far in few
    steps. If modes are inferred, the logarithm of each jump's chance is last, as a multiple of
    staying.
    """

    def __init__(
        self,
        model: Model,
        track: Track,
        split_q: bool,
        infers: bool,
        constants: Sequence[Constant] = (),
    ) -> None:
        measurements = np.isfinite(track.y).any(axis=1).sum()
        if measurements < 2 * FEW:
            raise InputError(f"a fit needs {2 * FEW} measurements or more, found {measurements}")
        self.given = model
        self.infers = infers
        self.levels = [*q_levels(model, track, split_q, infers), *r_levels(model, track, infers)]
        self.constants = list(constants)
        # Inferred modes that differ in R are there to explain wild values.
        self.has_outliers = not (infers and _differ_in_r(model))

        self._split_q = split_q
        N = len(model.modes)
        self._free_jumps = ~np.eye(N, dtype=np.bool_) if infers else np.zeros((N, N), np.bool_)
        self._ungated = tuple(replace(sensor, gate=None) for sensor in model.sensors)
        self._with_values = lru_cache(1)(self._built_with)  # Most candidates differ only in noise.

    def with_constants(self, constants: Sequence[Constant]) -> "Unknowns":
        other = copy(self)
        other.constants = list(constants)
        return other

    @property
    def of_constants(self) -> slice:
        """Their place in the vector."""
        return slice(len(self.levels), len(self.levels) + len(self.constants))

    def start(self) -> Floats:
        """The model as it is given, but that no jump is impossible."""
        chances = np.maximum(self.given.transition, _LEAST_CHANCE)
        log_odds = np.log(chances / chances.diagonal()[:, None])
        return np.append(np.zeros(self.of_constants.stop), log_odds[self._free_jumps])

    def direction(self, by_level: Sequence[float]) -> Floats:
        """A vector with these entries for the levels, and 0 for all other unknowns."""
        return np.append(by_level, np.zeros(len(self.constants) + self._free_jumps.sum()))

    def along_q(self) -> Floats:
        return self.direction([level.is_q for level in self.levels])

    def transition(self, vector: Floats) -> Floats:
        if not self.infers:
            return self.given.transition
        odds = np.ones(self._free_jumps.shape)
        odds[self._free_jumps] = np.exp(vector[self.of_constants.stop :])
        transition: Floats = odds / odds.sum(axis=1, keepdims=True)
        return transition

    def factors(self, vector: Floats) -> Factors:
        n = len(self.given.states)
        q = np.ones((len(self.given.modes), n + len(self.given.inputs)))
        r = np.ones(self.given.measured.shape)
        for level, root in zip(self.levels, np.exp(vector / 2), strict=False):
            for mode in level.modes:
                (q if level.is_q else r)[mode, level.members] = root
        return Factors(states=q[:, :n], inputs=q[:, n:], outputs=r)

    def values(self, vector: Floats) -> dict[Constant, float]:
        changes = np.sinh(vector[self.of_constants]).tolist()
        pairs = zip(self.constants, changes, strict=True)
        return {each: each.given + each.scale * change for each, change in pairs}

    def errors(self, vector: Floats, covariance: Floats) -> dict[Constant, float]:
        """The standard error of each of `values`."""
        in_scales = (np.cosh(vector) * np.sqrt(abs(covariance.diagonal())))[self.of_constants]
        pairs = zip(self.constants, in_scales.tolist(), strict=True)
        return {each: each.scale * error for each, error in pairs}

    def model(self, vector: Floats) -> Model:
        """Without the sensors' own gates. Raises InputError for constants that it cannot have."""
        return self.model_with(vector, self._ungated)

    def model_with(self, vector: Floats, sensors: tuple[Sensor, ...]) -> Model:
        factors = self.factors(vector)
        transition = self.transition(vector)
        constants = self.values(vector)
        if self._split_q and not self.given.moves_by_equations:  # Its Q mixes the written noises.
            return rewritten(self.given, factors, transition, sensors, constants)
        model = self._with_values(tuple(constants.items())) if constants else self.given
        return replace(scaled(model, factors), transition=transition, sensors=sensors)

    def _built_with(self, values: tuple[tuple[Constant, float], ...]) -> Model:
        model = self.given
        as_given = self.factors(self.start())
        return rewritten(model, as_given, model.transition, model.sensors, dict(values))


def _differ_in_r(model: Model) -> bool:
    """Whether any output has one variance in one mode that measures it, and another in another."""
    variances = np.einsum("jaa->ja", model.R)
    least = np.where(model.measured, variances, np.inf).min(axis=0)
    return bool((variances > least).any())
