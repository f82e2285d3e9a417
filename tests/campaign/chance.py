"""The few kinds of draw that the campaign makes."""

from collections.abc import Mapping, Sequence
from math import exp, log
from typing import TypeVar

import numpy as np

T = TypeVar("T")


class Chance:
    """A stream of draws. Each purpose has its own, so that a change to one leaves the others."""

    def __init__(self, seed: int, purpose: str) -> None:
        self._generator = np.random.default_rng([seed, *purpose.encode()])
        self.normal = self._generator.standard_normal

    def happens(self, probability: float) -> bool:
        return self._generator.random() < probability

    def between(self, low: float, high: float) -> float:
        return low + (high - low) * self._generator.random()

    def magnitude(self, low: float, high: float) -> float:
        """Each decade between the two is as likely as any other."""
        return exp(self.between(log(low), log(high)))

    def sign(self) -> int:
        return self.pick((-1, 1))

    def pick(self, options: Sequence[T]) -> T:
        return options[self._generator.integers(len(options))]

    def weighted(self, weights: Mapping[T, float]) -> T:
        shares = np.array(list(weights.values())) / sum(weights.values())
        return list(weights)[self._generator.choice(len(weights), p=shares)]

    def wait(self, mean: float) -> float:
        return self._generator.exponential(mean)
