"""The paper's filter: the recursion run forward from the prior, one level of histories a step."""

from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..model import Model
from ..riccati import Floats, Indices
from .histories import Children, branch
from .step import Entries, Flow, check_innovations, fill_impossible, mean_square, solve_entries

_UNLIKELY = 1e-150  # the least probability of a possible entry, given its state
_OVERFLOWING = 1e150  # an element of Z whose square is close to the largest double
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


class _States(NamedTuple):
    """States that are reached but not yet solved, with the fields of Batch."""

    p: Floats
    mass: Floats
    Z: Floats
    follower: Indices


def trie_batches(
    model: Model, labels: Indices, horizon: int, steady_next: Indices | None = None
) -> Iterator[Batch]:
    """Yield the states for steps 0 to horizon - 1, in the order in which a table stores them."""
    if steady_next is None:
        steady_next = np.zeros((1, len(model.modes)), dtype=np.int32)
    batch_size = max(1, _BATCH // model.A.size)
    root = _States(
        p=model.initial_mode[None],
        mass=np.ones(1),
        Z=np.broadcast_to(model.initial_covariance, (1, *model.A.shape)),
        follower=np.zeros(1, dtype=np.int32),
    )
    level = deque([root])
    for step in range(horizon):
        next_level: deque[_States] = deque()
        children_so_far = 0
        for states in _take_batches(level, batch_size):
            p, mass, Z, follower = states
            entries = _solve(model, Z, step)
            children = branch(p > 0, labels)
            yield Batch(step, p, mass, Z, entries, children.next + children_so_far, follower)
            if step + 1 < horizon:
                next_level.append(_reach(model, states, entries.W, children, steady_next))
                children_so_far += len(children.parent)
        level = next_level


def _take_batches(level: deque[_States], size: int) -> Iterator[_States]:
    """Empties the level as it goes, so that its memory is freed while the next one grows."""
    while level:
        part = level.popleft()
        for start in range(0, len(part.p), size):
            rows = slice(start, start + size)
            yield _States(part.p[rows], part.mass[rows], part.Z[rows], part.follower[rows])


def _reach(
    model: Model, parents: _States, W: Floats, children: Children, steady_next: Indices
) -> _States:
    """The children, with the probabilities and covariances that their parents pass on."""
    flow = Flow(model.transition, parents.p, children.next, len(children.parent))
    Z = flow.carry(W)
    fill_impossible(flow.p, Z)
    share_of_parent = flow.p.sum(axis=1)
    # A possible entry stays possible however unlikely, so the trie is as counted.
    p = np.maximum(flow.p / share_of_parent[:, None], _UNLIKELY)
    return _States(
        p=np.where(flow.p > 0, p, 0),
        mass=parents.mass[children.parent] * share_of_parent,
        Z=Z,
        follower=steady_next[parents.follower[children.parent], children.mode],
    )


def _solve(model: Model, Z: Floats, step: int) -> Entries:
    if not np.abs(Z).max() < _OVERFLOWING:
        raise InputError(f"the error overflows at step {step}; use a shorter --horizon")
    check_innovations(model, Z)
    return solve_entries(model, Z)
