"""What a fit may change, as one vector: the logarithms of noise levels, then of transitions."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...gains_store.errors import InputError
from ...gains_store.model import Model
from ...gains_store.riccati import Bools, Floats
from ..track import Track
from .likelihood import PATIENCE

FEW = 20  # measurements, below which a noise is left as it is
_MOST_LEVELS = 60  # beyond which each mode's outputs share one


class Level(NamedTuple):
    """A factor on a part of Q, in all modes, or on a part of one mode's R."""

    mode: int | None
    name: str  # of the sensor, or the outputs or states; empty for all
    members: Bools  # the states or the outputs


class Unknowns:
    def __init__(self, model: Model, track: Track, split_q: bool, infers: bool) -> None:
        self.given, self.infers, N = model, infers, len(model.modes)
        # While it is fitted, each sensor has the fit's gate, and soon gets another hearing.
        sensors = tuple(replace(s, gate=None, patience=PATIENCE) for s in model.sensors)
        self._plain = replace(model, sensors=sensors)
        measured = np.isfinite(track.y)
        if (count := measured.any(axis=1).sum()) < 2 * FEW:
            raise InputError(f"a fit needs {2 * FEW} measurements or more, found {count}")
        states = (
            _blocks(model.Q, model.states)
            if split_q
            else {"": np.ones(len(model.states), np.bool_)}
        )
        self.levels = [
            Level(None, name, own) for name, own in states.items() if model.Q[:, own].any()
        ]
        groups = {s.name: model.owners == i for i, s in enumerate(model.sensors)} or _blocks(
            model.R, model.outputs
        )
        if len(groups) * N > _MOST_LEVELS or (len(groups) == 1 and not model.sensors):
            groups = {"": np.ones(len(model.outputs), np.bool_)}
        for j, (name, own) in ((j, group) for j in range(N) for group in groups.items()):
            rows = (track.mode == j) | (infers & ~track.told)
            if (
                model.R[j, own].any()
                and (measured & np.isnan(track.sd))[rows][:, own].any(axis=1).sum() >= FEW
            ):
                self.levels.append(Level(j, name, own))
        self.is_q = np.array([level.mode is None for level in self.levels], np.bool_)
        self._jumps = ~np.eye(N, dtype=np.bool_) & infers  # each as a multiple of staying

    def start(self) -> Floats:
        """The model as it is given, but that no jump is impossible."""
        chances = np.maximum(self.given.transition, 1e-3)
        return np.append(
            np.zeros(len(self.levels)), np.log(chances / chances.diagonal()[:, None])[self._jumps]
        )

    def transition(self, vector: Floats) -> Floats:
        weights = np.ones(self._jumps.shape)
        weights[self._jumps] = np.exp(vector[len(self.levels) :])
        return (
            weights / weights.sum(axis=1, keepdims=True) if self.infers else self.given.transition
        )

    def model(self, vector: Floats) -> Model:
        model = self._plain
        q, r = np.ones(len(model.states)), np.ones(model.measured.shape)
        for level, root in zip(self.levels, np.exp(vector / 2), strict=False):
            (q if level.mode is None else r[level.mode])[level.members] = root
        return replace(
            model,
            Q=model.Q * np.outer(q, q),
            R=model.R * (r[:, :, None] * r[:, None]),
            S=model.S * q[:, None] * r[:, None],
            transition=self.transition(vector),
        )


def _blocks(covariances: Floats, names: tuple[str, ...]) -> dict[str, Bools]:
    """The sets of variables that are independent of each other, in all modes."""
    size = np.sqrt(np.abs(np.einsum("jaa->ja", covariances)))
    linked = (np.abs(covariances) > 1e-9 * size[:, :, None] * size[:, None]).any(axis=0)
    linked |= np.eye(len(names), dtype=np.bool_)
    for _ in range(len(names).bit_length()):
        linked = linked @ linked
    return {
        ", ".join(name for name, on in zip(names, row, strict=True) if on): row for row in linked
    }
