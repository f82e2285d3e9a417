"""Counting work, so that a search can be bounded and still give the same result every time.

The unit is about a microsecond of one slow core. No clock is ever read. The coefficients in
`products`, and in each call of `spend`, are estimates in that unit. They decide where a search
stops, so a change to one can change a compiled table.
"""

from dataclasses import dataclass
from math import inf


class SpentError(Exception):
    """The work that was allowed has been done."""


@dataclass
class Work:
    """A count of work, which raises SpentError whenever more is spent past its limit."""

    limit: float = inf
    done: float = 0.0

    def spend(self, amount: float) -> None:
        self.done += amount
        if self.done > self.limit:
            raise SpentError


def products(count: float, batch: int, n: int) -> float:
    """The work of `count` products of batches of n x n matrices, and of the sums between them."""
    return count * (15 + batch * (0.1 + 0.04 * n + 0.005 * n**2 + 0.00006 * n**3))
