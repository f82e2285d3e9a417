"""The default estimator and the Kalman filter, run side by side on one simulated path."""

from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass
from math import log, log1p
from typing import NamedTuple

import numpy as np

from ...gains_store.model import Model, thresholds
from ...gains_store.recursion.kalman_paths import Paths
from ...gains_store.riccati import Bools, Floats, Indices, variances
from ...gains_store.table import Table
from ...node.estimator.estimates import Estimates
from ...node.estimator.runner import Prior, Runner
from ..plant.noise import square_root
from .expectations import information
from .runs import Noises, held_at_zero

_STAYS_DRAWN = 64  # at a time
_BLOCK_NUMBERS = 2**20  # in the covariances of the steps that are held at a time
_SHORTEST_BLOCK = 16  # steps


class Tally(NamedTuple):
    """Sums over steps, by their mode."""

    steps: Floats  # (N,)
    on_table: Floats  # (N,)
    kalman: Floats  # (N, n) the variances of the Kalman filter's x_next
    excess: Floats  # (N, n) the squares of the difference from it

    @staticmethod
    def empty(model: Model) -> "Tally":
        N = len(model.modes)
        n = len(model.states)
        return Tally(
            steps=np.zeros(N),
            on_table=np.zeros(N),
            kalman=np.zeros((N, n)),
            excess=np.zeros((N, n)),
        )

    def add(self, other: "Tally", modes: Bools) -> None:
        """Add the other's sums, for these modes alone."""
        for sums, other_sums in zip(self, other, strict=True):
            sums[modes] += other_sums[modes]


@dataclass(slots=True)
class _Stretch:
    """Successive steps in one mode, each of which counts for `weight` steps."""

    mode: int
    steps: int
    weight: float


class Pair:
    """The default estimator and the Kalman filter, on one path of modes with the same noise.

    A very long stay is cut short, and each step at its end then has a weight, to count for those
    that were left out. So `steps_elapsed`, the sum of the weights, may be above `steps_run`.
    """

    def __init__(self, table: Table, longest_stay: int) -> None:
        model = table.model
        self.model = model
        self.random = np.random.default_rng(0)
        self._noises = Noises(model, self.random)
        self._longest_stay = longest_stay
        self._first_steady_state = table.trie_states
        self._first_steady_entry = table.trie_states * len(model.modes)

        held = held_at_zero(table)
        self._default = Runner(held)
        self._kalman = Runner(held.model)

        # The Kalman filter's predicted covariance follows from its filtered one as A P A' + Q,
        # once the part of the process noise that y reveals is taken out of A and Q.
        A, C, Q, R, S = model.system
        revealed = S @ information(R)
        self._A = A - revealed @ C
        self._Q = Q - revealed @ S.mT

        # A stay ends with a jump to another mode. One that is never left jumps to itself.
        stay_chances = model.transition.diagonal()
        jumps = model.transition * (1 - np.eye(len(model.modes))) + np.diag(stay_chances == 1)
        self._stay_chances: list[float] = stay_chances.tolist()
        self._jump_thresholds = thresholds(jumps).tolist()

    def start(self, mode: int, P: Floats | None = None, machine_state: int | None = None) -> None:
        """Begin a run with an error drawn from the covariance P, or else from the prior."""
        root = square_root(self.model.initial_covariance if P is None else P)
        error = root @ self.random.standard_normal(len(root))
        prior = Prior(error, None if P is None else root @ root.T)
        self._default.start(prior, machine_state)
        self._kalman.start(prior)
        self.mode = mode  # of the next stay
        self.steps_run = 0
        self.steps_elapsed = 0.0
        self.first_on_table: int | None = None

    def start_settled(self, mode: int, samples: list[Paths]) -> None:
        """Begin a run from one of the Kalman filter's paths that end in this mode."""
        paths = next(paths for paths in samples if paths.mode == mode)
        chances = paths.weight.ravel() / paths.weight.sum()
        chosen = self.random.choice(len(chances), p=chances)
        n = len(self.model.states)
        machine_state = self._first_steady_state + int(paths.state.flat[chosen])
        self.start(mode, paths.P.reshape(-1, n, n)[chosen], machine_state)

    def tallied(self, steps: int) -> Tally:
        """Run on, and return the sums over these steps alone."""
        tally = Tally.empty(self.model)
        self.run(steps, tally)
        return tally

    def run(self, steps: int, tally: Tally | None) -> None:
        """Whole stays, until there are so many steps. With no tally, only the table is watched."""
        for modes, weights in self._blocks(steps):
            noise = self._noises.none(modes) if tally is None else self._noises.along(modes)
            default = noise.run(self._default)
            entries = default.entries
            on_steady_part = entries >= self._first_steady_entry
            if self.first_on_table is None and on_steady_part.any():
                steps_before = weights[: on_steady_part.argmax()].sum()
                self.first_on_table = round(self.steps_elapsed + steps_before)
            self.steps_run += len(modes)
            self.steps_elapsed += weights.sum()
            if tally is not None:
                self._add_up(tally, modes, weights, default, noise.run(self._kalman))

    def _add_up(
        self, tally: Tally, modes: Indices, weights: Floats, default: Estimates, kalman: Estimates
    ) -> None:
        on_table = default.entries >= 0
        for mode in np.unique(modes):
            steps = np.flatnonzero(modes == mode)
            weight = weights[steps]
            A = self._A[mode]
            P = np.tensordot(weight, kalman.cov[steps], 1)
            tally.steps[mode] += weight.sum()
            tally.on_table[mode] += weight @ on_table[steps]
            tally.kalman[mode] += variances(A @ P @ A.T + weight.sum() * self._Q[mode])
            tally.excess[mode] += weight @ (default.x_next[steps] - kalman.x_next[steps]) ** 2

    def _blocks(self, steps: int) -> Iterator[tuple[Indices, Floats]]:
        """The mode and the weight of each of the next steps, in blocks that bound the memory."""
        stretches = self._draw_stays(steps)
        lengths = [stretch.steps for stretch in stretches]
        modes = np.repeat([stretch.mode for stretch in stretches], lengths)
        weights = np.repeat([stretch.weight for stretch in stretches], lengths)
        block = max(_BLOCK_NUMBERS // len(self.model.states) ** 2, _SHORTEST_BLOCK)
        for start in range(0, len(modes), block):
            yield modes[start : start + block], weights[start : start + block]

    def _draw_stays(self, steps: int) -> list[_Stretch]:
        stretches = []
        longest = self._longest_stay
        while steps > 0:
            for length_draw, jump_draw in self.random.random((_STAYS_DRAWN, 2)).tolist():
                length = self._stay_length(length_draw)
                head = min(length, longest)
                stretches.append(_Stretch(self.mode, head, 1.0))
                if length > head:
                    tail = min(length - head, longest // 4 + 1)
                    stretches.append(_Stretch(self.mode, tail, (length - head) / tail))
                self.mode = bisect_right(self._jump_thresholds[self.mode], jump_draw)
                steps -= head
                if steps <= 0:
                    break
        return stretches

    def _stay_length(self, draw: float) -> int:
        """The geometric length of a stay in the present mode, from a uniform draw."""
        stay_chance = self._stay_chances[self.mode]
        if stay_chance == 0:
            return 1
        if stay_chance >= 1:
            return self._longest_stay
        return 1 + int(log1p(-draw) / log(stay_chance))
