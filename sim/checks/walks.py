"""Walks through a plant's modes that make every jump it allows, however rare."""

from collections import deque
from collections.abc import Iterator

import numpy as np

from ...gains_store.model import Model
from ...gains_store.riccati import Indices


def walks(plant: Model, random: np.random.Generator) -> Iterator[Indices]:
    """The modes of successive stays, in as many walks as it takes to make every jump."""
    allowed = [
        [target for target in np.flatnonzero(row).tolist() if target != mode]
        for mode, row in enumerate(plant.transition)
    ]
    unmade = [random.permutation(targets).tolist() for targets in allowed]

    first_mode: int | None = int(random.choice(np.flatnonzero(plant.initial_mode)))
    while first_mode is not None:
        walk = [first_mode]
        while route := _route_through_new_jump(walk[-1], allowed, unmade):
            walk += route
        yield np.array(walk, dtype=np.int32)
        first_mode = next((mode for mode, targets in enumerate(unmade) if targets), None)


def _route_through_new_jump(
    start: int, allowed: list[list[int]], unmade: list[list[int]]
) -> list[int]:
    """The modes after `start` on the shortest way through a jump that is yet to be made.

    Both lists have the targets of each mode, and the jump is struck off `unmade`. The route is
    empty if no such jump can be reached.
    """
    queue = deque([start])
    routes: dict[int, list[int]] = {start: []}
    while queue:
        mode = queue.popleft()
        if unmade[mode]:
            return [*routes[mode], unmade[mode].pop()]
        for target in allowed[mode]:
            if target not in routes:
                routes[target] = [*routes[mode], target]
                queue.append(target)
    return []
