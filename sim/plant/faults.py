"""A seeded link that loses, delays, repeats, reorders and corrupts."""

from dataclasses import dataclass
from heapq import heappop, heappush
from itertools import count
from random import Random
from typing import Generic, TypeVar

import numpy as np

from ...gains_store.errors import InputError
from ...gains_store.model import Model
from ...gains_store.riccati import variances
from .plant import Sample

T = TypeVar("T")

MAX_DELAY = 10_000
_OVERTAKEN_BY = 5  # steps, at most
_OUTLIER_SIGMAS = (20, 100)


@dataclass(frozen=True)
class Faults:
    """Probabilities for each message, and a delay in steps."""

    loss: float = 0.0
    duplicates: float = 0.0
    reorder: float = 0.0
    outliers: float = 0.0
    delay: int = 0
    hide_modes: float = 0.0

    def __post_init__(self) -> None:
        for name in ("loss", "duplicates", "reorder", "outliers", "hide_modes"):
            if not 0 <= getattr(self, name) <= 1:
                raise InputError(f"--{name.replace('_', '-')} is a probability, from 0 to 1")
        if not 0 <= self.delay <= MAX_DELAY:
            raise InputError(f"--delay is a number of steps, from 0 to {MAX_DELAY:,}")


class Link(Generic[T]):
    """Its draws are apart from the plant's, so faults never change the true path."""

    def __init__(self, model: Model, faults: Faults, seed: int) -> None:
        self._model, self._faults, self._random = model, faults, Random(seed)
        self._sd = np.sqrt(variances(model.R)).tolist()
        self._queue: list[tuple[int, int, T]] = []  # a heap of (step of delivery, order, item)
        self._order, self._hiding = count(), Random(f"{seed} modes")
        self._last_due = 0

    def corrupt(self, sample: Sample) -> Sample:
        """Now and then, move a sample's outputs by many standard deviations of their noise."""
        random = self._random
        if not random.random() < self._faults.outliers:
            return sample
        y = [
            None if v is None else v + random.choice((-sd, sd)) * random.uniform(*_OUTLIER_SIGMAS)
            for v, sd in zip(sample.y, self._sd[self._model.mode_index(sample.mode)], strict=True)
        ]
        return sample._replace(y=y)

    def hides_mode(self) -> bool:
        """Whether this step's mode goes unreported."""
        return self._hiding.random() < self._faults.hide_modes

    def put(self, k: int, item: T) -> None:
        faults, random = self._faults, self._random
        if random.random() < faults.loss:
            return
        # Delay alone keeps the order, as a queue in a network does.
        due = self._last_due = max(self._last_due, k + int(random.random() * (faults.delay + 1)))
        for _ in range(1 + (random.random() < faults.duplicates)):
            held = random.randint(1, _OVERTAKEN_BY) + 1 if random.random() < faults.reorder else 0
            heappush(self._queue, (due + held, next(self._order), item))

    def take(self, k: float) -> list[T]:
        """What has arrived by step k."""
        arrived = []
        while self._queue and self._queue[0][0] <= k:
            arrived.append(heappop(self._queue)[2])
        return arrived
