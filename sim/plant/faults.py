"""A seeded link that loses, delays, repeats, reorders and corrupts."""

from dataclasses import dataclass
from heapq import heappop, heappush
from itertools import count
from random import Random
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from ...gains_store.errors import InputError
from ...gains_store.model import Model
from ...gains_store.riccati import variances
from .plant import Sample

T = TypeVar("T")

MAX_DELAY = 10_000  # steps
_OVERTAKEN_BY = 5  # steps, at most
_OUTLIER_SIGMAS = (20, 100)  # the least and the most by which an outlier is off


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


class _Parcel(NamedTuple, Generic[T]):
    """An item on its way. Parcels sort in the order of their delivery."""

    due: int  # the step at which it arrives
    serial: int  # among those of one step, the first sent is the first to arrive
    item: T


class Link(Generic[T]):
    """Carries a plant's messages or rows, and damages them on the way.

    Its draws are apart from the plant's, so faults never change the true path.
    """

    def __init__(self, model: Model, faults: Faults, seed: int) -> None:
        self._model = model
        self._faults = faults
        self._random = Random(seed)
        self._hiding_random = Random(f"{seed} modes")
        self._noise_sd = np.sqrt(variances(model.R)).tolist()  # by mode and output
        self._heap: list[_Parcel[T]] = []
        self._serials = count()
        self._last_due = 0

    def corrupt(self, sample: Sample) -> Sample:
        """Now and then, move a sample's outputs by many standard deviations of their noise."""
        if self._random.random() >= self._faults.outliers:
            return sample
        noise_sd = self._noise_sd[self._model.mode_index(sample.mode)]
        y = [
            None if value is None else value + self._outlier(sd)
            for value, sd in zip(sample.y, noise_sd, strict=True)
        ]
        return sample._replace(y=y)

    def _outlier(self, sd: float) -> float:
        return self._random.choice((-sd, sd)) * self._random.uniform(*_OUTLIER_SIGMAS)

    def hides_mode(self) -> bool:
        """Whether this step's mode goes unreported."""
        return self._hiding_random.random() < self._faults.hide_modes

    def put(self, k: int, item: T) -> None:
        """Send an item at step k."""
        faults = self._faults
        random = self._random
        if random.random() < faults.loss:
            return
        # Delay alone keeps the order, as a queue in a network does.
        delay = int(random.random() * (faults.delay + 1))
        self._last_due = max(self._last_due, k + delay)

        copies = 2 if random.random() < faults.duplicates else 1
        for _ in range(copies):
            due = self._last_due
            if random.random() < faults.reorder:
                # It arrives ahead of what is sent at its due step, so it waits one step more.
                due += random.randint(1, _OVERTAKEN_BY) + 1
            heappush(self._heap, _Parcel(due, next(self._serials), item))

    def take(self, k: float) -> list[T]:
        """What has arrived by step k."""
        arrived = []
        while self._heap and self._heap[0].due <= k:
            arrived.append(heappop(self._heap).item)
        return arrived
