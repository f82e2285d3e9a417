"""The gains u = -F[j] x that keep the mean of x' W x + u' V u least.

With E[j] the sum over i of transition[j, i] X[i], they solve

    F[j] = (V + B' E[j] B)^-1 B' E[j] A        X[j] = W + F' V F + (A - B F)' E[j] (A - B F)

Solving the two in turn is Newton's method, which needs gains that are stable already. Those come
from a plant that is damped until it is stable by itself, and whose damping is then taken away.
"""

from typing import NamedTuple

import numpy as np

from ...gains_store.model import Model
from ...gains_store.recursion.stein import SingularError
from ...gains_store.riccati import Floats, solve_or_project
from .jumping import Jumping

_BOLDNESS = 0.7  # the share of the present gains' margin that each stage takes from the damping
_STAGES = 100
_IMPROVEMENTS = 2  # of the gains in each stage
_NO_MARGIN = 1e-7  # from here on no gain does better, as far as rounding lets one tell
_NEWTON_STEPS = 60
_SETTLED = 1e-11  # the change of the gains, as a share of their size


class Weights(NamedTuple):
    """The cost of one step."""

    states: Floats  # the diagonal of W
    inputs: Floats  # that of V

    def of_state(self, F: Floats) -> Floats:
        """W + F' V F, for each mode."""
        return np.diag(self.states) + F.mT @ (self.inputs[:, None] * F)


class Search(NamedTuple):
    """If no gains are stable, these are the ones under which the moments grow most slowly."""

    F: Floats
    is_stable: bool


def closed(model: Model, F: Floats) -> Jumping:
    return Jumping(model.transition, model.A - model.B @ F)


def best_gains(model: Model, weights: Weights) -> Search:
    """Among those that are stable, even where the cost does not weigh all that could grow."""
    found = _stable_gains(model, weights)
    if not found.is_stable:
        return found
    F = found.F
    for _ in range(_NEWTON_STEPS):
        try:
            better = _improved(model, weights, F)
        except SingularError:  # the cost ignores a state that just fails to decay
            break
        if closed(model, better).radius() >= 1:
            break
        change = np.abs(better - F).max(axis=(0, 1))
        F = better
        if (change <= _SETTLED * np.abs(F).max(axis=(0, 1))).all():
            break
    return Search(F, is_stable=True)


def _stable_gains(model: Model, weights: Weights) -> Search:
    """Every state and input must count here, so those that have no weight get the least of any."""
    given = np.concatenate(weights)
    least = given[given > 0].min()
    watchful = Weights(*(np.where(part > 0, part, least) for part in weights))
    F = np.zeros_like(model.B.mT)
    kept = 0.0  # of the second moments in a step, by the damping
    for _ in range(_STAGES):
        radius = closed(model, F).radius()
        if radius < 1:
            return Search(F, is_stable=True)
        margin = 1 / radius - kept
        if margin * radius < _NO_MARGIN:
            break
        kept += _BOLDNESS * margin
        try:
            for _ in range(_IMPROVEMENTS):
                F = _improved(model, watchful, F, kept)
        except SingularError:
            break
    return Search(F, is_stable=False)


def _improved(model: Model, weights: Weights, F: Floats, kept: float = 1.0) -> Floats:
    """The best gains for one step, if F acts from the next on."""
    damped = Jumping(model.transition, kept**0.5 * (model.A - model.B @ F))
    onward = kept * model.B.mT @ damped.ahead(weights.of_state(F))
    return solve_or_project(np.diag(weights.inputs) + onward @ model.B, onward @ model.A)
