"""Joining a trie and a steady part into one table."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..model import Model
from ..progress import Progress
from ..recursion import Flow, solve_entries
from ..recursion.steady import Steady
from ..recursion.trie import Batch, trie_batches
from ..riccati import Floats, Indices, at_most
from ..table import END, REJOIN, Table, empty_arrays
from .outages import find_outages


def assemble(
    chain: Model,
    options: Mapping[str, Any],
    labels: Indices,
    trie_states: int,
    steady: Steady | None,
    progress: Progress,
) -> Table:
    """Solve the trie of `options["horizon"]` steps, and lead its leaves into `steady`."""
    horizon = options["horizon"]
    if steady is not None:
        # It was solved as if constants were known, which they are not where a phase ends.
        K, M, W = solve_entries(chain, steady.Z)
        steady = steady._replace(K=K, M=M, W=W)

    builder = _Builder(chain, horizon, trie_states, steady)
    builder.add_trie(labels, progress)
    stored_trie_states = builder.stored
    builder.add_steady_part()
    return Table(
        model=chain,
        options=options,
        trie_states=stored_trie_states,
        settled=builder.is_settled(),
        steady_mse=None if steady is None else steady.mse,
        **builder.arrays,
    )


class _Builder:
    """Fills a table's arrays in order: the trie level by level, and then the steady part."""

    def __init__(self, chain: Model, horizon: int, trie_states: int, steady: Steady | None) -> None:
        self._chain = chain
        self._horizon = horizon
        self._trie_states = trie_states
        self._steady = steady
        steady_states = 0 if steady is None else len(steady.next)
        self.arrays = empty_arrays(chain, trie_states + steady_states, horizon + 1)
        self.stored = 0  # the states that are filled in
        # The probability p, and Y = p Z, with which the leaves enter each steady entry.
        self._arriving_p: Floats = np.zeros(1)
        self._arriving_Y: Floats = np.zeros(1)

    def add_trie(self, labels: Indices, progress: Progress) -> None:
        self.arrays["mse"][0] = self._chain.initial_covariance.trace()
        steady_next = None if self._steady is None else self._steady.next
        step = 0
        level_start = 0
        for batch in trie_batches(self._chain, labels, self._horizon, steady_next):
            if batch.step > step:
                # The level before is complete, which settles where its children stand.
                self.arrays["next"][level_start : self.stored] += self.stored
                step = batch.step
                level_start = self.stored
            are_leaves = step + 1 == self._horizon
            next = self._leave_trie(batch) if are_leaves else batch.next
            self._append(next, batch.p, batch.entries.K, batch.entries.M, batch.Z)
            self.arrays["mse"][step + 1] += batch.mse
            progress("Solving the trie", self.stored / self._trie_states)

    def add_steady_part(self) -> None:
        steady = self._steady
        if steady is None:
            return
        self._append(steady.next + self.stored, steady.p, steady.K, steady.M, steady.Z)
        outages = find_outages(self._chain, steady)
        self.arrays["outage_steps"] = outages.steps
        self.arrays["outage_covariance"] = outages.covariance

    def is_settled(self) -> bool:
        """Whether the steady Z already holds where the trie ends."""
        if self._steady is None or self._horizon == 0:
            return False
        bound = REJOIN * self._arriving_p[..., None, None] * self._steady.Z
        reached = self._arriving_p > 0
        return bool(at_most(self._arriving_Y, bound)[reached].all())

    def _leave_trie(self, leaves: Batch) -> Indices:
        """The leaves' `next`. What they hand on to the steady part is added up."""
        if self._steady is None:
            return np.full_like(leaves.next, END)
        targets = self._steady.next[leaves.follower]
        flow = Flow(self._chain.transition, leaves.joint, targets, len(self._steady.next))
        self._arriving_p = self._arriving_p + flow.p
        self._arriving_Y = self._arriving_Y + flow.total(leaves.entries.W)
        return targets + self._trie_states

    def _append(self, next: Indices, p: Floats, K: Floats, M: Floats, Z: Floats) -> None:
        rows = slice(self.stored, self.stored + len(next))
        for name, values in {"next": next, "possible": p > 0, "K": K, "M": M, "Z": Z}.items():
            self.arrays[name][rows] = values
        self.stored = rows.stop
