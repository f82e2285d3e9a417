"""The long-run mean squares of a loop's states and inputs.

The estimator's prior p and its error e = x - p go, with the innovation i = C e + v,

    p+ = (A - B F) p + (M - B F K) i + offset        e+ = (A - M C) e + w - M v

On the table's own model, p is orthogonal to e in each entry. So p is driven by white noise, and
needs an equation only for each mode. On another plant the two are solved together, for each entry.
"""

from typing import NamedTuple

import numpy as np

from ...gains_store.model import Model
from ...gains_store.recursion.chain import mode_chain
from ...gains_store.recursion.kalman_paths import ISLANDS, Paths
from ...gains_store.recursion.long_run import LongRun
from ...gains_store.recursion.steady import Steady
from ...gains_store.recursion.stein import stein_solver
from ...gains_store.riccati import (
    Floats,
    Indices,
    System,
    innovation_covariance,
    optimal_gains,
    variances,
)
from .gains import Weights, closed

_RTOL = 1e-8  # where an equation is solved by iteration


class Squares(NamedTuple):
    """Long-run means."""

    states: Floats
    inputs: Floats

    def plus(self, other: "Squares") -> "Squares":
        return Squares(self.states + other.states, self.inputs + other.inputs)

    def cost(self, weights: Weights) -> float:
        return float(weights.states @ self.states + weights.inputs @ self.inputs)


class _Entries(NamedTuple):
    """Steps of a filter, each in one of the plant's own modes."""

    p: Floats  # their chances
    modes: Indices
    system: System
    Z: Floats
    K: Floats
    M: Floats


class Moments:
    """A plant under the gains F, whose estimator is a table's steady machine.

    `run` is for the plant's chain, in which each of its own modes comes with every phase of its
    sensors. The loop must be stable.
    """

    def __init__(self, plant: Model, F: Floats, machine: Steady, run: LongRun) -> None:
        self._plant = plant
        self._F = F
        self._closed = closed(plant, F)
        self._machine = machine
        self._run = run
        self._phases = len(run.model.modes) // len(plant.modes)
        arrays = (X[run.possible] for X in (machine.Z, machine.K, machine.M))
        self._entries = _Entries(
            run.p[run.possible], run.modes // self._phases, run.system, *arrays
        )

    def as_designed(self) -> Squares:
        """If the plant is the table's model."""
        return self._if_orthogonal(self._entries).plus(self.of_offsets())

    def on_this_plant(self, Z: Floats) -> Squares:
        """`Z` has the true covariance of e in each entry. Raises SingularError."""
        p, modes, (A, C, Q, R, S), _, K, M = self._entries
        n = A.shape[-1]
        F = self._F[modes]
        pushed = self._pushed(self._entries)
        onward = np.block([[self._closed.G[modes], pushed @ C], [0 * A, A - M @ C]])
        from_noise = np.block([[0 * A, pushed], [0 * A + np.eye(n), -M]])
        noise = from_noise @ np.block([[Q, S], [S.mT, R]]) @ from_noise.mT

        error_sd = self._run.sd(Z[self._run.possible])
        state_sd = np.sqrt(self._if_orthogonal(self._entries).states) + error_sd
        sd = np.hstack([state_sd, error_sd])
        joint = stein_solver(self._run.mix, onward, sd, self._run.work, _RTOL)(self._run.mix(noise))

        to_state = np.hstack([np.eye(n), np.eye(n)])
        to_input = np.concatenate([F, F @ K @ C], axis=-1)
        inputs = to_input @ joint @ to_input.mT + F @ K @ R @ (F @ K).mT
        squares = Squares(p @ variances(to_state @ joint @ to_state.T), p @ variances(inputs))
        return squares.plus(self.of_offsets())

    def with_kalman(self, samples: list[Paths]) -> Squares:
        """With the plant's Kalman filter, of which these are paths.

        A path's difference from the machine's own entry is far less noisy than the path itself.
        """
        machine = self._machine
        chain = mode_chain(self._run.model)
        parts = [self._entries]
        for paths in samples:
            mode = paths.mode
            if not chain.lasting[mode]:
                continue
            p = chain.shares[mode] * paths.weight.ravel() / ISLANDS
            modes = np.full(len(p), mode, np.int32)
            system = self._run.model.system.mode(modes)
            P = paths.P.reshape(-1, *paths.P.shape[2:])
            own = (X[paths.state.ravel(), mode] for X in (machine.Z, machine.K, machine.M))
            parts.append(_Entries(p, modes // self._phases, system, P, *optimal_gains(system, P)))
            parts.append(_Entries(-p, modes // self._phases, system, *own))
        return self._if_orthogonal(*parts).plus(self.of_offsets())

    def of_offsets(self) -> Squares:
        """What `state_offset` adds. The estimator knows it, so it passes the error by."""
        plant = self._plant
        T, G = self._closed
        modes, n, _ = G.shape
        offsets = plant.state_offset[..., None]
        if not offsets.any():
            return Squares(np.zeros(n), np.zeros(len(plant.inputs)))
        shares = mode_chain(plant).shares[:, None, None]
        moving = np.einsum("ji,jab->iajb", T, G).reshape(modes * n, -1)
        pushes = np.tensordot(T.T, shares * offsets, 1)
        means = np.linalg.solve(np.eye(modes * n) - moving, pushes.ravel()).reshape(offsets.shape)
        across = G @ means @ offsets.mT
        return self._squares(
            self._closed.moments(across + across.mT + shares * offsets @ offsets.mT)
        )

    def _if_orthogonal(self, *parts: _Entries) -> Squares:
        drive = np.zeros_like(self._closed.G)
        at_once = Squares(np.zeros(drive.shape[-1]), np.zeros(self._F.shape[1]))
        for entries in parts:
            Phi = innovation_covariance(entries.system, entries.Z)
            pushed = self._pushed(entries)
            np.add.at(drive, entries.modes, entries.p[:, None, None] * (pushed @ Phi @ pushed.mT))
            FK = self._F[entries.modes] @ entries.K
            own = Squares(entries.p @ variances(entries.Z), entries.p @ variances(FK @ Phi @ FK.mT))
            at_once = at_once.plus(own)
        return at_once.plus(self._squares(self._closed.moments(drive)))

    def _pushed(self, entries: _Entries) -> Floats:
        """M - B F K"""
        return entries.M - (self._plant.B @ self._F)[entries.modes] @ entries.K

    def _squares(self, moments: Floats) -> Squares:
        """Of a state that is known, and has these moments in each mode."""
        inputs = self._F @ moments @ self._F.mT
        return Squares(variances(moments).sum(axis=0), variances(inputs).sum(axis=0))
