"""The paper's filter: the recursion run forward from the prior, one level of histories a step."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..model import Model
from ..riccati import Floats, Indices
from .histories import branch
from .step import Entries, Flow, check_innovations, fill_impossible, mean_square, solve_entries

_UNLIKELY = 1e-150
_BATCH = 2**16  # elements of Z; keeps the temporaries in the cache, and the peak memory low


class Batch(NamedTuple):
    """Some consecutive states of one level of the trie."""

    step: int
    p: Floats  # (states, modes), given the state: whole paths' probabilities would underflow
    mass: Floats  # (states,) the probability of each state
    Z: Floats
    entries: Entries
    next: Indices  # into the next level
    follower: Indices  # (states,) where a steady machine is after the same history

    @property
    def joint(self) -> Floats:
        return self.p * self.mass[:, None]

    @property
    def mse(self) -> float:
        """These states' part of the MSE at the next step."""
        return mean_square(self.joint, self.entries.W)


def trie_batches(
    model: Model, labels: Indices, horizon: int, steady_next: Indices | None = None
) -> Iterator[Batch]:
    """Yield the states for steps 0 to horizon - 1, in the order in which a table stores them."""
    N = len(model.modes)
    follow = np.zeros((1, N), dtype=np.int32) if steady_next is None else steady_next
    size = max(1, _BATCH // model.A.size)
    prior = np.broadcast_to(model.initial_covariance, (1, *model.A.shape))
    root = (model.initial_mode[None], np.ones(1), prior, np.zeros(1, dtype=np.int32))
    level: list[tuple[Any, ...]] = [root]
    for step in range(horizon):
        parts, level, children = level[::-1], [], 0
        while parts:
            part = parts.pop()
            for start in range(0, len(part[0]), size):
                p, mass, Z, follower = (array[start : start + size] for array in part)
                entries = _solve(model, Z, step)
                next, parent, mode = branch(p > 0, labels)
                yield Batch(step, p, mass, Z, entries, next + children, follower)
                if step + 1 == horizon:
                    continue
                children += len(parent)
                flow = Flow(model.transition, p, next, len(parent))
                Z = flow.carry(entries.W)
                fill_impossible(flow.p, Z)
                share = flow.p.sum(axis=1)
                # A possible entry stays possible however unlikely, so the trie is as counted.
                p = np.where(flow.p > 0, np.maximum(flow.p / share[:, None], _UNLIKELY), 0)
                level.append((p, mass[parent] * share, Z, follow[follower[parent], mode]))


def _solve(model: Model, Z: Floats, step: int) -> Entries:
    if not np.abs(Z).max() < 1e150:
        raise InputError(f"the error overflows at step {step}; use a shorter --horizon")
    check_innovations(model, Z)
    return solve_entries(model, Z)
